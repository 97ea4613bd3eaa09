"""Which chains the history shows to be stuck, far from the mass or in a mode that has none."""

import numpy as np

from prlmc_jax.model.point import rounding
from prlmc_jax.runtime import linalg
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.sampler.history import History

_SMALLEST_GROUP = 0.1  # of the chains. Fewer may just be far out in a tail.
_APART = 3.0  # standard deviations of each group, so that the barrier is of 4.5 nats or more


def are_far_below(recent: History, num_chains: int) -> Array:
    """Which chains stayed so far below the best, in density and in mass, that they do not count.

    Large gradients mean a small volume.
    """
    (_, values, gradients), chains = recent.seen, recent.chains
    counts, lowest = np.bincount(chains, minlength=num_chains), np.full(num_chains, np.inf)
    np.minimum.at(lowest, chains, values)
    usual = np.bincount(chains, values, num_chains) / counts
    steepness = linalg.sums_by(chains, gradients**2, num_chains) / counts[:, None]
    volume = -np.log(steepness + 0.01).sum(axis=1) / 2  # A plateau must not seem boundless.
    best = np.where(counts > 0, volume - usual, -np.inf).argmax()
    # On a Gaussian, the log densities of two chains differ by about the root of the size.
    margin = 8 + 4 * gradients.shape[1] ** 0.5 + rounding(values.dtype.type(usual[best]))
    # A chain that is still near the peak has less energy than is its due, and small gradients.
    warmth = np.minimum(steepness, 1).sum(axis=1)
    excuse = np.maximum(volume - volume[best], 0) + np.maximum(warmth - warmth[best], 0)
    return (counts > 0) & (lowest - usual[best] > margin + excuse)


def have_all_left(x: Array) -> bool:
    """Whether most points are far out on one side of the map, which was then not at the mass."""
    return bool(abs((x > 2).sum(axis=0) - (x < -2).sum(axis=0)).max() > 0.75 * len(x) + 8)


def halves(recent: History, num_chains: int) -> Array | None:
    """If a wide gap along some parameter divides the chains, which points lie above it.

    Chains that begin on a saddle fall into both of its basins.
    """
    positions, counts = recent.model.position, np.bincount(recent.chains, minlength=num_chains)
    means = (linalg.sums_by(recent.chains, positions, num_chains) / counts[:, None])[counts > 0]
    fewest = max(int(_SMALLEST_GROUP * len(means)), 3)
    if len(means) < 2 * fewest:
        return None
    ordered = np.sort(means, axis=0)[fewest - 1 : len(means) - fewest + 1]
    gaps = np.nan_to_num(np.diff(ordered, axis=0) / positions.std(axis=0))
    place, axis = np.unravel_index(gaps.argmax(), gaps.shape)
    along, middle = positions[:, axis], ordered[place : place + 2, axis].mean()
    low, high = along[along < middle], along[along > middle]
    has_crossed = np.intersect1d(recent.chains[along < middle], recent.chains[along > middle]).size
    is_apart = high.mean() - low.mean() > _APART * (low.std() + high.std())
    return along > middle if is_apart and not has_crossed else None


def sources(is_stuck: Array) -> Array:
    """For each chain, the one from whose position it goes on: itself, unless it is stuck."""
    index, healthy = np.arange(len(is_stuck)), np.flatnonzero(~is_stuck)
    return np.where(is_stuck, healthy[index % len(healthy)], index) if len(healthy) else index
