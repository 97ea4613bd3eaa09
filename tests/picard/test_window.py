"""When the slots of a window settle, and how long new ones are."""

import numpy as np
import pytest

from prlmc_jax.picard import dynamics, window


def slid(swing):
    """A window of four slots of 0.2, whose forces swing, after they turn out to be 0.3 higher."""
    zero, normals = np.zeros((1, 1)), np.zeros((4, 1, window.num_normals(1)))
    forces, lengths = swing * np.reshape([1.0, -1, 1, -1], (4, 1, 1)), np.full((4, 1), 0.2)
    before = window.Window(np.zeros((1, 2, 1)), lengths, normals, forces, zero, forces[-1])
    guessed = window.guess(dynamics.oscillator(np.float64(0.8)), before)
    limits, fresh = (np.full((4, 1), 0.1), np.ones(1), np.int32(4)), (0.2, normals, zero)
    with np.errstate(all="ignore"):
        return window.slide(before, guessed, forces + 0.3, *limits, *fresh)


@pytest.mark.parametrize(("swing", "expected"), [(0.0, 4), (1.0, 1)])
def test_a_stiff_force_holds_back_slots_that_have_moved_as_little(swing, expected):
    """An error of 0.3 in the force moves the midpoint at time t by about 0.3 t²/2.

    That is 0.0135 in the second slot, and 0.07 in the last. The swings make a stiffness of 10.
    """
    assert slid(swing)[1].length == expected


def test_new_slots_are_shorter_only_after_a_wild_swing_and_then_as_its_root():
    calm, wild, wilder = (slid(swing)[0].lengths for swing in (1.0, 5.0, 20.0))
    np.testing.assert_array_equal(calm, 0.2)
    np.testing.assert_array_equal(wild[:-1], 0.2)
    assert wild[-1] < 0.2
    np.testing.assert_allclose(wilder[-1], wild[-1] / 2, rtol=0.02)


def test_no_swing_makes_a_slot_so_short_that_a_run_could_not_end():
    np.testing.assert_allclose(slid(1e6)[0].lengths[-1], window.SHORTEST)
