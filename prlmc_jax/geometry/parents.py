"""Choose which coordinates a bend should make the parents of which.

Arrays have axes (coordinate, point), and tables of shares (child, candidate).
"""

import numpy as np

from prlmc_jax.geometry import guess
from prlmc_jax.geometry.bend import GENERATIONS, MOST_PARENTS, Pullback
from prlmc_jax.geometry.linalg import dot
from prlmc_jax.geometry.misfit import Residual
from prlmc_jax.model.anywhere import Array, namespace, segment_sum, while_loop

_MOST_CANDIDATES = 128  # those with the largest residual, where a parent's children add up
_MOST_ADOPTIONS = 32  # candidates in one call
_SIGNIFICANT = 15.0  # a squared z-score: high, because neighbouring points are much alike
_LEAST_SHARE = 0.05  # of a child's residual that a parent must explain
_LEAST_GAIN = 0.003  # in the misfit: less than this does not lengthen the step
# A mean's parent waits while another explains over twice as much, summed over the children.
# Otherwise a child takes a sibling for a proxy of a predictor that is yet to be found.
_LEAST_SUPPORT = 0.5


def chosen(parents: Array, t: Array, pull: Pullback, residual: Residual, weights: Array) -> Array:
    """The parents, with more for each child: one that bends it, and then those of its mean."""
    xp = namespace(t, weights)

    def centred(rows: Array) -> Array:
        return rows - dot(rows, weights)[:, None]

    gradient = centred(pull.gradient) * residual.balance
    force, log_spread = -residual.by_u * residual.balance, pull.given.log_spread
    candidates = xp.argsort(-dot(force**2, weights), stable=True)[:_MOST_CANDIDATES]
    h = centred(t[candidates])
    stiffness = xp.exp(log_spread.min(axis=1, keepdims=True) - log_spread)
    terms = (gradient - force, h), (stiffness, centred(h**2)), (stiffness, h)  # scale, curve, mean
    shares = xp.stack([_share(force, own, theirs.T, weights) for own, theirs in terms])
    parents = _adopted(parents, candidates, shares.max(axis=0))
    mean = guess.Mean.of(parents, t, pull, weights)

    def one_more(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        parents, _, count = carry
        shares, is_child = mean.shares(parents, t, h), (parents >= 0).any(axis=1, keepdims=True)
        shares = xp.where(is_child & (shares > _LEAST_SHARE), shares, 0)
        more = _adopted(parents, candidates, shares, _LEAST_SUPPORT)
        return more, (more != parents).any(), count + 1

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        return carry[1] & (carry[2] < MOST_PARENTS - 1)

    return while_loop(goes_on, one_more, (parents, np.True_, np.int32(0)))[0]


def _share(force: Array, own: Array, theirs: Array, weights: Array) -> Array:
    """The share of each child's force that a term `own` times `theirs` would explain.

    A scale and a ridge can leave the same third moment, with parent and child swapped. The true
    child is the one whose force is explained more fully.
    """
    terms = weights * force * own
    total, noise = dot(terms, theirs) ** 2, dot(terms**2, theirs**2)
    gain = total / dot(weights * own**2, theirs**2)
    share = gain / dot(force**2, weights)[:, None]
    is_large = (gain > _LEAST_GAIN) & (share > _LEAST_SHARE)
    is_sure = is_large & (total > _SIGNIFICANT * noise)
    # A child that is left out blocks the neck, so one that is like the sure ones needs no proof.
    xp, count = namespace(share), is_sure.sum(axis=0, dtype=share.dtype)
    is_alike = (count > 1) & (share > xp.where(is_sure, share, 0).sum(axis=0) / count / 2)
    return xp.where(is_sure | (is_large & is_alike), share, 0)


def _adopted(parents: Array, candidates: Array, shares: Array, support: float = 0.0) -> Array:
    """Give children one more parent, beginning with the candidate that explains most in all.

    Those that explain less than `support` times as much are passed over.
    """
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
    totals = shares.sum(axis=0)
    shares = xp.where(totals >= support * totals.max(), shares, 0)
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
