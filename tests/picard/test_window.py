"""When the slots of a window settle."""

import jax
import jax.numpy as jnp
import pytest

from prlmc_jax.picard import dynamics, window


@pytest.mark.parametrize(("swing", "expected"), [(0.0, 4), (1.0, 1)])
def test_a_stiff_force_holds_back_slots_that_have_moved_as_little(swing, expected):
    """An error of 0.3 in the force moves the midpoint at time t by about 0.3 t²/2.

    That is 0.0135 in the second slot, and 0.07 in the last. The swings make a stiffness of 10.
    """
    empty = jax.tree.map(lambda part: part[0], window.empty(jnp.zeros((1, 1)), 4))
    forces, seeds = swing * jnp.array([[1.0], [-1], [1], [-1]]), empty.seeds.at[:, 0].set(0.2)
    before = empty._replace(seeds=seeds, forces=forces, last_force=forces[-1])
    guessed = window.guess(dynamics.oscillator(0.8), before)
    _, settled = window.slide(
        before, guessed, forces + 0.3, 0.1, jnp.ones(1), jnp.int32(4), seeds, jnp.zeros(1)
    )
    assert settled.length == expected
