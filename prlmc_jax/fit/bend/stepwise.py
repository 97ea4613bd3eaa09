"""Judge the terms that a triangular map has, and those that it could have, by what they explain.

A term's worth is its squared z-score in its child's `regression`. It must beat a price, which is
lower for a parent of many. So a whole group is found on weak evidence, and chance finds no parent.
"""

import numpy as np

from prlmc_jax.fit.bend.regression import NEGLIGIBLE, Linearised
from prlmc_jax.runtime import linalg
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.runtime.linalg import dot
from prlmc_jax.transport.triangular import JOINT_MEAN, NUM_FORMS, Triangular

_LEAST_PRICE = 4.0  # for a parent of all: two standard errors
_MOST_EVIDENCE = 200  # independent points. With more, a term that gains under 2% would count.
_MARGIN = 1.5  # A term stays until it is worth this much less than its price, or it would flicker.
_LEAST_NOVELTY = 1e-4  # the share of a feature that is surely not rounding, once the rest is out


def price(num_children: Array, size: int) -> Array:
    return _LEAST_PRICE + 2 * np.log(size / num_children.clip(min=1))


def judged(
    candidates: Array,
    prices: Array,
    powers: Array,
    triangular: Triangular,
    t: Array,
    gradient: Array,
) -> tuple[Array, Array, Array]:
    """The parents and the weights without idle terms, and the worth of new terms.

    That has axes (child, role, candidate). `candidates` are rows of t, and `prices` are by
    parent. The rest are as in a `regression`.
    """
    fit = Linearised.of(powers, triangular.trimmed(), t, gradient)
    covariance = linalg.inverse(fit.quadratic().damped())
    # Points come in the order of their visits. Independent residuals change sign half the time.
    crossings = (fit.residual[:, 1:] * fit.residual[:, :-1] < 0).sum(axis=1, dtype=t.dtype)
    evidence = np.minimum(2 * crossings + 1, _MOST_EVIDENCE)
    noise = (((fit.residual**2).sum(axis=1) + NEGLIGIBLE) / evidence)[:, None, None]
    worth = _gains(fit, covariance, candidates) / noise
    return *_pruned(triangular, covariance * noise, prices), worth


def _gains(fit: Linearised, covariance: Array, candidates: Array) -> Array:
    """By how much a further term would lower a loss, if all the weights could then change."""
    (size, count, _) = fit.by_weights.shape
    step = dot(covariance, dot(fit.by_weights, fit.residual[..., None]))
    left = fit.residual - dot(step.mT, fit.by_weights)[:, 0]

    def of(by_form: Array, features: Array) -> Array:
        products = (fit.by_weights * by_form[:, None]).reshape(size * count, -1)
        overlap = dot(products, features.T).reshape(size, count, -1)
        whole = dot(by_form**2, features.T**2)
        novelty = whole - (overlap * dot(covariance, overlap)).sum(axis=1)
        least = _LEAST_NOVELTY * (whole + 0.1)
        return dot(by_form * left, features.T) ** 2 / np.maximum(novelty, least)

    linear = [of(by_form, candidates) for by_form in fit.by_forms]
    return np.stack([*linear, of(fit.by_forms[JOINT_MEAN], candidates**2)], axis=1)


def _pruned(triangular: Triangular, covariance: Array, prices: Array) -> tuple[Array, Array]:
    """Drop the weakest term, let the others make up for it, and so on while any is weak."""
    short, rows = triangular.trimmed(), np.arange(len(covariance))
    # While the shares are fixed, either mean can stand in for the other. A scale will tell which.
    is_at_risk = (short.parents >= 0) & (short.is_gated()[:, None] | ~short.is_of_means())
    prices = np.where(is_at_risk, prices[short.parents] / _MARGIN, 0)
    prices = np.hstack([np.zeros_like(short.weights[:, :NUM_FORMS]), prices])
    parents, weights = triangular.parents.copy(), short.weights
    while True:
        variances = np.diagonal(covariance, axis1=1, axis2=2)
        worth = np.where((prices > 0) & (variances > 0), weights**2 / (variances * prices), np.inf)
        places = worth.argmin(axis=1)
        is_weak, column = worth[rows, places] < 1, covariance[rows, places]
        if not is_weak.any():
            return parents, triangular.with_weights(weights).weights
        share = np.where(is_weak[:, None], column / variances[rows, places, None], 0)
        weights = weights - share * weights[rows, places, None]
        covariance = covariance - share[:, :, None] * column[:, None]
        prices[is_weak, places[is_weak]] = 0
        parents[is_weak, places[is_weak] - NUM_FORMS] = -1
