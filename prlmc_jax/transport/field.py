"""A map under which a latent field is close to N(0, I), whatever its hyperparameters are.

Given the hyperparameters, the field is nearly Gaussian. Such a law is built up from independent
innovations: first a dense core, in a basis that suits every value of the hyperparameters, and then
level after level of coordinates, each a regression on a few that are already there. On a random
walk that is the Brownian bridge. The regressions' coefficients are interpolated from tables, which
run along each hyperparameter and to the corners between two. Any tables give an exact change of
variables.

Its coordinates u are in the order in which they are built. Inside, arrays end with points.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from prlmc_jax.model.batching import Point
from prlmc_jax.runtime.anywhere import Array, namespace
from prlmc_jax.runtime.linalg import dot

_LEAST_PRECISION = 1e-3  # of an additive core, as a share of what the product would give
_LEVEL = 1.5  # A pair's effect grows as if no hyperparameter went beyond so many lengths.


class Splines(NamedTuple):
    """For each of k hyperparameters, the weights by which its K knots are interpolated."""

    knots: Array  # (k, K): rising offsets from the center; spare ones are infinite
    pieces: Array  # (k, K + 1, 4, K): cubics in the distance from the last knot, or the first

    def weights(self, offsets: Array) -> Array:
        """Shape (k, K, points), from offsets of shape (k, points)."""
        xp, axes = namespace(self, offsets), np.arange(len(self.knots), dtype=np.int32)[:, None]
        piece = (offsets[..., None] > self.knots[:, None]).sum(axis=2, dtype=np.int32)
        t = (offsets - xp.asarray(self.knots)[axes, xp.maximum(piece - 1, 0)])[..., None]
        a, b, c, d = xp.moveaxis(xp.asarray(self.pieces)[axes, piece], 2, 0)
        return (a + t * (b + t * (c + t * d))).mT


class Tails(NamedTuple):
    """Each hyperparameter's offset is v + rate · v · |v|, with a rate for each side.

    The log of a scale that may be zero has an exponential tail, and so that of its v is Gaussian.
    """

    lower: Array  # (k,)
    upper: Array

    def offsets(self, v: Array) -> Array:
        return v * (1 + self._growth(v))

    def inverse(self, offsets: Array) -> Array:
        return 2 * offsets / (1 + namespace(self, offsets).sqrt(1 + 4 * self._growth(offsets)))

    def log_volume(self, v: Array) -> Array:
        return namespace(self, v).log1p(2 * self._growth(v)).sum(axis=0)

    def _growth(self, v: Array) -> Array:
        return v * namespace(self, v).where(v < 0, -self.lower[:, None], self.upper[:, None])


class Pairs(NamedTuple):
    """What two hyperparameters do together, beyond what each does alone.

    It is known at four corners for each pair, where both their v are ± their `lengths`.
    """

    lengths: Array  # (k,), or (0,) if no pairs are followed
    log_ratios: Array  # (n, corners)
    shifts: Array  # (n, corners)

    @staticmethod
    def corners(lengths: np.ndarray) -> np.ndarray:
        """Their v, with shape (k, corners)."""
        axes, sides = _corners(len(lengths))
        v = np.zeros((len(lengths), axes.shape[1]))
        np.put_along_axis(v, axes, (2 * sides - 1) * lengths[axes], axis=0)
        return v

    def weights(self, v: Array) -> Array:
        """Shape (corners, points): Lagrange's parabolas, which level off beyond the corners."""
        xp, v = namespace(self, v), v[: len(self.lengths)]
        t = _LEVEL * xp.tanh(v / self.lengths[:, None] * math.atanh(1 / _LEVEL))
        first, second = xp.stack([t * (t - 1) / 2, t * (t + 1) / 2], axis=1)[_corners(len(v))]
        return first * second


