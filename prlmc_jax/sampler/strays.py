"""What the history shows of modes: which are joined, and which chains are lost in a poor one."""

import numpy as np

from prlmc_jax.geometry.linalg import dot
from prlmc_jax.geometry.search import NEGLIGIBLE, Modes
from prlmc_jax.model.anywhere import Array, namespace
from prlmc_jax.model.batching import Point
from prlmc_jax.model.potential import rounding
from prlmc_jax.sampler.tuning import Tuning


def merged(modes: Modes, tuning: Tuning, x: Array, values: Array, weights: Array) -> Modes:
    """The modes, where those that chains go to and from count as part of the heaviest.

    `x` is in the frame, and `values` are the model's. Both lead with (row, chain, slot).
    """
    xp, size = namespace(modes, x), x.shape[-1]
    nearest = _nearest(modes, tuning, x)
    # A Gaussian's draws lie about p/2 above its mode. A point may be near a spike and not in it.
    is_inside = (values < modes.values[nearest] + size + 3) & (weights > 0)
    index = xp.arange(len(modes.weights))
    visits = ((nearest[..., None] == index) & is_inside[..., None]).any(axis=(0, 2))
    is_joined = 8 * (visits & visits[:, :1]).sum(axis=0) >= len(visits)
    moved = modes.weights * is_joined
    return modes._replace(
        weights=modes.weights - moved + moved.sum() * (index == 0)
    ).heaviest_first()


def are_apart(modes: Modes, tuning: Tuning, positions: Array) -> Array:
    """Whether the chains are in separated modes, so that no one bend can suit them all."""
    nearest = _nearest(modes, tuning, tuning.frame.coordinates(tuning.bend.coordinates(positions)))
    return (nearest != nearest[0]).any() & (modes.weights[1] >= NEGLIGIBLE)


def lost(modes: Modes, points: Point, weights: Array, is_flung: Array) -> Array:
    """Which chains stayed so far below the best, in density and in mass, that they do not count.

    The points are in the frame, and lead with (row, chain, slot). Large gradients mean a small
    volume. A chain that `is_flung` has left no points. Among modes that are known to be
    comparable, no other chain is lost.
    """
    xp, axes = namespace(points, weights), (0, 2)
    counts = weights.sum(axis=axes)
    shares = weights / xp.maximum(counts, 1)[:, None]
    usual = (shares * points.value).sum(axis=axes)
    lowest = xp.where(weights > 0, points.value, np.inf).min(axis=axes)
    steepness = (shares[..., None] * points.gradient**2).sum(axis=axes)
    volume = -xp.log(steepness + 0.01).sum(axis=1) / 2  # A plateau must not seem boundless.
    best = xp.argmax(xp.where(counts > 0, volume - usual, -np.inf))
    # On a Gaussian, the log densities of two chains differ by about the root of the size.
    margin = 8 + 4 * steepness.shape[1] ** 0.5 + rounding(usual[best])
    is_low = lowest - usual[best] > margin + xp.maximum(volume - volume[best], 0)
    return (is_low & (counts > 0) & (modes.weights[1] < NEGLIGIBLE)) | is_flung


def have_all_left(x: Array, weights: Array) -> Array:
    """Whether most points are far out on one side of the frame, which was then not at the mass."""
    sides = (x > 2).astype(weights.dtype) - (x < -2).astype(weights.dtype)
    return abs((weights[..., None] * sides).sum(axis=(0, 1, 2))).max() > 0.75 * weights.sum() + 8


def sources(is_lost: Array) -> Array:
    """For each chain, the one from whose position it goes on: itself, unless it is lost."""
    xp = namespace(is_lost)
    index, healthy = xp.arange(len(is_lost)), xp.argsort(is_lost, stable=True)
    return xp.where(is_lost, healthy[index % (~is_lost).sum()], index).astype(np.int32)


def _nearest(modes: Modes, tuning: Tuning, x: Array) -> Array:
    xp = namespace(modes, x)
    centers = tuning.frame.coordinates(tuning.bend.coordinates(modes.positions))
    distances = (centers**2).sum(axis=1) - 2 * dot(x, centers.T)
    return xp.argmin(xp.where(modes.weights > 0, distances, np.inf), axis=-1)
