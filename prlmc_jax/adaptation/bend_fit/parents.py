"""Grow a triangular map from points and their gradients: find the parents of each coordinate.

In each pass a coordinate may take one term that bends it, and one parent for both its means.
Arrays have axes (coordinate, point), and tables of worth (child, role or kind, candidate).
"""

from typing import NamedTuple

import numpy as np

from prlmc_jax.adaptation.bend_fit import graph, regression, stepwise
from prlmc_jax.runtime.anywhere import TRUE, Array, for_rows, integer, namespace, while_loop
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
_BENDING = np.array([FIRST_SHARPNESS, SECOND_SHARPNESS, JOINT_MEAN, CURVE], np.int32)
_MEANS = np.array([FIRST_MEAN, SECOND_MEAN], np.int32)
# Siblings move together, so one can pass for another's mean, and at first explain more than any one
# predictor. A true mean is stiffer, since all its children hold it. So a mean's parent must be
# stiffer than its child, and its worth is weighed by this power of that; a bend's is not.
_PREFERENCES = np.array([[0], [4]], np.float32)


class _Growth(NamedTuple):
    triangular: Triangular
    total: Array  # the gradient by t, where descendants move along
    is_stale: Array  # whether a coordinate's terms or gradient have changed since its last fit
    is_hopeful: Array  # whether it had a term on offer
    passes: Array


def grown(triangular: Triangular, t: Array, gradient: Array) -> Triangular:
    """The map with the terms that these points support, and with its weights fitted to them."""
    xp, size, features = namespace(triangular, t), len(t), powers(t)

    def stiffness(position: Array, gradient: Array) -> Array:
        return xp.abs(gradient).mean(axis=1) * position.std(axis=1)

    own_stiffness = stiffness(t, gradient)

    def improved(triangular: Triangular, total: Array, is_wanted: Array) -> Triangular:
        rows = triangular, t, total
        return for_rows(
            is_wanted, lambda rows: regression.improved(features, *rows), rows, triangular
        )

    def one_pass(state: _Growth) -> _Growth:
        # A child's new fit changes its parents' gradients, and so their fits.
        triangular = improved(state.triangular, state.total, state.is_stale)
        pulled = Pullback(triangular, t, gradient)
        total = pulled.total
        is_moved = graph.num_children(triangular.parents, state.is_stale[:, None]) > 0
        triangular = improved(triangular, total, is_moved)

        # A parent that has yet to be found is held tightly by its children. What a known
        # parent explains does not count, or the children of one would crowd out the next.
        children = graph.num_children(triangular.parents, TRUE)
        promise = stiffness(pulled.y, pulled.gradient) * (1 + children) ** 0.5
        candidates = xp.argsort(-promise, stable=True)[:_MOST_CANDIDATES]
        prices = stepwise.price(children, size)
        pruned, worth = for_rows(
            state.is_hopeful | is_moved,
            lambda rows: stepwise.judged(t[candidates], prices, features, *rows),
            (triangular, t, total),
            (triangular, xp.zeros((size, CURVE + 1, len(candidates)), t.dtype)),
        )
        passes = state.passes + 1
        worth = xp.where((worth > 0) & (passes < _MOST_PASSES), worth, 0)
        after, is_hopeful = _extended(pruned, candidates, worth, own_stiffness)
        return _Growth(
            after, total, (after.parents != triangular.parents).any(axis=1), is_hopeful, passes
        )

    every = xp.ones(size, bool)
    state = _Growth(triangular, Pullback(triangular, t, gradient).total, every, every, integer(0))
    state = while_loop(lambda state: state.is_hopeful.any(), one_pass, state)
    return improved(state.triangular, state.total, state.is_stale)


def _extended(
    triangular: Triangular, candidates: Array, worth: Array, stiffness: Array
) -> tuple[Triangular, Array]:
    """The map with new terms of no weight yet, and which coordinates had any on offer."""
    xp, size = namespace(triangular, worth), len(worth)
    worth = xp.where(graph.may_adopt(triangular, candidates)[:, None], worth, 0)
    is_stiffer = stiffness[candidates] > stiffness[:, None]
    of_means = xp.where(is_stiffer, worth[:, _MEANS].max(axis=1), 0)
    # While the shares hardly change, the joint mean can pass for the others, but not in a neck.
    may_join = is_stiffer & triangular.is_gated()[:, None] & (worth[:, JOINT_MEAN] > 2 * of_means)
    of_bends = xp.where(
        may_join[:, None] | (_BENDING != JOINT_MEAN)[:, None], worth[:, _BENDING], 0
    )

    is_mean = triangular.is_of_means()
    known = xp.stack([graph.num_children(triangular.parents, kind) for kind in (~is_mean, is_mean)])
    kinds = xp.stack([of_bends.max(axis=1), of_means], axis=1)
    preference = (stiffness[candidates] / stiffness.max()) ** _PREFERENCES
    best, surplus = _best(kinds, known[:, candidates], preference)
    offers = xp.where(surplus > 0, candidates[best], -1).astype(np.int32)

    role = xp.asarray(_BENDING)[xp.argmax(of_bends[np.arange(size), :, best[:, 0]], axis=1)]
    roles = xp.column_stack([role, np.tile(_MEANS, (size, 1))])
    longer = graph.with_terms(triangular, _in_turn(offers, surplus)[:, [0, 1, 1]], roles)
    return longer, (offers >= 0).any(axis=1)


def _best(worth: Array, num_children: Array, preference: Array) -> tuple[Array, Array]:
    """For each child and kind, the candidate whose worth beats its price by most, and by how much.

    The children that a candidate stands to gain in this pass count towards its price.
    """
    xp, size = namespace(worth), len(worth)
    is_first = xp.arange(worth.shape[2]) == xp.argmax(worth * preference, axis=2)[..., None]
    gained = (is_first & (worth > stepwise.price(num_children, size))).sum(
        axis=0, dtype=worth.dtype
    )
    surplus = worth - stepwise.price(num_children + gained, size)
    return xp.argmax(surplus * preference, axis=2), surplus.max(axis=2).clip(min=0)


def _in_turn(offers: Array, surplus: Array) -> Array:
    """The offers that can be taken now. A parent waits, since its children change its gradient."""
    support = graph.summed(offers, surplus)
    is_free = support < surplus.sum(axis=1)
    is_above = (support[offers] > support[:, None]) | ~is_free[offers]
    return namespace(offers).where(is_free[:, None] & is_above, offers, -1)
