"""Fit each coordinate's weights in a triangular map to its gradient, by damped Gauss–Newton.

Where the map is right, y is N(0, 1) given the parents, and so equals the gradient by y. The fit
makes the two agree. It is then exact wherever the points lie, and reaches far down a neck that no
chain has entered. No coordinate's fit involves another's, so the cost is linear in their number.

Arrays have axes (coordinate, point), or (coordinate, weight, point). The `powers` are those of all
coordinates, while the triangular map, t and the gradient by t may be those of only some.
"""

from typing import NamedTuple

import numpy as np

from prlmc_jax.runtime import linalg
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.runtime.linalg import dot
from prlmc_jax.transport.triangular import FIRST_MEAN, NUM_FORMS, Triangular

NEGLIGIBLE = 0.03  # a coordinate's loss, below which it hardly limits the step
_EXACT = 1e-6  # and one at which the fit also holds far down a neck, which magnifies its errors
_MOST_STEPS = 10  # enough to make one source of information negligible
_SETTLED = 0.02  # a relative gain in the loss that is not worth another step
_FIRST_DAMPING, _LEAST_DAMPING = 1e-3, 1e-5  # shares of a curvature. 32 bits resolve no less.


class Linearised(NamedTuple):
    """The residuals and their derivatives, weighted so that their squares sum to the loss."""

    residual: Array
    by_forms: Array  # (form, coordinate, point)
    by_weights: Array
    loss: Array  # (p,)

    @classmethod
    def of(cls, powers: Array, triangular: Triangular, t: Array, gradient: Array) -> "Linearised":
        given = triangular.given(powers)
        y, force = (t - given.mean) / given.spread, gradient * given.spread
        # The loss is Huber's, smoothed: a residual above 1 counts by its size and not its square.
        size = np.sqrt(1 + (force - y) ** 2)
        root = 1 / np.sqrt(t.shape[1] * size)
        by_forms = given.by_forms(root * (force + y), root / given.spread)
        loss = 2 * size.mean(axis=1) - 2
        return cls(root * (force - y), by_forms, triangular.by_weights(by_forms, powers), loss)

    def quadratic(self) -> "Quadratic":
        slope = dot(self.by_weights, self.residual[..., None])[..., 0]
        return Quadratic(self.loss, slope, dot(self.by_weights, self.by_weights.mT))


class Quadratic(NamedTuple):
    """Each coordinate's loss near its weights, with half its gradient and half its Hessian."""

    loss: Array
    slope: Array
    curvature: Array

    def damped(self, damping: Array | float = _LEAST_DAMPING) -> Array:
        """The curvature, with a larger diagonal, and so with an inverse."""
        count = self.slope.shape[1]
        ridge = damping * (np.diagonal(self.curvature, axis1=1, axis2=2) + 1)
        return self.curvature + np.eye(count, dtype=ridge.dtype) * ridge[:, None]


def improved(powers: Array, triangular: Triangular, t: Array, gradient: Array) -> Array:
    """Better weights for the same terms."""
    short, damping = triangular.trimmed(), np.full((len(t), 1), _FIRST_DAMPING, t.dtype)
    forms = np.tile(np.arange(NUM_FORMS, dtype=np.int32), (len(t), 1))
    is_sharpness = np.hstack([forms, short.roles]) < FIRST_MEAN
    weights, here = short.weights.copy(), Linearised.of(powers, short, t, gradient).quadratic()
    for _ in range(_MOST_STEPS):
        move = -linalg.solve(here.damped(damping), here.slope[..., None])[..., 0]
        # A spread changes by at most a factor of e, for one sd of a parent.
        move /= np.abs(move * is_sharpness).max(axis=1, keepdims=True).clip(min=1)
        promised = -(move * here.slope).sum(axis=1)
        rows = np.flatnonzero(promised > _SETTLED * (here.loss + _EXACT))
        if not len(rows):
            break
        trial = short.rows(rows).with_weights((weights + move)[rows])
        there = Linearised.of(powers, trial, t[rows], gradient[rows]).quadratic()
        is_lower = there.loss < here.loss[rows]
        for whole, part in zip((weights, *here), (trial.weights, *there), strict=True):
            whole[rows[is_lower]] = part[is_lower]
        damping[rows] *= np.where(is_lower, 0.1, 30)[:, None]
        damping = damping.clip(min=_LEAST_DAMPING)
    return triangular.with_weights(weights).weights
