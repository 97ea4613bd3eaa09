"""The map that differences of gradients give."""

import numpy as np
import pytest

from prlmc_jax.explore.hessian import hessian_factor
from prlmc_jax.transport import affine


@pytest.mark.parametrize("seed", range(3))
def test_a_positive_hessian_is_whitened(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(6, 12)) * 10 ** rng.uniform(0, 3, (6, 1))
    factor = hessian_factor(root @ root.T)
    np.testing.assert_allclose(factor.T @ root @ root.T @ factor, np.eye(6), atol=1e-8)


def test_a_direction_along_a_kink_widens_although_every_probe_crosses_the_kink():
    normal, along = np.array([[0.8, 0.6], [-0.6, 0.8]])
    jumps = np.outer([8.0, 8.0], normal)  # Each row is the same, however its probe is inclined.
    factor = hessian_factor(jumps)
    np.testing.assert_allclose(
        np.linalg.norm(np.linalg.solve(factor, along)), 1 / affine.MOST_GROWTH
    )
