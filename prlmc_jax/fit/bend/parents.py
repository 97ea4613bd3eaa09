"""Grow a triangular map from points and their gradients: find the parents of each coordinate.

In each pass a coordinate may take one term that bends it, and one parent for both its means.
Arrays have axes (coordinate, point), and tables of worth (child, role or kind, candidate).
"""

import numpy as np

from prlmc_jax.fit.bend import graph, regression, stepwise
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.transport.triangular import (
    CURVE,
    FIRST_MEAN,
    FIRST_SHARPNESS,
    JOINT_MEAN,
    SECOND_MEAN,
    SECOND_SHARPNESS,
    Pullback,
    Triangular,
    powers,
)

_MOST_PASSES = 7  # The last only prunes. Later fits go on from there.
_MOST_CANDIDATES = 128
_BLOCK = 2**15  # numbers in an array, so that a few dozen stay in the processor's cache
_BENDING = np.array([FIRST_SHARPNESS, SECOND_SHARPNESS, JOINT_MEAN, CURVE], np.int32)
_MEANS = np.array([FIRST_MEAN, SECOND_MEAN], np.int32)
# Siblings move together, so one can pass for another's mean, and at first explain more than any one
# predictor. A true mean is stiffer, since all its children hold it. So a mean's parent must be
# stiffer than its child, and its worth is weighed by this power of that; a bend's is not.
_PREFERENCES = np.array([[0], [4]], np.float32)


def grown(triangular: Triangular, t: Array, gradient: Array) -> Triangular:
    """The map with the terms that these points support, and with its weights fitted to them."""
    size, features, own_stiffness = len(t), powers(t), _stiffness(t, gradient)

    def blocks(is_wanted: Array) -> list[Array]:
        wanted, count = np.flatnonzero(is_wanted), max(_BLOCK // t.shape[1], 1)
        return [wanted[first : first + count] for first in range(0, len(wanted), count)]

    def improved(old: Triangular, total: Array, is_wanted: Array) -> Triangular:
        weights = old.weights.copy()
        for rows in blocks(is_wanted):
            weights[rows] = regression.improved(features, old.rows(rows), t[rows], total[rows])
        return old.with_weights(weights)

    total = Pullback(triangular, t, gradient).total  # by t, where descendants move along
    is_stale = is_hopeful = np.ones(size, bool)
    for passes_left in reversed(range(_MOST_PASSES)):
        # A child's new fit changes its parents' gradients, and so their fits.
        triangular = improved(triangular, total, is_stale)
        pulled = Pullback(triangular, t, gradient)
        total, is_moved = (
            pulled.total,
            graph.num_children(triangular.parents, is_stale[:, None]) > 0,
        )
        triangular = improved(triangular, total, is_moved)

        # A parent that has yet to be found is held tightly by its children. What a known
        # parent explains does not count, or the children of one would crowd out the next.
        children = graph.num_children(triangular.parents, True)
        promise = _stiffness(pulled.y, pulled.gradient) * (1 + children) ** 0.5
        candidates = np.argsort(-promise, stable=True)[:_MOST_CANDIDATES]
        offer = t[candidates], stepwise.price(children, size), features
        parents, weights = triangular.parents.copy(), triangular.weights.copy()
        worth = np.zeros((size, CURVE + 1, len(candidates)), t.dtype)
        for rows in blocks(is_hopeful | is_moved):
            own = triangular.rows(rows), t[rows], total[rows]
            parents[rows], weights[rows], worth[rows] = stepwise.judged(*offer, *own)
        worth = np.where((worth > 0) & (passes_left > 0), worth, 0)
        pruned = graph.packed(parents, triangular.roles, weights)
        after, is_hopeful = _extended(pruned, candidates, worth, own_stiffness)
        triangular, is_stale = after, (after.parents != triangular.parents).any(axis=1)
        if not is_hopeful.any():
            break
    return improved(triangular, total, is_stale)


def _stiffness(position: Array, gradient: Array) -> Array:
    return np.abs(gradient).mean(axis=1) * position.std(axis=1)


def _extended(
    triangular: Triangular, candidates: Array, worth: Array, stiffness: Array
) -> tuple[Triangular, Array]:
    """The map with new terms of no weight yet, and which coordinates had any on offer."""
    size = len(worth)
    worth = np.where(graph.may_adopt(triangular, candidates)[:, None], worth, 0)
    is_stiffer = stiffness[candidates] > stiffness[:, None]
    of_means = np.where(is_stiffer, worth[:, _MEANS].max(axis=1), 0)
    # While the shares hardly change, the joint mean can pass for the others, but not in a neck.
    may_join = is_stiffer & triangular.is_gated()[:, None] & (worth[:, JOINT_MEAN] > 2 * of_means)
    of_bends = np.where(
        may_join[:, None] | (_BENDING != JOINT_MEAN)[:, None], worth[:, _BENDING], 0
    )

    is_mean = triangular.is_of_means()
    known = np.stack([graph.num_children(triangular.parents, kind) for kind in (~is_mean, is_mean)])
    kinds = np.stack([of_bends.max(axis=1), of_means], axis=1)
    preference = (stiffness[candidates] / stiffness.max()) ** _PREFERENCES
    best, surplus = _best(kinds, known[:, candidates], preference)
    offers = np.where(surplus > 0, candidates[best], -1).astype(np.int32)

    role = _BENDING[np.argmax(of_bends[np.arange(size), :, best[:, 0]], axis=1)]
    roles = np.column_stack([role, np.tile(_MEANS, (size, 1))])
    longer = graph.with_terms(triangular, _in_turn(offers, surplus)[:, [0, 1, 1]], roles)
    return longer, offers.max(axis=1) >= 0


def _best(worth: Array, num_children: Array, preference: Array) -> tuple[Array, Array]:
    """For each child and kind, the candidate whose worth beats its price by most, and by how much.

    The children that a candidate stands to gain in this pass count towards its price.
    """
    size = len(worth)
    is_first = np.arange(worth.shape[2]) == np.argmax(worth * preference, axis=2)[..., None]
    gained = (is_first & (worth > stepwise.price(num_children, size))).sum(
        axis=0, dtype=worth.dtype
    )
    surplus = worth - stepwise.price(num_children + gained, size)
    return np.argmax(surplus * preference, axis=2), surplus.max(axis=2).clip(min=0)


def _in_turn(offers: Array, surplus: Array) -> Array:
    """The offers that can be taken now. A parent waits, since its children change its gradient."""
    support = graph.summed(offers, surplus)
    is_free = support < surplus.sum(axis=1)
    is_above = (support[offers] > support[:, None]) | ~is_free[offers]
    return np.where(is_free[:, None] & is_above, offers, -1)
