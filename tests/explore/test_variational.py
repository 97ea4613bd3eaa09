"""The Gaussian that stands in for a peak which misleads."""

import jax
import numpy as np
import pytest
from jax.scipy.stats import norm

from prlmc_jax.explore import variational
from prlmc_jax.explore.laplace import Optimum
from prlmc_jax.explore.probe import Probe
from prlmc_jax.model.point import Point
from prlmc_jax.runtime.arrays import own_rules
from prlmc_jax.transport import affine


@pytest.fixture(autouse=True)
def _as_in_a_run():
    with own_rules():
        yield


def probe_of(logdensity, seed=0):
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda x: -logdensity(x))))

    def evaluate(rows):
        return Point(rows, *map(np.asarray, both(rows)))

    return Probe(evaluate, 64, np.random.default_rng(seed))


@pytest.mark.parametrize("size", [3, 1500])
def test_it_is_exact_for_independent_normals(size):
    means, sds = np.linspace(-3, 3, size), np.geomspace(0.2, 5, size)
    probe = probe_of(lambda x: norm.logpdf(x, means, sds).sum())
    ((found, log_mass),) = variational.fitted(probe, [affine.unit(np.zeros(size))])
    # It stops within about a nat of the bound's maximum, which for a Gaussian is the mass.
    assert -2 < log_mass + size / 2 * np.log(2 * np.pi) < 1e-9
    assert np.sum(((found.center - means) / sds) ** 2 / 2 + np.log(found.scale / sds) ** 2) < 2


@pytest.mark.parametrize("seed", range(3))
def test_it_leaves_the_neck_of_a_hierarchy_for_its_mass(seed):
    y = np.random.default_rng(seed).normal(0, np.sqrt(1 + 2**2), 200)

    def logdensity(p):
        groups = norm.logpdf(p[1:], 0, jax.numpy.exp(p[0])) + norm.logpdf(y, p[1:])
        return norm.logpdf(p[0], 0, 3) + groups.sum()

    probe, neck = probe_of(logdensity, seed), np.append(-6, np.zeros(200))
    narrow = affine.unit(neck)._replace(scale=np.append(0.05, np.full(200, np.exp(-6))))
    optimum = Optimum(narrow, *probe(neck[None]).at(0)[1:], mass=0, is_peak=False)
    # The marginal of the log scale has an sd of 0.06, about the estimate by moments.
    found = variational.at_mass(probe, optimum).affine.center[0]
    assert found == pytest.approx(np.log(np.mean(y**2) - 1) / 2, abs=0.15)


def test_a_wall_beside_every_guess_leaves_the_optimum_as_it_is():
    probe = probe_of(lambda x: jax.numpy.where(x[0] >= 0, -x.sum() - x @ x, -np.inf))
    optimum = Optimum(affine.unit(np.zeros(2)), np.zeros(()), np.ones(2), 0, False)
    assert variational.at_mass(probe, optimum) is optimum
