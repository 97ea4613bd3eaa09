"""Independent sets and colourings. A graph is a symmetric sparse matrix with a full diagonal."""

import numpy as np
from scipy.sparse import csr_array


def independent_set(graph: csr_array, priority: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """A maximal set of free nodes of which no two are linked, by Luby's method."""
    is_chosen, ranks = np.zeros_like(is_free), priority.argsort().argsort()
    while is_free.any():
        offers = np.where(is_free, ranks, -1)
        wins = is_free & (offers == np.maximum.reduceat(offers[graph.indices], graph.indptr[:-1]))
        is_chosen |= wins
        is_free = is_free & ~(graph @ wins)
    return is_chosen


def colours(graph: csr_array, rng: np.random.Generator) -> np.ndarray:
    """For each node a small number, which differs between any two that share a neighbour."""
    found, near = np.full(graph.shape[0], -1), graph @ graph
    while (found < 0).any():
        found[independent_set(near, rng.random(len(found)), found < 0)] = found.max() + 1
    return found
