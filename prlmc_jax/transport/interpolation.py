"""How the tables of a latent field are read at any value of its hyperparameters.

The hyperparameters have coordinates v. Arrays end with points. Each method that gives weights
gives their derivatives too.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from prlmc_jax.runtime.arrays import Array, namespace

_LEVEL = 1.5  # A pair's effect grows as if no hyperparameter went beyond so many lengths.
_LEAST_PRECISION = 1e-3  # of an additive core, as a share of what the product would give


class Splines(NamedTuple):
    """For each of k hyperparameters, the weights by which its K knots are interpolated."""

    knots: Array  # (k, K): rising offsets from the center; spare ones are infinite
    pieces: Array  # (k, K + 1, 4, K): cubics in the distance from the last knot, or the first

    def weights(self, offsets: Array) -> tuple[Array, Array]:
        """Both of shape (k, K, points), from offsets of shape (k, points)."""
        xp, axes = namespace(offsets), np.arange(len(self.knots), dtype=np.int32)[:, None]
        piece = (offsets[..., None] > self.knots[:, None]).sum(axis=2, dtype=np.int32)
        t = (offsets - self.knots[axes, xp.maximum(piece - 1, 0)])[..., None]
        a, b, c, d = xp.moveaxis(self.pieces[axes, piece], 2, 0)
        return (a + t * (b + t * (c + t * d))).mT, (b + t * (2 * c + 3 * t * d)).mT


class Tails(NamedTuple):
    """Each hyperparameter's offset is v + rate · v · |v|, with a rate for each side.

    The log of a scale that may be zero has an exponential tail, and so that of its v is Gaussian.
    """

    lower: Array  # (k,)
    upper: Array

    def offsets(self, v: Array) -> tuple[Array, Array, Array]:
        """With their first and second derivatives."""
        rates = self._rates(v)
        return v * (1 + rates * v), 1 + 2 * rates * v, 2 * rates

    def inverse(self, offsets: Array) -> Array:
        return 2 * offsets / (1 + namespace(offsets).sqrt(1 + 4 * self._rates(offsets) * offsets))

    def _rates(self, v: Array) -> Array:
        return namespace(v).where(v < 0, -self.lower[:, None], self.upper[:, None])


class Pairs(NamedTuple):
    """What two hyperparameters do together, beyond what each does alone.

    It is known at four corners for each pair, where both their v are ± their `lengths`.
    """

    lengths: Array  # (k,), or (0,) if no pairs are followed
    log_ratios: Array  # (n, corners)
    shifts: Array  # (n, corners)

    @staticmethod
    def corners(lengths: Array) -> Array:
        """Their v, with shape (k, corners)."""
        axes, sides = _corners(len(lengths))
        v = np.zeros((len(lengths), axes.shape[1]))
        np.put_along_axis(v, axes, (2 * sides - 1) * lengths[axes], axis=0)
        return v

    def weights(self, v: Array) -> tuple[Array, Array]:
        """Lagrange's parabolas, which level off: shapes (corners, points), (k, corners, points)."""
        xp, rate = namespace(v), math.atanh(1 / _LEVEL) / self.lengths[:, None]
        t = _LEVEL * xp.tanh(rate * v[: len(rate)])
        growth, (axes, _) = rate * (_LEVEL - t * t / _LEVEL), (corners := _corners(len(rate)))
        factors = xp.stack([t * (t - 1) / 2, t * (t + 1) / 2], axis=1)[corners]
        slopes = xp.stack([(t - 0.5) * growth, (t + 0.5) * growth], axis=1)[corners]
        is_own = (np.arange(len(v))[:, None, None] == axes)[..., None]
        return factors[0] * factors[1], xp.where(is_own, slopes * factors[::-1], 0).sum(axis=1)


class Nested:
    """Shifts and scalings along a first axis, each acting on what the later ones give.

    So the first can shrink everything, as a scale that goes to zero must.
    """

    def __init__(self, shifts: Array, log_ratios: Array) -> None:
        xp = namespace(shifts)
        shift = log_ratio = xp.zeros(shifts.shape[1:], shifts.dtype)
        self._steps = []
        for own_shift, own_log_ratio in zip(shifts, log_ratios, strict=True):
            ratio = xp.exp(log_ratio)
            shift, log_ratio = shift + ratio * own_shift, log_ratio + own_log_ratio
            self._steps.append((ratio, shift))
        self.shift, self.log_ratio = shift, log_ratio

    def backwards(self, by_shift: Array, by_log_ratio: Array) -> list[tuple[Array, Array]]:
        """A quantity's derivatives by each shift and log ratio, from those by the combined ones."""
        return [
            (by_shift * ratio, by_log_ratio + by_shift * (self.shift - so_far))
            for ratio, so_far in self._steps
        ]


class Added:
    """The same, combined as terms of a Gaussian's exponent. Then any scale may go to zero."""

    def __init__(self, shifts: Array, log_ratios: Array) -> None:
        xp = namespace(shifts)
        self._shifts, self._precisions = shifts, xp.exp(-2 * log_ratios)
        least = _LEAST_PRECISION * xp.minimum(xp.exp(-2 * log_ratios.sum(axis=0)), 1)
        self._total = xp.maximum(1 + (self._precisions - 1).sum(axis=0), least)
        at_least = xp.where(least < _LEAST_PRECISION, least, 0)
        self._effects = xp.where(self._total > least, self._precisions, at_least)
        self.shift = (self._precisions * shifts).sum(axis=0) / self._total
        self.log_ratio = -xp.log(self._total) / 2

    def backwards(self, by_shift: Array, by_log_ratio: Array) -> list[tuple[Array, Array]]:
        by_shifts = by_shift * self._precisions / self._total
        through_total = (2 * by_shift * self.shift + by_log_ratio) * self._effects / self._total
        return list(zip(by_shifts, through_total - 2 * by_shifts * self._shifts, strict=True))


def _corners(count: int) -> tuple[Array, Array]:
    """Each corner's two hyperparameters, and their sides as 0 or 1. Both are (2, corners)."""
    pairs, sides = itertools.combinations(range(count), 2), itertools.product((0, 1), repeat=2)
    both = np.array(list(itertools.product(pairs, sides)), np.int32).reshape(-1, 2, 2)
    return both[:, 0].T, both[:, 1].T
