"""Fit the warps and the triangular map's weights together, by L-BFGS on the log of the misfit.

A `regression` sees one coordinate at a time. The misfit sees how they are correlated, so it finds
the best compromise where no triangular map is exact. Arrays have axes (coordinate, point), and a
table of weights has a row for each coordinate: its warp's, and then its triangular map's.
"""

import numpy as np

from prlmc_jax.explore.lbfgs import Descents
from prlmc_jax.fit import misfit
from prlmc_jax.fit.bend.regression import NEGLIGIBLE
from prlmc_jax.model.point import Point
from prlmc_jax.runtime import linalg
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.runtime.linalg import dot
from prlmc_jax.transport import triangular, warp
from prlmc_jax.transport.triangular import NUM_FORMS, Triangular

_MOST_STEPS = 15  # More gain little, since the next fit starts from this one.
_RECENT, _STILL = 3, 0.03  # It ends sooner if so many steps have gained less than this share.
_GOOD_ENOUGH = 1e-3  # a misfit for each coordinate that no longer limits the step
_DAMPING = 0.01  # of Gauss and Newton's matrix, whose columns are nearly collinear
_PENALTY = 0.1  # A unit change in a weight must gain this share of one coordinate's misfit.
# A warp with a light tail would hide from the chains whatever lies beyond the points, so it must
# gain far more. A tail that is too heavy only shows as heat.
_LIGHT_TAIL = 2.0


def polished(fitted: Triangular, t: Array, gradient: Array) -> tuple[Triangular, Array]:
    """The triangular map with better weights, and the warps."""
    size, short = len(t), fitted.trimmed()
    inner = triangular.Pullback(short, t, gradient)
    first = np.hstack([warp.standardising(inner.y), short.weights])
    outer = warp.Pullback(first[:, : warp.NUM_WEIGHTS], inner.y, inner.gradient)
    weights, residual = misfit.tempered(outer.u, outer.gradient, np.ones_like(t[0]))
    is_free = _is_free(short, ((inner.y - inner.gradient) ** 2).mean(axis=1))
    light = (_LIGHT_TAIL * (np.arange(first.shape[1]) == warp.LOG_TAIL)).astype(t.dtype)

    def total(residual: misfit.Residual) -> Array:
        return dot(weights, residual.squares) + _GOOD_ENOUGH * size

    def loss(flat: Array) -> Point:
        table = flat.reshape(first.shape)
        inner = triangular.Pullback(short.with_weights(table[:, warp.NUM_WEIGHTS :]), t, gradient)
        outer = warp.Pullback(table[:, : warp.NUM_WEIGHTS], inner.y, inner.gradient)
        residual = misfit.residual(outer.u, outer.gradient, weights)
        rate = 2 * weights / total(residual)
        by_warps, *by_inner = outer.backwards(rate * residual.by_u, rate * residual.by_gradient)
        change = table - first
        pull = _PENALTY / size * change + light * change.clip(max=0)
        by_table = (np.hstack([by_warps, inner.backwards(*by_inner)]) + 2 * pull) * is_free
        value = np.log(total(residual)) + (pull * change).sum()
        return Point(flat, value[None], by_table.reshape(1, -1))

    responses = np.concatenate([outer.responses(), inner.responses(1 / outer.slope)], axis=1)
    responses *= (
        is_free[..., None] * ((weights / total(residual)) ** 0.5 / residual.balance)[:, None]
    )
    blocks = _inverse_hessians(responses, 2 * _PENALTY / size + light)

    def metric(gradient: Array) -> Array:
        return dot(blocks, gradient.reshape(size, -1, 1)).reshape(1, -1)

    start = loss(first.reshape(1, -1))
    descent, values = Descents.first(start, metric), [start.value[0]]
    for _ in range(_MOST_STEPS):
        descent = descent.tell(loss(descent.point.position + descent.move), metric)
        values.append(descent.point.value[0])
        if len(values) > _RECENT and values[-_RECENT - 1] - values[-1] < _STILL:
            break
    best = descent.point.position.reshape(first.shape)
    return fitted.with_weights(best[:, warp.NUM_WEIGHTS :]), best[:, : warp.NUM_WEIGHTS]


def _is_free(short: Triangular, losses: Array) -> Array:
    """Which weights may change.

    With no parents, a mean and a spread only repeat the warp's. Where the regression is all but
    exact, a compromise would gain little, and cost it its reach down a neck.
    """
    is_used = (short.parents >= 0) & (losses > NEGLIGIBLE)[:, None]
    is_child = np.tile(is_used.any(axis=1, keepdims=True), (1, NUM_FORMS))
    return np.hstack([np.ones((len(is_used), warp.NUM_WEIGHTS), bool), is_child, is_used])


def _inverse_hessians(responses: Array, ridge: Array) -> Array:
    """For each coordinate, a guess at that of the loss, from how its u responds to its weights."""
    curvature = 8 * dot(responses, responses.mT)  # A weight moves both u and its gradient.
    diagonal = _DAMPING * np.diagonal(curvature, axis1=1, axis2=2) + ridge
    return linalg.inverse(curvature + np.eye(len(ridge), dtype=ridge.dtype) * diagonal[:, None])
