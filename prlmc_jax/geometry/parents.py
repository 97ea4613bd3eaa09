"""Choose which coordinates a bend should make the parents of which.

Arrays have axes (coordinate, point), and tables of shares (child, candidate).
"""

import numpy as np

from prlmc_jax.geometry.bend import GENERATIONS, Pullback
from prlmc_jax.geometry.linalg import dot
from prlmc_jax.geometry.misfit import Residual
from prlmc_jax.model.anywhere import Array, namespace, segment_sum, while_loop

_MOST_CANDIDATES = 128  # those with the largest residual, where a parent's children add up
_MOST_ADOPTIONS = 32  # candidates in one call
_SIGNIFICANT = 15.0  # a squared z-score: high, because neighbouring points are much alike
_LEAST_SHARE = 0.05  # of a child's residual that a parent must explain
_LEAST_GAIN = 0.003  # in the misfit: less than this does not lengthen the step


def chosen(parents: Array, t: Array, pull: Pullback, residual: Residual, weights: Array) -> Array:
    """The parents, with up to two more for each child: one that bends it, and one for its mean."""
    xp = namespace(t, weights)

    def centred(rows: Array) -> Array:
        return rows - dot(rows, weights)[:, None]

    u, gradient = centred(pull.u) / residual.balance, centred(pull.gradient) * residual.balance
    force, log_spread = -residual.by_u * residual.balance, pull.given.log_spread
    candidates = xp.argsort(-dot(force**2, weights), stable=True)[:_MOST_CANDIDATES]
    h = centred(t[candidates])
    stiffness = xp.exp(log_spread.min(axis=1, keepdims=True) - log_spread)
    terms = (gradient - force, h), (stiffness, centred(h**2)), (stiffness, h)  # scale, curve, mean
    shares = xp.stack([_share(force, own, theirs.T, weights) for own, theirs in terms])
    parents = _adopted(parents, candidates, shares.max(axis=0))

    # A scale must act on a child's distance from its mean. While there is no scale, the affine
    # frame takes care of that mean, so it shows in the gradient and not in the residual.
    variance = dot(u * u, weights)[:, None]
    left = gradient - u * dot(u * gradient, weights)[:, None] / variance
    novelty = xp.maximum(dot(h * h, weights) - dot(weights * u, h.T) ** 2 / variance, 1e-6)
    shares = dot(weights * left, h.T) ** 2 / novelty / dot(gradient**2, weights)[:, None]
    is_child = (parents >= 0).any(axis=1, keepdims=True)
    return _adopted(parents, candidates, xp.where(is_child & (shares > _LEAST_SHARE), shares, 0))


def _share(force: Array, own: Array, theirs: Array, weights: Array) -> Array:
    """The share of each child's force that a term `own` times `theirs` would explain.

    A scale and a ridge can leave the same third moment, with parent and child swapped. The true
    child is the one whose force is explained more fully.
    """
    terms = weights * force * own
    total, noise = dot(terms, theirs) ** 2, dot(terms**2, theirs**2)
    gain = total / dot(weights * own**2, theirs**2)
    share = gain / dot(force**2, weights)[:, None]
    is_real = (total > _SIGNIFICANT * noise) & (gain > _LEAST_GAIN) & (share > _LEAST_SHARE)
    return namespace(share).where(is_real, share, 0)


def _adopted(parents: Array, candidates: Array, shares: Array) -> Array:
    """Give children one more parent, beginning with the candidate that explains most in all."""
    xp = namespace(parents, shares)
    index = xp.arange(len(parents))
    is_new = (index[:, None] != candidates) & (parents[:, :, None] != candidates).all(axis=1)
    # Siblings move together, so one can pass for the parent of another, though only roughly.
    is_shared = (parents[:, None, :, None] == parents[candidates][:, None]).any(axis=3)
    is_new &= (is_shared & (parents >= 0)[:, None]).sum(axis=2) < 2
    has_room = (parents < 0).any(axis=1, keepdims=True)

    def adopt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        parents, shares, count = carry
        above, below = _generations(parents)
        shares = xp.where(below[:, None] + 1 + above[candidates] < GENERATIONS, shares, 0)
        # A child waits for a candidate that is much better for it.
        offers = xp.where(2 * shares > shares.max(axis=1, keepdims=True), shares, 0)
        best = xp.argmax(offers.sum(axis=0))
        is_ancestor = index == candidates[best]
        for _ in range(GENERATIONS - 1):
            is_ancestor |= _parents_of(parents, is_ancestor)
        is_offered = offers[:, best, None] > 0
        is_taken = is_offered & ~is_ancestor[:, None]
        is_vacancy = (parents < 0) & (xp.cumsum(parents < 0, axis=1) == 1)
        parents = xp.where(is_taken & is_vacancy, candidates[best], parents)
        is_spent = is_taken | (is_offered & (candidates == candidates[best]))
        return parents, xp.where(is_spent, 0, shares), count + 1

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        return carry[1].any() & (carry[2] < _MOST_ADOPTIONS)

    shares = xp.where(is_new & has_room, shares, 0)
    return while_loop(goes_on, adopt, (parents, shares, np.int32(0)))[0]


def _generations(parents: Array) -> tuple[Array, Array]:
    """For each coordinate, how many generations lie above it and how many below."""
    xp, size = namespace(parents), len(parents)
    has_above = has_below = xp.ones(size, bool)
    above = below = xp.zeros(size, np.int32)
    for _ in range(GENERATIONS - 1):
        has_above = ((parents >= 0) & has_above[parents]).any(axis=1)
        has_below = _parents_of(parents, has_below)
        above, below = above + has_above, below + has_below
    return above, below


def _parents_of(parents: Array, is_child: Array) -> Array:
    """Which coordinates are a parent of any of these."""
    votes = namespace(is_child).repeat(is_child, parents.shape[1])[:, None].astype(np.float32)
    return segment_sum(votes, parents.reshape(-1), len(parents))[:, 0] > 0
