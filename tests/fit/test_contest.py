"""Which of two maps wins."""

import numpy as np
import pytest

from prlmc_jax.fit.contest import Contest, Entry
from prlmc_jax.model.point import Point
from prlmc_jax.sampler.history import History
from prlmc_jax.transport import affine
from prlmc_jax.transport.base import Composed

X, NOISE = np.random.default_rng(0).normal(size=(2, 2048, 3))
UNIT = affine.unit(X[0] * 0)


class Erring:
    """Stands in for a map, under which the gradients err by so much: usually, and at one point."""

    def __init__(self, usual, wild):
        self.usual, self.wild = usual, wild

    def pull_back(self, points):
        errors = np.full((len(points.value), 1), self.usual)
        errors[-1] = self.wild
        return points._replace(gradient=points.position + errors * NOISE[: len(errors)])


@pytest.mark.parametrize(
    ("present", "offered", "wins"),
    [
        ((1.0, 1.0), (0.3, 1e6), True),
        ((0.3, 1e6), (1.0, 1.0), False),
        ((1.0, 1.0), (0.97, 1.0), False),
        ((1.0, 1.0), (0.3, np.nan), False),
    ],
)
def test_a_map_wins_by_a_clear_gain_in_the_bulk_and_not_by_one_point(present, offered, wins):
    points, (ages, chains) = Point(X, X[:, 0], X), divmod(np.arange(len(X)), 64)
    history = History(points, points, 0 * ages, chains, ages)
    contest = Contest(Composed((UNIT, Erring(*present))), history, None, None, None)
    with np.errstate(all="ignore"):
        contest.judge(Entry(Composed((Erring(*offered),)), UNIT))
    assert (contest.winner is not None) == wins
