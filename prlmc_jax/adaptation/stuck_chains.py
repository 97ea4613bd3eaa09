"""Which chains the history shows to be lost, far from the mass or in a mode that has none."""

import numpy as np

from prlmc_jax.engine.history import Owners
from prlmc_jax.model.batching import Point
from prlmc_jax.model.potential import rounding
from prlmc_jax.runtime.anywhere import Array, namespace
from prlmc_jax.runtime.linalg import dot


def lost(owners: Owners, points: Point, weights: Array, is_flung: Array, is_mixed: Array) -> Array:
    """Which chains stayed so far below the best, in density and in mass, that they do not count.

    The history's points are in the frame. Large gradients mean a small
    volume. A chain that `is_flung` has left no points. While the chains are `is_mixed` among
    several modes, no other is lost.
    """
    xp, counts = namespace(points, weights), owners.by_chain("sum", weights)
    usual = owners.by_chain("sum", weights * points.value) / xp.maximum(counts, 1)
    lowest = owners.by_chain("min", xp.where(weights > 0, points.value, np.inf))
    shares = weights / owners.by_point(xp.maximum(counts, 1))
    steepness = owners.by_chain("sum", shares[:, None] * points.gradient**2)
    volume = -xp.log(steepness + 0.01).sum(axis=1) / 2  # A plateau must not seem boundless.
    best = xp.argmax(xp.where(counts > 0, volume - usual, -np.inf))
    # On a Gaussian, the log densities of two chains differ by about the root of the size.
    margin = 8 + 4 * steepness.shape[1] ** 0.5 + rounding(usual[best])
    is_low = lowest - usual[best] > margin + xp.maximum(volume - volume[best], 0)
    return (is_low & (counts > 0) & ~is_mixed) | is_flung


def have_all_left(x: Array, weights: Array) -> Array:
    """Whether most points are far out on one side of the frame, which was then not at the mass."""
    sides = (x > 2).astype(weights.dtype) - (x < -2).astype(weights.dtype)
    return abs(dot(weights, sides)).max() > 0.75 * weights.sum() + 8


def sources(is_lost: Array) -> Array:
    """For each chain, the one from whose position it goes on: itself, unless it is lost."""
    xp = namespace(is_lost)
    index, healthy = xp.arange(len(is_lost)), xp.argsort(is_lost, stable=True)
    return xp.where(is_lost, healthy[index % (~is_lost).sum()], index).astype(np.int32)
