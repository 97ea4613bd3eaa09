"""L-BFGS for many lanes at once. The caller evaluates `Lanes.trial`, and `tell`s the outcome."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from prlmc_jax.model.batching import Point
from prlmc_jax.model.potential import rounding
from prlmc_jax.runtime import linalg
from prlmc_jax.runtime.anywhere import Array, namespace, select
from prlmc_jax.runtime.linalg import dot

Metric: TypeAlias = Callable[[Array], Array]
"""Applies a guess at the inverse Hessian, up to a factor, to rows of gradients."""

_PAIRS = 10  # the usual memory
_MOST_GROWTH = 4.0  # from one move's length to the next
_SMALL_GAIN = 1e-4  # A lane has arrived once its next moves promise less than this.
_PATIENCE = 6  # how many such moves in a row: a narrow valley can pass for a mode for a few


class Memory(NamedTuple):
    """The latest moves and changes of gradient, shape (..., pairs, p), with unit inner products."""

    moves: Array
    changes: Array

    @classmethod
    def empty(cls, like: Array) -> "Memory":
        zeros = namespace(like).zeros((*like.shape[:-1], _PAIRS, like.shape[-1]), like.dtype)
        return cls(zeros, zeros)

    def learning(self, move: Array, change: Array) -> tuple["Memory", Array]:
        """Add a pair, and say whether it shows positive curvature. If not, it is left out."""
        xp = namespace(self, move, change)
        curvature = (move * change).sum(axis=-1)
        pair = xp.stack([move, change]) / xp.sqrt(xp.abs(curvature))[..., None]
        is_useful = (curvature > 0) & xp.isfinite(pair).all(axis=(0, -1))
        longer = (
            xp.concatenate([old[..., 1:, :], new[..., None, :]], axis=-2)
            for old, new in zip(self, pair, strict=True)
        )
        return select(is_useful, Memory(*longer), self), is_useful

    def downhill(self, gradient: Array, metric: Metric) -> Array:
        """Minus the inverse Hessian, which began as `metric`, applied to the gradient.

        This is the compact form of Byrd, Nocedal and Schnabel (1994).
        """
        xp, column = namespace(self, gradient), gradient[..., None]
        triangle = xp.triu(dot(self.moves, self.changes.mT), 1) + xp.eye(_PAIRS, dtype=column.dtype)
        inverse = linalg.inverse(triangle)
        first = dot(inverse, dot(self.moves, column))
        rest = metric((column - dot(self.changes.mT, first))[..., 0])[..., None]
        uphill = (rest + dot(self.moves.mT, dot(inverse.mT, first - dot(self.changes, rest))))[
            ..., 0
        ]
        slope = (uphill * gradient).sum(axis=-1)
        return -select((slope > 0) & xp.isfinite(slope), uphill, metric(gradient))


class Lanes(NamedTuple):
    """Independent descents, each with one gradient a round. Every field leads with their axes."""

    point: Point  # the lowest so far; its value is infinite until one is finite
    move: Array
    memory: Memory
    boldness: Array
    idle: Array

    @classmethod
    def starting(cls, positions: Array) -> "Lanes":
        xp = namespace(positions)
        zeros, ones = xp.zeros_like(positions), xp.ones_like(positions[..., 0])
        point = Point(positions, np.inf * ones, zeros)
        return cls(
            point,
            zeros,
            Memory.empty(positions),
            ones / _MOST_GROWTH,
            xp.zeros_like(ones, np.int32),
        )

    @property
    def trial(self) -> Array:
        return self.point.position + self.move

    @property
    def has_arrived(self) -> Array:
        return self.idle >= _PATIENCE

    def tell(self, trial: Point, metric: Metric) -> "Lanes":
        """Step to the trial if it is lower, and otherwise prepare a shorter one."""
        xp, point = namespace(self, trial), self.point
        promised = -(point.gradient * self.move).sum(axis=-1)
        rise = trial.value - point.value
        is_lower = trial.is_finite() & ~(rise > rounding(point.value) - 1e-4 * promised)
        change = select(is_lower, trial.gradient - point.gradient, 0 * self.move)
        memory, is_curved = self.memory.learning(self.move, change)
        # Where the density does not curve down, each move is bolder than the last.
        boldness = xp.where(is_lower, xp.minimum(_MOST_GROWTH * self.boldness, 1e30), self.boldness)
        boldness = xp.where(is_curved, 1, boldness)
        latest = memory.changes[..., -1, :]
        curvature = (latest * metric(latest)).sum(axis=-1)
        gain = xp.minimum(boldness / xp.where(curvature > 0, curvature, 1), 1e30)
        point = select(is_lower, trial, point)

        onward = memory.downhill(point.gradient, lambda rows: gain[..., None] * metric(rows))
        longest = xp.maximum(_MOST_GROWTH * xp.abs(self.move).max(axis=-1), 1)
        onward = onward * xp.minimum(1, longest / xp.abs(onward).max(axis=-1))[..., None]
        # The minimum of the parabola through both values and the first slope.
        share = xp.clip(xp.nan_to_num(promised / (promised + rise) / 2), 0.1, 0.5)
        move = xp.nan_to_num(select(is_lower, onward, share[..., None] * self.move))
        is_small = -(point.gradient * move).sum(axis=-1) < _SMALL_GAIN + rounding(point.value) / 8
        return Lanes(point, move, memory, boldness, xp.where(is_small, self.idle + 1, 0))
