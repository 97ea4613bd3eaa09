"""What one round of the window makes of a wall."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from prlmc_jax.model.batching import Point, Setup
from prlmc_jax.sampler.round import Evaluation, absorb, begin, propose
from prlmc_jax.sampler.snapshot import unsearched
from prlmc_jax.sampler.tuning import Kernel


@pytest.mark.parametrize(("last_force", "turns_back"), [(0.0, True), (5.0, False)])
def test_a_point_on_a_wall_is_no_draw_whether_or_not_the_chain_goes_on(last_force, turns_back):
    setup, start = Setup(1, 1), np.full((1, 1), 0.5)
    tuning = unsearched(np.zeros(2, np.uint32), setup, start, 0.02, 1, Kernel.PICARD).tuning
    chains = begin(setup, tuning, Point(start, np.array([0.125]), start))
    inner = chains.inner._replace(lengths=np.ones((1, 1)), last_force=np.full((1, 1), last_force))
    tuning, chains = jax.device_put((tuning, chains._replace(inner=inner, clock=np.array([0.9]))))
    proposal, u = propose(tuning, chains)
    wall = Point(u, jnp.array([400.0]), jnp.array([[-1000.0]]))
    key, room = jax.random.key(0), jnp.ones(1, jnp.int32)
    _, found = absorb(key, tuning, chains, proposal, Evaluation(wall, wall), room)
    assert found.moves.settled.turned_back == turns_back
    assert found.is_draw
    assert found.draws.diverging
    assert (found.draws.position, found.draws.logdensity) == (0.5, -0.125)
