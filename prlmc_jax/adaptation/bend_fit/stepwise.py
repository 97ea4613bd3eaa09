"""Judge the terms that a triangular map has, and those that it could have, by what they explain.

A term's worth is its squared z-score in its child's `regression`. It must beat a price, which is
lower for a parent of many. So a whole group is found on weak evidence, and chance finds no parent.
"""

import numpy as np

from prlmc_jax.adaptation.bend_fit import graph
from prlmc_jax.adaptation.bend_fit.regression import NEGLIGIBLE, Linearised
from prlmc_jax.runtime import linalg
from prlmc_jax.runtime.anywhere import TRUE, Array, namespace, while_loop
from prlmc_jax.runtime.linalg import dot
from prlmc_jax.transport.triangular import JOINT_MEAN, NUM_FORMS, Triangular

_LEAST_PRICE = 4.0  # for a parent of all: two standard errors
_MOST_EVIDENCE = 200  # independent points. With more, a term that gains under 2% would count.
_MARGIN = 1.5  # A term stays until it is worth this much less than its price, or it would flicker.
_LEAST_NOVELTY = 1e-4  # the share of a feature that is surely not rounding, once the rest is out


def price(num_children: Array, size: int) -> Array:
    return _LEAST_PRICE + 2 * namespace(num_children).log(size / num_children.clip(min=1))


def judged(
    candidates: Array,
    prices: Array,
    powers: Array,
    triangular: Triangular,
    t: Array,
    gradient: Array,
) -> tuple[Triangular, Array]:
    """The map without its idle terms, and the worth of new ones, as (child, role, candidate).

    `candidates` are rows of t, and `prices` are by parent. The rest are as in a `regression`.
    """
    xp, fit = namespace(triangular, t), Linearised.of(powers, triangular.trimmed(), t, gradient)
    covariance = linalg.inverse(fit.quadratic().damped())
    # Points come in the order of their visits. Independent residuals change sign half the time.
    crossings = (fit.residual[:, 1:] * fit.residual[:, :-1] < 0).sum(axis=1, dtype=t.dtype)
    evidence = xp.minimum(2 * crossings + 1, _MOST_EVIDENCE)
    noise = (((fit.residual**2).sum(axis=1) + NEGLIGIBLE) / evidence)[:, None, None]
    return _pruned(triangular, covariance * noise, prices), _gains(
        fit, covariance, candidates
    ) / noise


def _gains(fit: Linearised, covariance: Array, candidates: Array) -> Array:
    """By how much a further term would lower a loss, if all the weights could then change."""
    xp, (size, count, _) = namespace(fit), fit.by_weights.shape
    step = dot(covariance, dot(fit.by_weights, fit.residual[..., None]))
    left = fit.residual - dot(step.mT, fit.by_weights)[:, 0]

    def of(by_form: Array, features: Array) -> Array:
        products = (fit.by_weights * by_form[:, None]).reshape(size * count, -1)
        overlap = dot(products, features.T).reshape(size, count, -1)
        whole = dot(by_form**2, features.T**2)
        novelty = whole - (overlap * dot(covariance, overlap)).sum(axis=1)
        least = _LEAST_NOVELTY * (whole + 0.1)
        return dot(by_form * left, features.T) ** 2 / xp.maximum(novelty, least)

    linear = [of(by_form, candidates) for by_form in fit.by_forms]
    return xp.stack([*linear, of(fit.by_forms[JOINT_MEAN], candidates**2)], axis=1)


def _pruned(triangular: Triangular, covariance: Array, prices: Array) -> Triangular:
    """Drop the weakest term, let the others make up for it, and so on while any is weak."""
    xp, short, rows = (
        namespace(triangular, covariance),
        triangular.trimmed(),
        np.arange(len(covariance)),
    )
    # While the shares are fixed, either mean can stand in for the other. A scale will tell which.
    is_at_risk = (short.parents >= 0) & (short.is_gated()[:, None] | ~short.is_of_means())
    prices = xp.where(is_at_risk, prices[short.parents] / _MARGIN, 0)
    prices = xp.hstack([xp.zeros_like(short.weights[:, :NUM_FORMS]), prices])

    def drop(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        weights, covariance, is_dropped, _ = carry
        variances = xp.diagonal(covariance, axis1=1, axis2=2)
        is_open = (prices > 0) & ~is_dropped & (variances > 0)
        worth = xp.where(is_open, weights**2 / (variances * prices), np.inf)
        weakest = rows, xp.argmin(worth, axis=1)
        is_weak, column = worth[weakest][:, None] < 1, covariance[weakest]
        share = xp.where(is_weak, column / variances[weakest][:, None], 0)
        return (
            weights - share * weights[weakest][:, None],
            covariance - share[:, :, None] * column[:, None],
            is_dropped | (is_weak & (np.arange(weights.shape[1]) == weakest[1][:, None])),
            is_weak.any(),
        )

    first = short.weights, covariance, prices < 0, TRUE
    weights, _, is_dropped, _ = while_loop(lambda carry: carry[3], drop, first)
    kept = xp.where(is_dropped[:, NUM_FORMS:], -1, short.parents)
    parents = xp.hstack([kept, triangular.parents[:, kept.shape[1] :]])
    return graph.packed(triangular.with_weights(weights)._replace(parents=parents))
