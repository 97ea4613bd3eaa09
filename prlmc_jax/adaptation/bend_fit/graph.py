"""The graph of a triangular map: who may be whose parent, and how terms are added to it."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from prlmc_jax.runtime.anywhere import Array, integer, namespace, repeat
from prlmc_jax.transport.triangular import GENERATIONS, MOST_TERMS, NUM_FORMS, Triangular


def may_adopt(triangular: Triangular, candidates: Array) -> Array:
    """For each child, the candidates that cannot descend from it, and make no line too long."""
    above, below = triangular.ancestry(), _progeny(triangular.parents)[:, None]
    may_descend = (above[candidates] > above[:, None]) & (below[candidates, 0] < below)
    is_self = np.arange(len(above), dtype=np.int32)[:, None] == candidates
    return ~is_self & ~may_descend & (below + above[candidates] + 1 < GENERATIONS)


def with_terms(triangular: Triangular, parents: Array, roles: Array) -> Triangular:
    """Add terms of no weight, unless they are known, or would make a cycle or too long a line."""
    xp = namespace(triangular, parents)
    is_same = parents[..., None] == triangular.parents[:, None]
    is_known = (is_same & (roles[..., None] == triangular.roles[:, None])).any(axis=2)
    parents = xp.where(is_known, -1, parents)
    added = parents, roles, xp.zeros(parents.shape, triangular.weights.dtype)
    longer = Triangular(*(xp.hstack(parts) for parts in zip(triangular, added, strict=True)))
    fits = _progeny(longer.parents)[:, None] + longer.ancestry()[parents] + 1 < GENERATIONS
    return packed(
        longer._replace(parents=xp.hstack([triangular.parents, xp.where(fits, parents, -1)]))
    )


def packed(triangular: Triangular) -> Triangular:
    """The triangular map with its terms first, in `MOST_TERMS` places. Any more are dropped."""
    xp, (parents, roles, weights) = namespace(triangular), triangular
    order = xp.argsort(parents < 0, axis=1, stable=True)[:, :MOST_TERMS]
    at = np.arange(len(order))[:, None], order
    factors = xp.where(parents[at] >= 0, weights[:, NUM_FORMS:][at], 0)
    return Triangular(parents[at], roles[at], xp.hstack([weights[:, :NUM_FORMS], factors]))


def num_children(parents: Array, is_counted: Array) -> Array:
    """For each coordinate, how many have it as their parent in a term that is counted."""
    xp = namespace(parents, is_counted)
    ordered = xp.sort(xp.where(is_counted, parents, -1), axis=1)
    return summed(ordered, (xp.diff(ordered, axis=1, prepend=integer(-1)) > 0).astype(np.float32))


def summed(parents: Array, values: Array) -> Array:
    """For each coordinate, the sum of the values at the places where it is the parent."""
    bins, count = (parents.ravel() + 1, values.ravel()), len(parents) + 1
    is_host = namespace(parents, values) is np
    sums: Any = np.bincount(*bins, count) if is_host else jnp.bincount(*bins, length=count)
    return sums[1:].astype(values.dtype)


def _progeny(parents: Array) -> Array:
    """How many generations lie below each coordinate. In a cycle it is `GENERATIONS`."""

    def deeper(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        below, has_more = carry
        has_more = summed(parents, has_more[:, None] + np.zeros(parents.shape, np.float32)) > 0
        return below + has_more, has_more

    return repeat(GENERATIONS, deeper, (0 * parents[:, 0], parents[:, 0] >= -1))[0]
