"""Which chains the history shows to be stuck, far from the mass or in a mode that has none."""

import numpy as np
from scipy.sparse import csr_array

from prlmc_jax.model.point import rounding
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.sampler.history import History


def are_far_below(recent: History, num_chains: int) -> Array:
    """Which chains stayed so far below the best, in density and in mass, that they do not count.

    Large gradients mean a small volume.
    """
    (_, values, gradients), chains = recent.seen, recent.chains
    counts, lowest = np.bincount(chains, minlength=num_chains), np.full(num_chains, np.inf)
    np.minimum.at(lowest, chains, values)
    usual = np.bincount(chains, values, num_chains) / counts
    steepness = _sums(chains, gradients**2, num_chains) / counts[:, None]
    volume = -np.log(steepness + 0.01).sum(axis=1) / 2  # A plateau must not seem boundless.
    best = np.where(counts > 0, volume - usual, -np.inf).argmax()
    # On a Gaussian, the log densities of two chains differ by about the root of the size.
    margin = 8 + 4 * gradients.shape[1] ** 0.5 + rounding(values.dtype.type(usual[best]))
    return (counts > 0) & (lowest - usual[best] > margin + np.maximum(volume - volume[best], 0))


def have_all_left(x: Array) -> bool:
    """Whether most points are far out on one side of the map, which was then not at the mass."""
    return bool(abs((x > 2).sum(axis=0) - (x < -2).sum(axis=0)).max() > 0.75 * len(x) + 8)


def sources(is_stuck: Array) -> Array:
    """For each chain, the one from whose position it goes on: itself, unless it is stuck."""
    index, healthy = np.arange(len(is_stuck)), np.flatnonzero(~is_stuck)
    return np.where(is_stuck, healthy[index % len(healthy)], index) if len(healthy) else index


def _sums(chains: Array, rows: Array, num_chains: int) -> Array:
    places = chains, np.arange(len(chains))
    return csr_array((np.ones(len(chains), rows.dtype), places), (num_chains, len(chains))) @ rows
