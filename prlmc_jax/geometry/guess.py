"""Guess a child's mean and spread by regressing its gradient on its parents.

A fit needs such a start. From zero, where groups are closely pooled, it scales them and their mean
alike, and stays there. Arrays have axes (coordinate, point), or (coordinate, feature, point).
"""

from typing import NamedTuple

import numpy as np

from prlmc_jax.geometry import bend as bends
from prlmc_jax.geometry import linalg
from prlmc_jax.geometry.bend import Bend, Pullback
from prlmc_jax.geometry.linalg import dot
from prlmc_jax.model.anywhere import Array, namespace

_LEAST_SLOPE = 0.2  # of a log spread: a smaller one may be chance
_LONGEST_SHIFT = 2.0  # in the child's standard deviations, for one of the parent's
_RIDGE = 1e-5  # a variance of a feature that counts as none, as that of a missing parent must


class Mean(NamedTuple):
    """What a child's gradient says of its mean, once its spread is allowed for.

    While there is no scale, the affine frame takes care of that mean, so it shows in the gradient
    and not in the misfit.
    """

    own: Array  # the child's own value
    distance: Array  # from the mean, up to a factor
    weights: Array  # higher where the spread is small

    @classmethod
    def given(cls, own: Array, gradient: Array, log_spread: Array, weights: Array) -> "Mean":
        narrowness = log_spread.min(axis=1, keepdims=True) - log_spread
        precision = namespace(narrowness).exp(2 * narrowness).clip(min=1e-8)
        weights = weights * precision
        return cls(own, gradient / precision, weights / weights.sum(axis=1, keepdims=True))

    @classmethod
    def of(cls, parents: Array, t: Array, pull: Pullback, weights: Array) -> "Mean":
        """Beyond what a bend has fitted, and with `parents` that may be new to it."""
        h, fitted = bends.inherited(parents, t), pull.given.log_spread
        log_spread = fitted + _combined(_widening(h, pull.gradient, weights), h)
        spread = namespace(fitted).exp(fitted)
        return cls.given(pull.u * spread, pull.gradient / spread, log_spread, weights)

    def shares(self, parents: Array, t: Array, candidates: Array) -> Array:
        """Of what its parents leave of a child's distance, the share that each row explains."""
        xp, h, own = namespace(self), bends.inherited(parents, t), self.own[:, None]
        # The product takes up the error of the guessed spread.
        line = _Regression.of(xp.concatenate([own, own * h[:, :1], h], axis=1), self.weights)
        left = self.distance - _combined(line.coefficients(self.distance), line.features)
        overlap = dot(line.weighted, candidates.T)
        known = (overlap * dot(line.inverse, overlap)).sum(axis=1)
        novelty = (dot(self.weights, candidates.T**2) - known).clip(min=_RIDGE)
        gains = dot(self.weights * left, candidates.T) ** 2 / novelty
        return gains / (self.weights * left**2).sum(axis=1, keepdims=True)


def with_parents(bend: Bend, chosen: Array, t: Array, gradient: Array, weights: Array) -> Bend:
    """The bend with the `chosen` parents, and a mean and a spread for each new child."""
    xp, h = namespace(bend, t), bends.inherited(chosen, t)
    is_new = (bend.parents < 0).all(axis=1) & (chosen >= 0).any(axis=1)
    # A new child's first parent is the one that bends it. If that is by scaling, it does not shift.
    first = h * (xp.arange(h.shape[1]) == 0)[:, None]
    slopes = _widening(first, gradient, weights)
    mean = Mean.given(t, gradient, _combined(slopes, h), weights)
    features = xp.concatenate([t[:, None], h * (slopes == 0)[..., None]], axis=1)
    line = _Regression.of(features, mean.weights).coefficients(mean.distance)
    shifts = xp.concatenate([line[:, :1], line[:, 2:]], axis=1) / -line[:, 1:2]
    shifts = shifts.clip(-_LONGEST_SHIFT, _LONGEST_SHIFT)
    table = _with_form(bend.weights, bends.SHIFT, shifts, is_new & (line[:, 1] > 0))
    # A mean's own gradient is as steep as its children's, until they move along with it.
    slopes = _widening(first, Pullback(chosen, table, t, gradient).gradient, weights)
    table = _with_form(table, bends.SLOPE, xp.pad(slopes, [(0, 0), (1, 0)]), is_new)
    return bend._replace(parents=chosen, weights=table)


class _Regression(NamedTuple):
    """Weighted least squares for each coordinate, on an intercept and then its own features."""

    features: Array
    weighted: Array
    inverse: Array  # of their Gram matrix

    @classmethod
    def of(cls, features: Array, weights: Array) -> "_Regression":
        xp = namespace(features, weights)
        features = xp.concatenate([xp.ones_like(features[:, :1]), features], axis=1)
        weighted = features * weights[:, None]
        gram = dot(weighted, features.mT) + _RIDGE * xp.eye(features.shape[1], dtype=np.float32)
        return cls(features, weighted, linalg.inverse(gram))

    def coefficients(self, response: Array) -> Array:
        return dot(self.inverse, dot(self.weighted, response[..., None]))[..., 0]


def _widening(h: Array, gradient: Array, weights: Array) -> Array:
    """How each log spread grows with each parent: as the size of the gradient falls."""
    xp = namespace(h, gradient)
    slopes = -_Regression.of(h, weights[None]).coefficients(xp.log(xp.abs(gradient) + 1e-6))[:, 1:]
    return xp.where(xp.abs(slopes) > _LEAST_SLOPE, slopes, 0)


def _combined(coefficients: Array, features: Array) -> Array:
    return dot(coefficients[:, None], features)[:, 0]


def _with_form(weights: Array, form: int, values: Array, is_set: Array) -> Array:
    """A bend's weights with new `values` for the intercept and the parents in one row."""
    xp, (rows, columns) = namespace(weights, values), np.indices(bends.SHAPE)
    is_set = is_set[:, None, None] & (rows == form) & (columns < values.shape[1])
    return xp.where(is_set, xp.pad(values, [(0, 0), (0, 1)])[:, None], weights)
