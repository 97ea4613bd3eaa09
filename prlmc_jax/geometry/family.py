"""The graph of a lineage: who may be whose parent, and how terms are added to it."""

import jax.numpy as jnp
import numpy as np

from prlmc_jax.geometry.lineage import GENERATIONS, MOST_TERMS, NUM_FORMS, Lineage
from prlmc_jax.model.anywhere import Array, namespace, repeat


def may_adopt(lineage: Lineage, candidates: Array) -> Array:
    """For each child, the candidates that cannot descend from it, and make no line too long."""
    above, below = lineage.ancestry(), _progeny(lineage.parents)[:, None]
    may_descend = (above[candidates] > above[:, None]) & (below[candidates, 0] < below)
    is_self = np.arange(len(above), dtype=np.int32)[:, None] == candidates
    return ~is_self & ~may_descend & (below + above[candidates] + 1 < GENERATIONS)


def with_terms(lineage: Lineage, parents: Array, roles: Array) -> Lineage:
    """Add terms of no weight, unless they are known, or would make a cycle or too long a line."""
    xp = namespace(lineage, parents)
    is_same = parents[..., None] == lineage.parents[:, None]
    is_known = (is_same & (roles[..., None] == lineage.roles[:, None])).any(axis=2)
    parents = xp.where(is_known, -1, parents)
    added = parents, roles, xp.zeros(parents.shape, lineage.weights.dtype)
    longer = Lineage(*(xp.hstack(parts) for parts in zip(lineage, added, strict=True)))
    fits = _progeny(longer.parents)[:, None] + longer.ancestry()[parents] + 1 < GENERATIONS
    return packed(
        longer._replace(parents=xp.hstack([lineage.parents, xp.where(fits, parents, -1)]))
    )


def packed(lineage: Lineage) -> Lineage:
    """The lineage with its terms first, in `MOST_TERMS` places. Any more are dropped."""
    xp, (parents, roles, weights) = namespace(lineage), lineage
    order = xp.argsort(parents < 0, axis=1, stable=True)[:, :MOST_TERMS]
    at = np.arange(len(order))[:, None], order
    factors = xp.where(parents[at] >= 0, weights[:, NUM_FORMS:][at], 0)
    return Lineage(parents[at], roles[at], xp.hstack([weights[:, :NUM_FORMS], factors]))


def num_children(parents: Array, is_counted: Array) -> Array:
    """For each coordinate, how many have it as their parent in a term that is counted."""
    xp = namespace(parents, is_counted)
    ordered = xp.sort(xp.where(is_counted, parents, -1), axis=1)
    return summed(ordered, (xp.diff(ordered, axis=1, prepend=np.int32(-1)) > 0).astype(np.float32))


def summed(parents: Array, values: Array) -> Array:
    """For each coordinate, the sum of the values at the places where it is the parent."""
    bins, count = (parents.ravel() + 1, values.ravel()), len(parents) + 1
    is_host = namespace(parents, values) is np
    sums = np.bincount(*bins, count) if is_host else jnp.bincount(*bins, length=count)
    return sums[1:].astype(values.dtype)


def _progeny(parents: Array) -> Array:
    """How many generations lie below each coordinate. In a cycle it is `GENERATIONS`."""

    def deeper(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        below, has_more = carry
        has_more = summed(parents, has_more[:, None] + np.zeros(parents.shape, np.float32)) > 0
        return below + has_more, has_more

    return repeat(GENERATIONS, deeper, (0 * parents[:, 0], parents[:, 0] >= -1))[0]