class Core(NamedTuple):
    """The coordinates that are built first, all at once."""

    basis: Array  # (core, core)
    inverse_basis: Array
    center: Array  # (core,)
    log_stretches: Array  # (core, terms): each about zero, which undoes a non-centred form
    is_additive: Array  # whether each hyperparameter governs a term of the precision by itself

    def position(self, terms: Array, z: Array) -> Array:
        growth, x = namespace(self, z).expm1(dot(self.log_stretches, terms)), dot(self.basis, z)
        return x + growth * (self.center[:, None] + x)

    def coordinates(self, terms: Array, x: Array) -> Array:
        growth = namespace(self, x).expm1(-dot(self.log_stretches, terms))
        return dot(self.inverse_basis, x + growth * (self.center[:, None] + x))


class Level(NamedTuple):
    """Coordinates that are independent of each other, given those that are built before them."""

    neighbours: Array  # (rows, degree). A spare place has no slope.
    slopes: Array  # (rows, degree, terms)


class Sums(NamedTuple):
    """Soft constraints on sums of the field, which are met last, as in kriging."""

    members: Array  # (sums, n): 1 or 0
    gains: Array  # (sums, n, terms): how the field follows its sum
    log_shrinks: Array  # (sums, terms): the factor by which the constraint narrows that sum


class Field(NamedTuple):
    """Its methods take rows, of u or of θ. `terms` are a constant, the knots and the corners."""

    order: Array  # (p,): the k hyperparameters, the core, and then the levels
    places: Array  # (p,): the inverse of that permutation
    center: Array  # (p,)
    root: Array  # (k, k): of the hyperparameters' covariance
    tails: Tails
    splines: Splines
    spreads: Array  # (n,): of the innovations, at the center
    log_ratios: Array  # (k, n, K): by which each hyperparameter scales them
    shifts: Array  # (k, n, K): and shifts them, while the others are at the center
    pairs: Pairs
    core: Core
    levels: tuple[Level, ...]
    sums: Sums
    widths: Array  # (p,): in that order, each θ's standard deviation while the others are fixed
    log_scale: Array  # the part of the log of the map's volume that is constant, and is left out

    def position(self, u: Array) -> tuple[Array, Array]:
        """θ, and the log of the map's volume there."""
        xp, count = namespace(self, u), len(self.root)
        ordered = u.T
        v = dot(self.root, ordered[:count])
        terms, shift, log_ratio = self.interpolated(v)
        z = shift + xp.exp(log_ratio) * self.spreads[:, None] * ordered[count:]
        x = self.core.position(terms, z[: len(self.core.basis)])
        for level in self.levels:
            own = z[len(x) : len(x) + len(level.neighbours)]
            x = xp.concatenate([x, own + _regression(level, terms, x)])
        for members, gains, log_shrinks in zip(*self.sums, strict=True):
            x = x + dot(gains, terms) * (xp.expm1(dot(log_shrinks, terms)) * dot(members, x))
        positions = self.center + xp.concatenate([self.tails.offsets(v), x])[self.places].T
        return positions, self._log_volume(v, terms, log_ratio)

    def coordinates(self, positions: Array) -> tuple[Array, Array]:
        """u, and the log of the map's volume there."""
        xp, count = namespace(self, positions), len(self.root)
        ordered = (positions - self.center).T[self.order]
        v, x = self.tails.inverse(ordered[:count]), ordered[count:]
        terms, shift, log_ratio = self.interpolated(v)
        for members, gains, log_shrinks in reversed(list(zip(*self.sums, strict=True))):
            x = x + dot(gains, terms) * (xp.expm1(-dot(log_shrinks, terms)) * dot(members, x))
        means = [_regression(level, terms, x) for level in self.levels]
        core, rest = xp.split(x, [len(self.core.basis)])
        rest = rest - xp.concatenate([x[:0], *means])
        z = xp.concatenate([self.core.coordinates(terms, core), rest])
        z = (z - shift) / xp.exp(log_ratio)
        white = xp.linalg.solve(self.root, v), z / self.spreads[:, None]
        return xp.concatenate(white).T, self._log_volume(v, terms, log_ratio)

    def evaluated(self, model: Callable[[Array], Point], u: Array) -> tuple[Point, Point]:
        """The `model` at these rows of u: in θ, and in u with the potential of u's own law."""
        (positions, log_volume), pull = jax.vjp(self.position, u)
        found = model(positions)
        (gradient,) = pull((found.gradient, -jnp.ones_like(log_volume)))
        return found, Point(u, found.value - log_volume, gradient)

    def pulled_back(self, points: Point) -> Point:
        """Rows of θ with the potential and its gradient, as u with those of its own law."""
        return self.evaluated(lambda _: points, self.coordinates(points.position)[0])[1]

    def interpolated(self, v: Array) -> tuple[Array, Array, Array]:
        """The terms, the innovations' shift and the log of their scaling, for columns of v."""
        xp, count = namespace(self, v), v.shape[1]
        weights, joint = self.splines.weights(self.tails.offsets(v)), self.pairs.weights(v)
        knots = weights.reshape(len(weights) * weights.shape[1], count)
        terms = xp.concatenate([xp.ones((1, count), v.dtype), knots, joint])
        shift, log_ratio = self._moved(weights)
        shift = shift + xp.exp(log_ratio) * dot(self.pairs.shifts, joint)
        return terms, shift, log_ratio + dot(self.pairs.log_ratios, joint)

    def _moved(self, weights: Array) -> tuple[Array, Array]:
        """The innovations' shift, and the log of their scaling, under all the hyperparameters."""
        xp, size = namespace(self, weights), len(self.core.basis)
        shifts, log_ratios = dot(self.shifts, weights), dot(self.log_ratios, weights)
        shift, log_ratio = nested(shifts, log_ratios)
        if len(weights) < 2:
            return shift, log_ratio
        own = added(shifts[:, :size], self.core.is_additive * log_ratios[:, :size])
        shift, log_ratio = (
            xp.concatenate([xp.where(self.core.is_additive, new, old[:size]), old[size:]])
            for new, old in zip(own, (shift, log_ratio), strict=True)
        )
        return shift, log_ratio

    def _log_volume(self, v: Array, terms: Array, log_ratio: Array) -> Array:
        others = self.core.log_stretches.sum(axis=0) + self.sums.log_shrinks.sum(axis=0)
        return self.tails.log_volume(v) + log_ratio.sum(axis=0) + dot(others, terms)


