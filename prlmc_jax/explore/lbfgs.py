"""L-BFGS for many starts at once. The caller evaluates `Descents.trial`, and `tell`s the outcome."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from prlmc_jax.model.point import Point, rounding
from prlmc_jax.runtime import linalg
from prlmc_jax.runtime.arrays import Array, select
from prlmc_jax.runtime.linalg import dot

Metric: TypeAlias = Callable[[Array], Array]
"""Applies a guess at the inverse Hessian, up to a factor, to rows of gradients."""

_PAIRS = 10  # the usual memory
_MOST_GROWTH = 4.0  # from one move's length to the next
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
        uphill = (rest + dot(self.moves.mT, dot(inverse.mT, first - dot(self.changes, rest))))[
            ..., 0
        ]
        slope = (uphill * gradient).sum(axis=-1)
        return -select((slope > 0) & np.isfinite(slope), uphill, metric(gradient))


class Descents(NamedTuple):
    """Independent descents, each with one gradient a round. Every field leads with their axes."""

    point: Point  # the lowest so far; its value is infinite until one is finite
    move: Array
    memory: Memory
    boldness: Array
    idle: Array

    @classmethod
    def starting(cls, positions: Array) -> "Descents":
        zeros, ones = np.zeros_like(positions), np.ones_like(positions[..., 0])
        point = Point(positions, np.inf * ones, zeros)
        return cls(
            point,
            zeros,
            Memory.empty(positions),
            ones / _MOST_GROWTH,
            np.zeros_like(ones, np.int32),
        )

    @classmethod
    def joined(cls, groups: list["Descents"]) -> "Descents":
        return jax.tree.map(lambda *parts: np.concatenate(parts), *groups)

    def at(self, index: Any) -> "Descents":
        return jax.tree.map(lambda part: part[index], self)

    @property
    def trial(self) -> Array:
        return self.point.position + self.move

    @property
    def has_arrived(self) -> Array:
        return self.idle >= _PATIENCE

    def tell(self, trial: Point, metric: Metric) -> "Descents":
        """Step to the trial if it is lower, and otherwise prepare a shorter one."""
        point = self.point
        promised = -(point.gradient * self.move).sum(axis=-1)
        rise = trial.value - point.value
        is_lower = trial.is_finite() & ~(rise > rounding(point.value) - 1e-4 * promised)
        change = select(is_lower, trial.gradient - point.gradient, 0 * self.move)
        memory, is_curved = self.memory.learning(self.move, change)
        # Where the density does not curve down, each move is bolder than the last.
        boldness = np.where(is_lower, np.minimum(_MOST_GROWTH * self.boldness, 1e30), self.boldness)
        boldness = np.where(is_curved, 1, boldness)
        latest = memory.changes[..., -1, :]
        curvature = (latest * metric(latest)).sum(axis=-1)
        gain = np.minimum(boldness / np.where(curvature > 0, curvature, 1), 1e30)
        point = select(is_lower, trial, point)

        onward = memory.downhill(point.gradient, lambda rows: gain[..., None] * metric(rows))
        longest = np.maximum(_MOST_GROWTH * np.abs(self.move).max(axis=-1), 1)
        onward = onward * np.minimum(1, longest / np.abs(onward).max(axis=-1))[..., None]
        # The minimum of the parabola through both values and the first slope.
        share = np.clip(np.nan_to_num(promised / (promised + rise) / 2), 0.1, 0.5)
        move = np.nan_to_num(select(is_lower, onward, share[..., None] * self.move))
        is_small = -(point.gradient * move).sum(axis=-1) < _SMALL_GAIN + rounding(point.value) / 8
        return Descents(point, move, memory, boldness, np.where(is_small, self.idle + 1, 0))
