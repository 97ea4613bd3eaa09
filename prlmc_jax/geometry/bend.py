"""A nonlinear change of variables between the user's parameters θ and the frame's u.

With t = (θ - center) / scale, each coordinate may have a few others as parents, h, and

    t = mean(h) + spread(h) · y,    y = offset + sinh(skew + tail · asinh u).

`spread` does what non-centring does, `mean` follows a shared mean or a curved ridge, and the last
map removes skew and heavy tails (Jones and Pewsey, 2009). No line of descent is longer than
`GENERATIONS`, so the map is triangular, and explicit both ways.

Derivatives are written out, so that a fit on the host needs no compiling. Unless said otherwise,
arrays have axes (coordinate, point), or (coordinate, parent or form, point).
"""

import math
from typing import NamedTuple

import numpy as np

from prlmc_jax.geometry.linalg import dot
from prlmc_jax.model.anywhere import Array, namespace, segment_sum, when
from prlmc_jax.model.batching import Point

MOST_PARENTS = 5  # a mean, a scale and the noise's scale, with two to spare
GENERATIONS = 4  # such as a scale, the groups' means, and their members

# A coordinate's weights are five rows. Each has an intercept, and then a number for each parent.
# The curve's multiply squares, and its intercept is the offset. A last column is the warp's.
SLOPE, GATE, SHIFT, GATED_SHIFT, CURVE = range(5)
SHAPE = 5, 2 + MOST_PARENTS
OF_PARENTS = np.s_[1:-1]
_OFFSET, _SKEW, _LOG_TAIL = np.s_[:, CURVE, :1], np.s_[:, 0, -1:], np.s_[:, 1, -1:]


class Bend(NamedTuple):
    center: Array  # (p,)
    scale: Array  # (p,)
    parents: Array  # (p, MOST_PARENTS): their indices, or -1
    weights: Array  # (p, *SHAPE)
    is_used: Array  # If not, u is θ.

    def position(self, u: Array) -> Array:
        """θ, for rows of u."""
        return when(self.is_used, self._position, u)

    def pulled_back(self, points: Point) -> Point:
        """Rows of θ with the potential and its gradient, as u with those of its own law."""
        return when(self.is_used, self._pulled_back, points)

    def coordinates(self, positions: Array) -> Array:
        """u, for rows of θ."""
        return self.pulled_back(Point(positions, positions[:, 0], positions)).position

    def standardised(self, points: Point) -> tuple[Array, Array]:
        """t and the gradient by it, from rows of θ."""
        parts = (points.position - self.center) / self.scale, points.gradient * self.scale
        return tuple(part.T.copy() for part in parts)

    def _position(self, u: Array) -> Array:
        xp, weights = namespace(self, u), self.weights
        angle = weights[_SKEW] + xp.exp(weights[_LOG_TAIL]) * xp.arcsinh(u.T)
        t = y = weights[_OFFSET] + xp.sinh(angle)
        for _ in range(GENERATIONS):
            given = Conditional.of(weights, inherited(self.parents, t))
            t = given.mean + xp.exp(given.log_spread) * y
        return self.center + self.scale * t.T

    def _pulled_back(self, points: Point) -> Point:
        pull = Pullback(self.parents, self.weights, *self.standardised(points))
        log_volume = pull.given.log_spread + namespace(pull.u).log(pull.slope)
        return Point(pull.u.T, points.value - log_volume.sum(axis=0), pull.gradient.T)


def straight(like: Array) -> Bend:
    xp, size = namespace(like), len(like)
    parents = xp.full((size, MOST_PARENTS), -1, np.int32)
    weights = xp.zeros((size, *SHAPE), like.dtype)
    return Bend(xp.zeros_like(like), xp.ones_like(like), parents, weights, np.False_)


class Conditional(NamedTuple):
    """Each coordinate's mean and spread, given its parents.

    A Gaussian prior times a Gaussian likelihood has this form, where `share` is the part of the
    precision that one of them gives. With no gate, the log spread and the mean are polynomials.
    """

    mean: Array
    log_spread: Array
    share: Array
    gated_shift: Array

    @classmethod
    def of(cls, weights: Array, h: Array) -> "Conditional":
        xp = namespace(weights, h)
        forms = weights[:, :CURVE, :1] + dot(weights[:, :CURVE, OF_PARENTS], h)
        slope, gate, shift, gated_shift = forms.swapaxes(0, 1)
        curve = dot(weights[:, CURVE:, OF_PARENTS], h * h)[:, 0]
        softplus = xp.maximum(gate, 0) + xp.log(1 + xp.exp(-xp.abs(gate)))
        share = xp.exp(gate - softplus)
        log_spread = slope - (softplus - math.log(2)) / 2
        return cls(shift + curve + share * gated_shift, log_spread, share, gated_shift)


