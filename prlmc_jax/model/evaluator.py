"""Every gradient of a run passes through here, to be counted, cut short or replayed."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from prlmc_jax.model.point import Point
from prlmc_jax.model.target import Target
from prlmc_jax.runtime.arrays import Array, concatenated, fetch, typed

_MOST_REPLAYED = 2**24  # numbers. Of a task that evaluates more, only the beginning is remembered.


class Evaluator:
    """`before_round` may raise to end the run, so no search has to know the run's limits.

    A task of warm-up is a function of the state and of the points that it evaluates. So one that
    was cut short can begin again, and costs no rounds until it passes the points in its `log`.
    """

    def __init__(
        self,
        target: Target,
        width: int,
        rounds: int = 0,
        before_round: Callable[[], None] = lambda: None,
    ) -> None:
        self.target, self.width, self.rounds = target, width, rounds
        self.offset: Any = np.nan  # If it is a number, the model is run in 64 bits, less this.
        self.log: list[Point] = []
        self._before_round, self._position_in_log = before_round, 0

    def __call__(self, positions: Array) -> Point:
        """Any number of rows, in as many rounds as they fill."""
        count, found = len(positions), []
        padded = np.concatenate([positions, np.tile(positions[-1:], (-count % self.width, 1))])
        for batch in padded.reshape(-1, self.width, positions.shape[1]):
            found.append(self._replayed(batch) or self._logged(self.round(batch)))
        return concatenated(found).at(np.s_[:count])

    def round(self, positions: Array) -> Point:
        """One full round."""
        self._before_round()
        self.rounds += 1
        if np.isnan(self.offset) or positions.dtype == np.float64:
            return self.target.evaluate(positions)
        _, values, gradients = self.target.evaluate(np.array(fetch(positions), np.float64))
        return Point(positions, *typed((values - self.offset, gradients), np.float32))

    @contextlib.contextmanager
    def task(self, log: Sequence[Point]) -> Iterator[None]:
        """If the task is cut short, its points stay in `self.log`."""
        self.log, self._position_in_log = list(log), 0
        yield
        self.log = []

    def _replayed(self, positions: Array) -> Point | None:
        index, self._position_in_log = self._position_in_log, self._position_in_log + 1
        if index < len(self.log):
            if np.array_equal(self.log[index].position, positions, equal_nan=True):
                return self.log[index]
            del self.log[index:]  # Another machine has rounded otherwise.
        return None

    def _logged(self, points: Point) -> Point:
        if 2 * self._position_in_log * points.position.size < _MOST_REPLAYED:
            self.log.append(points)
        return points