def nested(shifts: Array, log_ratios: Array) -> tuple[Array, Array]:
    """Combine the hyperparameters along the first axis, each acting on what the later ones give.

    So the first can shrink everything, as a scale that goes to zero must.
    """
    xp = namespace(shifts, log_ratios)
    shift = log_ratio = xp.zeros(shifts.shape[1:], shifts.dtype)
    for own_shift, own_log_ratio in zip(shifts, log_ratios, strict=True):
        shift, log_ratio = shift + xp.exp(log_ratio) * own_shift, log_ratio + own_log_ratio
    return shift, log_ratio


def added(shifts: Array, log_ratios: Array) -> tuple[Array, Array]:
    """Combine them as terms of a Gaussian's exponent. Then any scale may go to zero."""
    xp = namespace(shifts, log_ratios)
    precisions, product = xp.exp(-2 * log_ratios), xp.exp(-2 * log_ratios.sum(axis=0))
    least = _LEAST_PRECISION * xp.minimum(product, 1)
    total = xp.maximum(1 + (precisions - 1).sum(axis=0), least)
    return (precisions * shifts).sum(axis=0) / total, -xp.log(total) / 2


def _corners(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each corner's two hyperparameters, and their sides as 0 or 1. Both are (2, corners)."""
    pairs, sides = itertools.combinations(range(count), 2), itertools.product((0, 1), repeat=2)
    both = np.array(list(itertools.product(pairs, sides)), np.int32).reshape(-1, 2, 2)
    return both[:, 0].T, both[:, 1].T


def _regression(level: Level, terms: Array, x: Array) -> Array:
    slopes = dot(level.slopes.reshape(-1, len(terms)), terms).reshape(*level.neighbours.shape, -1)
    return (slopes * x[level.neighbours]).sum(axis=1)
