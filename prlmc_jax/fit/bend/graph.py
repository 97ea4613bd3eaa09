"""The graph of a triangular map: who may be whose parent, and how terms are added to it."""

import numpy as np

from prlmc_jax.runtime.arrays import Array
from prlmc_jax.transport.triangular import GENERATIONS, MOST_TERMS, NUM_FORMS, Triangular, ancestry


def may_adopt(triangular: Triangular, candidates: Array) -> Array:
    """For each child, the candidates that cannot descend from it, and make no line too long."""
    above, below = ancestry(triangular.parents), _progeny(triangular.parents)[:, None]
    may_descend = (above[candidates] > above[:, None]) & (below[candidates, 0] < below)
    is_self = np.arange(len(above), dtype=np.int32)[:, None] == candidates
    return ~is_self & ~may_descend & (below + above[candidates] + 1 < GENERATIONS)


def with_terms(triangular: Triangular, parents: Array, roles: Array) -> Triangular:
    """Add terms of no weight, unless they are known, or would make a cycle or too long a line."""
    is_same = parents[..., None] == triangular.parents[:, None]
    is_known = (is_same & (roles[..., None] == triangular.roles[:, None])).any(axis=2)
    parents = np.where(is_known, -1, parents)
    both = np.hstack([triangular.parents, parents])
    fits = _progeny(both)[:, None] + ancestry(both)[parents] + 1 < GENERATIONS
    return packed(
        np.hstack([triangular.parents, np.where(fits, parents, -1)]),
        np.hstack([triangular.roles, roles]),
        np.hstack([triangular.weights, np.zeros(parents.shape, triangular.weights.dtype)]),
    )


def packed(parents: Array, roles: Array, weights: Array) -> Triangular:
    """The map with these terms first, in `MOST_TERMS` places. Any more are dropped."""
    order = np.argsort(parents < 0, axis=1, stable=True)[:, :MOST_TERMS]
    at = np.arange(len(order))[:, None], order
    factors = np.where(parents[at] >= 0, weights[:, NUM_FORMS:][at], 0)
    return Triangular.of(parents[at], roles[at], np.hstack([weights[:, :NUM_FORMS], factors]))


def num_children(parents: Array, is_counted: Array | bool) -> Array:
    """For each coordinate, how many have it as their parent in a term that is counted."""
    ordered = np.sort(np.where(is_counted, parents, -1), axis=1)
    return summed(ordered, (np.diff(ordered, axis=1, prepend=-1) > 0).astype(np.float32))


def summed(parents: Array, values: Array) -> Array:
    """For each coordinate, the sum of the values at the places where it is the parent."""
    return np.bincount(parents.ravel() + 1, values.ravel(), len(parents) + 1)[1:].astype(
        values.dtype
    )


def _progeny(parents: Array) -> Array:
    """How many generations lie below each coordinate. In a cycle it is `GENERATIONS`."""
    below, has_more = np.zeros(len(parents), np.int32), np.ones(len(parents), bool)
    for _ in range(GENERATIONS):
        has_more = np.bincount(parents[has_more].ravel() + 1, minlength=len(parents) + 1)[1:] > 0
        below += has_more
    return below
