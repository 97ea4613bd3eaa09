"""What one round of the window makes of a wall."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from prlmc_jax.sampler import round as rounds
from prlmc_jax.sampler.snapshot import unsearched
from prlmc_jax.sampler.window_kernel import WindowKernel
from prlmc_jax.model.batching import Batching, Point


@pytest.mark.parametrize(("last_force", "turns_back"), [(0.0, True), (5.0, False)])
def test_a_point_on_a_wall_is_no_draw_whether_or_not_the_chain_goes_on(last_force, turns_back):
    kernel, start = WindowKernel(1, 1), np.full((1, 1), 0.5)
    tuning = unsearched(np.zeros(2, np.uint32), 1, start, 0.02, 1).tuning
    chains = rounds.begin(
        kernel, start, np.zeros(1, np.int32), Point(start, np.array([0.125]), start)
    )
    windows = chains.state.windows._replace(
        lengths=np.ones((1, 1)), last_force=np.full((1, 1), last_force)
    )
    chains = chains._replace(state=chains.state._replace(windows=windows), clock=np.array([0.9]))

    def wall(x):
        return 400 + 0 * x[0], jnp.full_like(x, -1000)

    key, room = jax.random.key(0), jnp.ones(1, jnp.int32)
    _, found = rounds.take(wall, Batching(), kernel, key, tuning, chains, room)
    assert found.moves.settled.turned_back == turns_back
    assert found.is_draw
    assert found.draws.diverging
    assert (found.draws.position, found.draws.logdensity) == (0.5, -0.125)
