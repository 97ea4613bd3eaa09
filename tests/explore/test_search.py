"""Modes are found from scattered starts and ranked by mass, and negligible ones are left."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import prlmc_jax
from prlmc_jax.explore import laplace
from prlmc_jax.model.point import Point
from prlmc_jax.transport.affine import Affine
from tests.expect import assert_moments
from tests.models import with_state


def two_modes(x, log_weight, width):
    """N(-8, width²) in each coordinate with this log weight, beside N(8, 1) with weight 1."""
    left = log_weight - jnp.sum(((x + 8) / width) ** 2) / 2 - len(x) * jnp.log(width)
    return jnp.logaddexp(left, -jnp.sum((x - 8) ** 2) / 2)


def sample(log_weight, width, start=(-8.0, -8.0), seed=0, **options):
    key, options = jax.random.key(seed), {"args": (log_weight, width), "num_draws": 100} | options
    return prlmc_jax.sample(key, two_modes, np.asarray(start), **options)


@pytest.mark.parametrize("seed", range(3))
def test_a_higher_mode_with_less_mass_is_left_although_the_start_is_in_it(seed):
    result = sample(-7.0, 0.01, seed=seed)
    assert two_modes(np.full(2, -8.0), -7.0, 0.01) > two_modes(np.full(2, 8.0), -7.0, 0.01)
    assert_moments(result.draws, 8, 1)


def test_chains_that_start_in_a_negligible_mode_are_moved():
    starts = np.repeat([[-8.0, -8.0], [8.0, 8.0]], [13, 3], axis=0)
    assert_moments(sample(-30.0, 1.0, starts, start_per_chain=True).draws, 8, 1)


def test_a_chain_that_is_found_there_later_is_moved_and_its_draws_are_dropped():
    def astray(state):
        points = Point(*(part.copy() for part in state.points))
        points.position[3] = -8
        value, points.gradient[3] = jax.value_and_grad(two_modes)(points.position[3], -30.0, 0.1)
        points.value[3] = -value
        return state._replace(points=points).tuned(step_sizes=np.array([0.05]))

    broken = with_state(sample(-30.0, 0.1, num_draws=20), astray)
    result = prlmc_jax.resume(broken, two_modes, args=(-30.0, 0.1), num_draws=200)
    assert_moments(result.draws, 8, 1)
    assert result.diagnostics.step_size > 0.5


@pytest.mark.parametrize(("level", "is_believed"), [(1.0, True), (1e4, False)])
def test_a_neck_in_which_an_effect_rounds_to_its_mean_has_no_mass_to_believe(level, is_believed):
    """The effect is within 1e-4 of the mean. In 32 bits, numbers near 10,000 are 1e-3 apart."""
    center = np.full(2, level, np.float32)
    axes = np.array([[1, 1], [1, -1]], np.float32) / np.float32(np.sqrt(2))
    neck = Affine(center, np.ones(2, np.float32), axes, np.array([1, 1e-4], np.float32))
    before = laplace.Optimum(neck, np.float32(0), 0 * center, mass=0, is_peak=False)
    assert (
        laplace._is_better(before._replace(value=np.float32(-100), mass=90), before) == is_believed
    )
