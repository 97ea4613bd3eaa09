"""Sites that NumPyro leaves with a flat density: unused entries, and angles on the whole line."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.special
import scipy.stats
from numpyro.contrib.control_flow import scan
from numpyro.infer import init_to_value
from numpyro.infer.reparam import CircularReparam
from numpyro.infer.util import potential_energy

import prlmc_jax.numpyro
from prlmc_jax.numpyro.model import functions_of, initialize
from prlmc_jax.numpyro.sites import sites_of
from tests.expect import assert_moments, assert_near

KEY = jax.random.key(0)
Y = np.array([1.0, np.nan, 3.0, 2.0])


def gappy(y, prior_weight=1.0):
    mean = numpyro.sample("mean", dist.Normal())
    stray = numpyro.sample("stray", dist.ImproperUniform(dist.constraints.real, (), ()))
    numpyro.factor("prior", -prior_weight * stray**2 / 2)
    with numpyro.plate("row", len(y)):
        numpyro.sample("y", dist.Normal(mean), obs=y, obs_mask=~jnp.isnan(y))


@pytest.mark.slow
def test_a_partly_observed_site_is_imputed_and_an_improper_model_still_refused():
    unused = r"use y_unobserved\[0\], y_unobserved\[2\], y_unobserved\[3\], because obs_mask"
    with pytest.warns(UserWarning, match=unused) as caught:
        result = prlmc_jax.numpyro.sample(KEY, gappy, args=(Y,), num_draws=100)
    assert [warning.filename for warning in caught] == [__file__]
    assert_moments(result.draws["mean"], 1.5, 0.5)
    assert_moments(result.draws["y"][..., 1], 1.5, np.sqrt(1.25))
    np.testing.assert_array_equal(result.draws["y_unobserved"], result.draws["y"])
    with pytest.raises(ValueError, match=r"improper.*along stray"), pytest.warns(match=unused):
        prlmc_jax.numpyro.sample(KEY, gappy, args=(Y, 0.0), num_draws=100)


SEEN = np.array([True, False, True])


def simplexes():
    law = dist.Dirichlet(numpyro.sample("weight", dist.LogNormal()) * jnp.ones(4))
    numpyro.sample("y", law, obs=np.full((3, 4), 0.25), obs_mask=SEEN)


def moving_support():
    law = dist.Uniform(0, 1 + numpyro.sample("top", dist.LogNormal()))
    numpyro.sample("y", law, obs=np.full((2, 3), 0.5), obs_mask=SEEN)


def in_a_loop():
    def step(level, is_seen):
        return numpyro.sample("y", dist.Normal(level), obs=jnp.ones(()), obs_mask=is_seen), None

    scan(step, 0.0, SEEN)


@pytest.mark.parametrize("model", [simplexes, moving_support, in_a_loop])
def test_only_the_unused_entries_gain_a_density(model):
    sites, rng = sites_of(model, (), {}), np.random.default_rng(0)
    position = {name: rng.normal(size=like.shape) for name, like in sites.unconstrained.items()}
    ours = functions_of(sites, False).potential()
    gain = jax.jit(lambda x: ours(x) - potential_energy(model, (), {}, x))(position)
    np.testing.assert_allclose(gain, np.sum(position["y_unobserved"][SEEN] ** 2) / 2)


CONCENTRATIONS = np.array([1.0, 4.0, 400.0])


@numpyro.handlers.reparam(config={"angle": CircularReparam()})
def circular():
    numpyro.sample("angle", dist.VonMises(3.0, CONCENTRATIONS))


@pytest.mark.slow
def test_a_circular_reparam_gives_the_von_mises_law(assert_mean):
    result = prlmc_jax.numpyro.sample(KEY, circular, num_draws=500)
    angle, bessel = result.draws["angle"], scipy.special.ive
    assert_mean(np.cos(angle - 3), bessel(1, CONCENTRATIONS) / bessel(0, CONCENTRATIONS))
    assert_mean(np.sin(angle - 3), 0)
    assert prlmc_jax.numpyro.resume(result, circular, num_draws=5).draws["angle"].shape[1] == 505


def plain_angles():
    numpyro.sample("angle", dist.VonMises(np.full(6, 3.1), 50.0))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.long
def test_plain_angles_have_no_seam_to_cut_their_mode(assert_mean):
    result = prlmc_jax.numpyro.sample(KEY, plain_angles, num_draws=200)
    assert_mean(result.draws["angle"] < 0, scipy.stats.vonmises(50).sf(np.pi - 3.1))
    assert_near(prlmc_jax.numpyro.log_evidence(KEY, result, plain_angles), 0)


def test_a_run_that_has_its_angle_on_an_interval_resumes(assert_mean):
    def model():
        numpyro.sample("angle", dist.VonMises(0.5, 2.0))

    saved = prlmc_jax.load(Path(__file__).parent / "angle_on_an_interval.npz")
    angle = prlmc_jax.numpyro.resume(saved, model, num_draws=195).draws["angle"]
    assert_mean(np.cos(angle - 0.5), scipy.special.i1(2) / scipy.special.i0(2))


def test_a_plain_angle_starts_where_it_is_told_to():
    given = np.linspace(-3, 3, 6)
    start, functions = initialize(KEY, plain_angles, init_to_value(values={"angle": given}), (), {})
    np.testing.assert_allclose(functions.constrain()(start)["angle"], given)


def test_an_angle_starts_where_it_is_told_to():
    given = {"angle_unwrapped": np.array([-2.0, 0.5, 3.0])}
    start, functions = initialize(KEY, circular, init_to_value(values=given), (), {})
    np.testing.assert_allclose(functions.constrain()(start)["angle"], given["angle_unwrapped"])
