"""Tell whether a point belongs to a known optimum."""

import math
from collections.abc import Sequence

import numpy as np

from prlmc_jax.explore.laplace import Optimum
from prlmc_jax.model.point import Point, rounding
from prlmc_jax.runtime.arrays import Array

JOINED = 3.0
"""Standard deviations, within which two peaks have no barrier to speak of."""

SPIKE = 5.0
"""Times narrower than its surroundings, so that chains seldom find their way out."""

_BUMP = 1.0  # Chains cross a rise of this many nats at once.
# A share of the rise from an optimum to a point. A bowl has a ninth of it in the first third.
_PLATEAU = 0.7


def nearest(optima: Sequence[Optimum], positions: Array) -> tuple[Array, Array]:
    """For each row, the index of the nearest optimum, and its largest coordinate there."""
    x = np.array([each.affine.coordinates(positions) for each in optima])
    index = np.nan_to_num((x * x).sum(axis=2), nan=np.inf).argmin(axis=0)
    return index, abs(x[index, np.arange(len(index))]).max(axis=1)


def is_same(first: Optimum, second: Optimum) -> bool:
    """A spike is near its slab, but is a mode of its own."""
    pairs = (first.affine, second.affine), (second.affine, first.affine)
    distance = min(abs(one.coordinates(other.center)).max() for one, other in pairs)
    ratios = np.log(first.affine.scale / second.affine.scale)
    is_spike = (
        abs(ratios).max() > math.log(SPIKE) and (second if ratios.sum() > 0 else first).is_sure
    )
    return bool(distance < JOINED and not is_spike)


def are_explained(optima: Sequence[Optimum], points: Point) -> Array:
    """Whether any optimum's Gaussian has about the potential and the gradient of each point."""
    found = np.zeros(len(points.value), bool)
    for optimum in optima:
        peak, depth = optimum.peak()
        x = optimum.affine.shrunk(points.position - peak)
        squares = (x * x).sum(axis=1)
        force = ((optimum.affine.gradient(points.gradient) - x) ** 2).sum(axis=1)
        rise = points.value - depth - squares / 2
        # Both may be off by two standard deviations' worth, and far out by a hundredth.
        found |= np.maximum(force, 2 * abs(rise)) < 4 + squares / 100
    return found


def on_the_way(centers: Array, positions: Array) -> Array:
    """The thirds of the straight ways to these rows, with axes (way, third, p)."""
    moves = positions - centers
    return np.stack([centers + moves / 3, centers + 2 * moves / 3], axis=1)


def are_bowls(optimum: Optimum, thirds: Point, ends: Point) -> Array:
    """Whether the potential rises all the way out to each end, as far as the thirds show.

    A long slope can hide a barrier in one coordinate, so each must also pull back by itself. And
    the way must not level off, for from a plateau that to any mode is downhill.
    """
    x, slack = optimum.affine.coordinates(ends.position)[:, None], _BUMP + rounding(ends.value)
    gradients = np.hstack([thirds.gradient, ends.gradient[:, None]])
    pulls = optimum.affine.gradient(np.concatenate(gradients)).reshape(gradients.shape) * x / 3
    heights = np.column_stack([thirds.value, ends.value]) - optimum.value
    rises = np.minimum(np.diff(heights, prepend=0), pulls.sum(axis=2)).min(axis=1)
    is_pushed_away = (abs(x) > JOINED) & (pulls < -slack[:, None, None] - x * x / 300)
    is_rising = (rises > -slack) & (heights[:, 0] - _PLATEAU * heights[:, -1] < slack)
    return is_rising & ~is_pushed_away.any(axis=(1, 2))
