"""An affine map must not learn the noise in a few points."""

import numpy as np
import pytest

from prlmc_jax.fit import affine as affine_fit
from prlmc_jax.transport import affine


def log_widths(fitted):
    """Those of its axes, in the units of the identity."""
    return np.log(np.linalg.svd(fitted.displacement(np.eye(len(fitted.center))), compute_uv=False))


def test_a_dense_map_stays_nearly_diagonal_for_independent_coordinates():
    """Their gradients are far from linear, and there are only two points for each coordinate."""
    size = 200
    x = np.random.default_rng(0).laplace(size=(2 * size, size)) / 2**0.25
    given = x, 2**0.25 * np.sign(x), np.ones(len(x))
    fitted = affine_fit.refit(affine.unit(np.zeros(size)), *given, 0.02, np.inf).affine
    best = (x.var() / given[1].var()) ** 0.25
    plain = affine_fit.fisher_factor(
        *(affine_fit.centred(a, given[2] / len(x))[0] for a in given[:2]), 0.02
    )
    noise = np.log(np.linalg.svd(plain, compute_uv=False) / best).std()
    assert (log_widths(fitted) - np.log(best)).std() < noise / 3


def test_a_dense_map_finds_a_narrow_direction_among_many():
    rng, size = np.random.default_rng(1), 100
    axis = np.full(size, size**-0.5)
    z = rng.normal(size=(8 * size, size))
    x, gradients = (z + (factor - 1) * np.outer(z @ axis, axis) for factor in (0.2, 5))
    fit = affine_fit.refit(affine.unit(np.zeros(size)), x, gradients, np.ones(len(x)), 1e-3, np.inf)
    np.testing.assert_allclose(log_widths(fit.affine), np.log([1] * 99 + [0.2]), atol=0.1)


@pytest.mark.parametrize("is_dense", [True, False])
def test_a_new_map_of_a_gaussian_is_right_from_few_distinct_points(is_dense):
    """As after a contest, whose points are a few rounds of a few chains, many of them repeated."""
    size = 300
    z = np.random.default_rng(2).normal(size=(40, size)).repeat(16, axis=0)
    like = affine.unit(np.zeros(size), is_dense=is_dense)
    fitted = affine_fit.fitted(like, 3 * z, z / 3, np.ones(len(z)))
    assert np.sum((log_widths(fitted) - np.log(3)) ** 2) < 0.5  # nats of divergence