class Pullback:
    """`u` and the `gradient` by it, from t and the gradient by t; and their derivatives."""

    def __init__(self, parents: Array, weights: Array, t: Array, gradient: Array) -> None:
        xp = self._xp = namespace(weights, t)
        self._parents, self._weights = parents, weights
        h = self._h = inherited(parents, t)
        given = self.given = Conditional.of(weights, h)
        share, away = given.share, t - given.mean
        # How t moves, at a fixed y, with each linear form, and so with each parent.
        by_gate = share * ((1 - share) * given.gated_shift - away / 2)
        self._by_forms = xp.stack([away, by_gate, xp.ones_like(away), share], axis=1)
        linear, curve = weights[:, :CURVE, OF_PARENTS], weights[:, CURVE, OF_PARENTS, None]
        self._by_parents = dot(linear.mT, self._by_forms) + 2 * curve * h

        widening = linear[:, SLOPE, :, None] - linear[:, GATE, :, None] / 2 * share[:, None]
        total = own = gradient - _bequeathed(parents, widening)
        for _ in range(GENERATIONS - 1):  # A parent that moves takes its descendants along.
            total = own + _bequeathed(parents, total[:, None] * self._by_parents)
        self._total, self._spread = total, xp.exp(given.log_spread)

        y = self._y = away / self._spread - weights[_OFFSET]
        self._tail = xp.exp(weights[_LOG_TAIL])
        self._angle = (xp.arcsinh(y) - weights[_SKEW]) / self._tail
        u = self.u = xp.sinh(self._angle)
        self._over_y, self._over_u = 1 / (1 + y * y), 1 / (1 + u * u)
        self.slope = self._tail * xp.sqrt(self._over_u / self._over_y)  # dy/du
        self._inner = total * self._spread - y * self._over_y
        self.gradient = self.slope * self._inner + u * self._over_u

    def responses(self) -> Array:
        """The derivative of each coordinate's u by its own weights: shape (p, *SHAPE, n)."""
        xp, h, cosh = self._xp, self._h, self._over_u**-0.5
        zero = xp.zeros_like(cosh)
        rate = -1 / (self._spread * self.slope)
        forms = (rate[:, None] * self._by_forms)[:, :, None]
        warp = xp.stack([-cosh / self._tail, -cosh * self._angle, zero, zero], axis=1)[:, :, None]
        linear = xp.concatenate([forms, forms * h[:, None], warp], axis=2)
        curve = [-1 / self.slope[:, None], rate[:, None] * h * h, zero[:, None]]
        return xp.concatenate([linear, xp.concatenate(curve, axis=1)[:, None]], axis=1)

    def by_weights(self, by_u: Array, by_gradient: Array) -> Array:
        """The gradient by the weights of a loss, from its gradients by `u` and by `gradient`."""
        xp, weights, h, total = self._xp, self._weights, self._h, self._total
        u, y, over_u, over_y = self.u, self._y, self._over_u, self._over_y
        by_inner = by_gradient * self.slope
        by_log_slope = by_inner * self._inner
        by_u = by_u + over_u * (by_gradient * (2 * over_u - 1) - by_log_slope * u)
        by_angle = by_u / xp.sqrt(over_u)
        by_y = by_u / self.slope + over_y * (by_log_slope * y - by_inner * (2 * over_y - 1))

        by_total = carried = by_inner * self._spread
        for _ in range(GENERATIONS - 1):
            carried = by_total + (self._by_parents * inherited(self._parents, carried)).sum(axis=1)
        moves = inherited(self._parents, carried)
        linear = weights[:, :CURVE, OF_PARENTS]
        slope_rate, gate_rate, _, gated_rate = dot(linear, moves).swapaxes(0, 1)

        share, gated_shift, away = self.given.share, self.given.gated_shift, self._by_forms[:, 0]
        by_log_spread = by_total * total - by_y * away / self._spread
        by_mean = -by_y / self._spread - total * (slope_rate - share * gate_rate / 2)
        by_share = by_mean * gated_shift + total * gated_rate
        by_share += gate_rate * (total * ((1 - 2 * share) * gated_shift - away / 2) + 0.5)
        by_gate = share * ((1 - share) * by_share - by_log_spread / 2)
        by_gated_shift = share * (by_mean + (1 - share) * total * gate_rate)
        by_forms = xp.stack([by_log_spread, by_gate, by_mean, by_gated_shift], axis=1)
        by_rates = [total * away - 1, total * self._by_forms[:, GATE] + share / 2, total]
        by_linear = dot(by_forms, h.mT) + dot(
            xp.stack([*by_rates, total * share], axis=1), moves.mT
        )
        by_curve = dot(by_mean[:, None], (h * h).mT) + 2 * dot(total[:, None], (h * moves).mT)

        def summed(*parts: Array) -> Array:
            return xp.stack([part.sum(axis=1) for part in parts], axis=1)[..., None]

        intercepts = xp.concatenate([by_forms.sum(axis=2)[..., None], summed(-by_y)], axis=1)
        warp = summed(-by_angle / self._tail, by_log_slope - by_angle * self._angle)
        warp = xp.concatenate([warp, xp.zeros_like(intercepts[:, 2:])], axis=1)
        slopes = xp.concatenate([by_linear, by_curve], axis=1)
        return xp.concatenate([intercepts, slopes, warp], axis=2)


def inherited(parents: Array, values: Array) -> Array:
    """The values of each coordinate's parents. The index -1 finds a row of zeros."""
    return namespace(parents, values).concatenate(
        [values, np.zeros(values[:1].shape, values.dtype)]
    )[parents]


def _bequeathed(parents: Array, values: Array) -> Array:
    """The transpose of `inherited`: for each coordinate, the sum of what its children hold."""
    return segment_sum(values.reshape(parents.size, -1), parents.reshape(-1), len(parents))
