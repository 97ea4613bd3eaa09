"""The refit of a mode's affine map."""

import numpy as np
import pytest

from prlmc_jax.model.point import Point
from prlmc_jax.sampler.history import History
from prlmc_jax.warmup import maps
from prlmc_jax.warmup.state import Plan, State


def refitted(x, gradients):
    state = State.first(np.zeros(2, np.uint32), Plan(64, 1), 0 * x[:1], 0.02, 1)
    state = state._replace(current=state.current._replace(time=1e6))
    points, (ages, chains) = Point(x, np.vecdot(x, gradients) / 2, gradients), divmod(ROWS, 64)
    return maps.refitted(state, 0, History(points, points, 0 * ages, chains, ages), False).transport


ROWS = np.arange(640)
NORMALS = np.random.default_rng(0).normal(size=(len(ROWS), 3))


def test_a_few_chains_that_are_flung_far_out_do_not_drag_the_map():
    x = NORMALS + 1200 * (ROWS % 64 < 4)[:, None] * [1, 0, 0]
    affine = refitted(x, NORMALS).affine
    np.testing.assert_allclose(affine.center, 0, atol=0.01)
    np.testing.assert_allclose(affine.scale, 1, atol=0.01)


def test_chains_that_are_all_far_out_widen_it():
    assert refitted(100 * NORMALS, NORMALS / 100).affine.scale == pytest.approx(100, rel=0.05)
