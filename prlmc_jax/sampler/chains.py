"""Chains that take rounds under one tuning: in NumPy on the host, or compiled on a device."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from prlmc_jax.model.point import Evaluate, Point
from prlmc_jax.model.row_pool import Mapper
from prlmc_jax.runtime.arrays import Array, concatenated, fetch, num_parts
from prlmc_jax.sampler import rounds
from prlmc_jax.sampler.kernel import Evaluation, Kernel, Outcome
from prlmc_jax.sampler.rounds import NOISE, Round
from prlmc_jax.sampler.statistics import Statistics
from prlmc_jax.sampler.tuning import Tuning

# With fewer numbers in a group, NumPy holds the GIL for too much of its time. With fewer chains,
# its inner loops are too short.
_GROUP_NUMBERS, _GROUP_CHAINS = 48_000, 16


class _Group:
    """Some chains, with random numbers of their own."""

    def __init__(
        self, kernel: Kernel, tuning: Tuning, points: Point, rng: np.random.Generator
    ) -> None:
        self._kernel, self._tuning, self._rng = kernel, tuning, rng
        self._shape = kernel.num_chains, kernel.num_normals(points.position.shape[1])
        uniform = rng.random(kernel.num_chains)
        self.state = rounds.begin(kernel, tuning, points, uniform, self._normals())

    def propose(self) -> tuple[Array, Any]:
        return rounds.propose(self._kernel, self._tuning, self.state)

    def updated(self, memo: Any, model: Point) -> tuple[Any, Round]:
        return rounds.update(self._kernel, self._tuning, self.state, memo, model, self._normals())

    def _normals(self) -> Array:
        return self._rng.standard_normal(self._shape, NOISE).astype(self._tuning.friction.dtype)


class HostChains:
    """Large ones are divided into groups, which stay in the cache and which `mapper` shares out.

    The groups follow from counts, so the number of cores changes no draw.
    """

    def __init__(
        self,
        kernel: Kernel,
        tuning: Tuning,
        points: Point,
        rng: np.random.Generator,
        mapper: Mapper,
    ) -> None:
        least = max(_GROUP_NUMBERS / points.position.shape[1], _GROUP_CHAINS)
        count = num_parts(kernel.num_chains, least) if kernel.num_slots == 1 else 1
        own = dataclasses.replace(kernel, num_chains=kernel.num_chains // count)  # type: ignore[type-var]
        starts = zip(_split(points, count), rng.spawn(count) if count > 1 else [rng], strict=True)
        self._groups = mapper(lambda start: _Group(own, tuning, *start), list(starts))
        self.kernel, self._map = kernel, mapper

    def step(self, evaluate: Evaluate) -> Round:
        positions, memos = zip(*self._map(_Group.propose, self._groups), strict=True)
        model = evaluate(concatenated(positions))
        given = zip(self._groups, memos, _split(model, len(memos)), strict=True)
        states, taken = zip(*self._map(lambda x: _Group.updated(*x), list(given)), strict=True)
        for group, state in zip(self._groups, states, strict=True):
            group.state = state
        return _joined(taken, model)

    def on_host(self, taken: list[Round]) -> list[Round]:
        return taken

    def points(self) -> Point:
        return concatenated([self.kernel.points(group.state) for group in self._groups])


class DeviceChains:
    """They stay where `place` puts them, and the host does not wait for a round."""

    def __init__(
        self,
        kernel: Kernel,
        tuning: Tuning,
        points: Point,
        rng: np.random.Generator,
        place: Callable[[Any], Any],
    ) -> None:
        self.kernel, state = kernel, _Group(kernel, tuning, points, rng).state
        key = rng.integers(2**32, size=2, dtype=np.uint32)
        self._tuning, self._state, self._key = place((tuning, state, key))

    def step(self, evaluate: Evaluate) -> Round:
        given = self.kernel, self._tuning, self._state
        positions, memo = _propose(*given)
        self._key, (self._state, taken) = _update(*given, memo, evaluate(positions), self._key)
        return taken

    def on_host(self, taken: list[Round]) -> list[Round]:
        return fetch(taken)

    def points(self) -> Point:
        return fetch(self.kernel.points(self._state))


def _split(points: Point, count: int) -> list[Point]:
    size = len(points.value) // count
    return [points.at(np.s_[index * size : (index + 1) * size]) for index in range(count)]


def _joined(taken: Sequence[Round], model: Point) -> Round:
    """The round of all groups, in which the `model` was evaluated."""
    if len(taken) == 1:
        return taken[0]
    rows = [(*found[1:], *outcome[:-1]) for found, outcome in taken]
    seen, modes, *by_row = concatenated(rows)
    sums = functools.reduce(Statistics.plus, (each.outcome.statistics for each in taken))
    return Round(Evaluation(model, seen, modes), Outcome._make([*by_row, sums]))


_propose = jax.jit(rounds.propose)


@jax.jit
def _update(kernel: Kernel, tuning: Tuning, state: Any, memos: Any, model: Point, data: Any) -> Any:
    later, now = jax.random.split(jax.random.wrap_key_data(data, impl="threefry2x32"))
    normals = rounds.normals(kernel, tuning, now)
    return jax.random.key_data(later), rounds.update(kernel, tuning, state, memos, model, normals)
