"""L-BFGS for many starts at once. The caller evaluates their `trials`, and `tell`s the outcome."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from prlmc_jax.model.point import Point, rounding
from prlmc_jax.runtime import linalg
from prlmc_jax.runtime.arrays import Array, select
from prlmc_jax.runtime.linalg import dot

Metric: TypeAlias = Callable[[Array], Array]
"""Applies a guess at the inverse Hessian, up to a factor, to rows of gradients."""

_PAIRS = 10  # the usual memory
_MOST_GROWTH = 4.0  # from one move's length to the next
_WIDEST_LINE = 9.0  # the log of the longest trial over the expected move
_SMALL_GAIN = 1e-4  # A descent has arrived once its next moves promise less than this.
_PATIENCE = 6  # how many such moves in a row: a narrow valley can pass for a mode for a few


class Memory(NamedTuple):
    """The latest moves and changes of gradient, shape (..., pairs, p), with unit inner products."""

    moves: Array
    changes: Array

    @classmethod
    def empty(cls, like: Array) -> "Memory":
        zeros = np.zeros((*like.shape[:-1], _PAIRS, like.shape[-1]), like.dtype)
        return cls(zeros, zeros)

    def learning(self, move: Array, change: Array) -> tuple["Memory", Array]:
        """Add a pair, and say whether it shows positive curvature. If not, it is left out."""
        curvature = (move * change).sum(axis=-1)
        pair = np.stack([move, change]) / np.sqrt(np.abs(curvature))[..., None]
        is_useful = (curvature > 0) & np.isfinite(pair).all(axis=(0, -1))
        longer = (
            np.concatenate([old[..., 1:, :], new[..., None, :]], axis=-2)
            for old, new in zip(self, pair, strict=True)
        )
        return select(is_useful, Memory(*longer), self), is_useful

    def downhill(self, gradient: Array, metric: Metric) -> Array:
        """Minus the inverse Hessian, which began as `metric`, applied to the gradient.

        This is the compact form of Byrd, Nocedal and Schnabel (1994).
        """
        column = gradient[..., None]
        triangle = np.triu(dot(self.moves, self.changes.mT), 1) + np.eye(_PAIRS, dtype=column.dtype)
        inverse = linalg.inverse(triangle)
        first = dot(inverse, dot(self.moves, column))
        rest = metric((column - dot(self.changes.mT, first))[..., 0])[..., None]
        second = dot(inverse.mT, first - dot(self.changes, rest))
        uphill = (rest + dot(self.moves.mT, second))[..., 0]
        slope = (uphill * gradient).sum(axis=-1)
        is_uphill = (slope > 0) & np.isfinite(slope)
        return -(uphill if is_uphill.all() else select(is_uphill, uphill, metric(gradient)))


class Descents(NamedTuple):
    """Independent descents, each with one gradient a round. Every field leads with their axes."""

    point: Point  # the lowest so far
    move: Array
    memory: Memory
    boldness: Array
    idle: Array

    @classmethod
    def starting(cls, points: Point, moves: Array) -> "Descents":
        ones = np.ones_like(points.value)
        return cls(points, moves, Memory.empty(moves), ones, np.zeros_like(ones, np.int32))

    @classmethod
    def first(cls, points: Point, metric: Metric) -> "Descents":
        """With first moves that change no coordinate by more than 1."""
        moves = np.nan_to_num(-metric(points.gradient), posinf=0, neginf=0)
        return cls.starting(points, moves / np.maximum(abs(moves).max(axis=1, keepdims=True), 1))

    def at(self, index: Any) -> "Descents":
        point, memory = self.point.at(index), Memory(*(part[index] for part in self.memory))
        return Descents(point, self.move[index], memory, self.boldness[index], self.idle[index])

    @property
    def has_arrived(self) -> Array:
        return self.idle >= _PATIENCE

    def trials(self, count: int) -> Array:
        """So many points on the line of each move, as (descent, trial, p).

        They rise in length, lie close together near the move itself, and reach far. None is beyond
        what `plausible` allows.
        """
        position, largest = self.point.position, abs(self.move).max(axis=1, keepdims=True)
        t = np.linspace(-1, 1, count + 1 - count % 2)[1 - count % 2 :] if count > 1 else np.zeros(1)
        reach = min(count / 3, _WIDEST_LINE) - 1
        downwards = np.maximum(np.log(largest) * (count > 8), 0) + reach
        logs = t + np.where(t < 0, downwards, reach) * t**3
        room = (plausible(position) - np.sign(self.move) * position) / abs(self.move)
        longest = np.log(room.min(axis=1, keepdims=True))
        # The whole line is drawn in until the move fits, and then its far half until that does.
        logs = np.where(logs > 0, logs * np.clip(longest / logs[:, -1:], 0.1, 1), logs)
        logs -= np.maximum(logs[:, -1:] - longest, 0)
        return (
            position[:, None] + np.exp(logs).astype(position.dtype)[..., None] * self.move[:, None]
        )

    def tell(self, trials: Point, metric: Metric) -> "Descents":
        """Step to each line's first minimum if it is lower, and otherwise prepare a shorter move.

        The `trials` are rows, descent after descent.
        """
        point, trial = self.point, self._first_minima(trials)
        move = trial.position - point.position
        promised, rise = -np.vecdot(point.gradient, move), trial.value - point.value
        is_lower = trial.is_finite() & ~(rise > rounding(point.value) - 1e-4 * promised)
        change = select(is_lower, trial.gradient - point.gradient, 0 * move)
        memory, is_curved = self.memory.learning(move, change)
        # Where the density does not curve down, each move is bolder than the last.
        boldness = np.where(is_lower, np.minimum(_MOST_GROWTH * self.boldness, 1e30), self.boldness)
        boldness = np.where(is_curved, 1, boldness)
        latest = memory.changes[:, -1]
        curvature = np.vecdot(latest, metric(latest))
        gain = np.minimum(boldness / np.where(curvature > 0, curvature, 1), 1e30)
        point = select(is_lower, trial, point)

        onward = memory.downhill(point.gradient, lambda rows: gain[:, None] * metric(rows))
        longest = np.maximum(_MOST_GROWTH * abs(move).max(axis=1), 1)
        onward = onward * np.minimum(1, longest / abs(onward).max(axis=1))[:, None]
        # The minimum of the parabola through both values and the first slope.
        share = np.fmin(np.fmax(promised / (promised + rise) / 2, 0.1), 0.5)
        move = np.nan_to_num(select(is_lower, onward, share[:, None] * move))
        is_small = -np.vecdot(point.gradient, move) < _SMALL_GAIN + rounding(point.value) / 8
        return Descents(point, move, memory, boldness, np.where(is_small, self.idle + 1, 0))

    def _first_minima(self, trials: Point) -> Point:
        """Slopes decide, because they keep their digits when the density has a large constant."""
        count = len(self.idle)
        if len(trials.value) == count:
            return trials
        direction = self.move / abs(self.move).max(axis=1, keepdims=True)
        slopes = np.vecdot(
            trials.gradient.reshape(count, -1, direction.shape[1]), direction[:, None]
        )
        highest = (self.point.value + rounding(self.point.value))[:, None]
        is_usable = np.isfinite(slopes) & (trials.value.reshape(count, -1) <= highest)
        turns = (is_usable & (slopes < 0)).cumprod(axis=1).sum(axis=1, keepdims=True)
        places = np.arange(slopes.shape[1])
        is_near = is_usable & ((places == turns) | (places == turns - 1))
        chosen = np.where(is_near, abs(slopes), np.inf).argmin(axis=1)
        return trials.at(np.arange(count) * len(places) + chosen)


def plausible(positions: Array) -> Array:
    """How far from zero each coordinate may be tried next.

    A log frequency of 20 can take an ODE's solver hours. A coordinate that has already been led far
    out is no such logarithm, and may then go anywhere in a few rounds.
    """
    return 4 + np.minimum(positions * positions / 2, 1e3 * abs(positions))
