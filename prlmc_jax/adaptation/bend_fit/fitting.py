"""Fit a bend to positions and their gradients, with no call of the model."""

import jax
import numpy as np

from prlmc_jax.adaptation.bend_fit import parents, polish
from prlmc_jax.model.batching import Point
from prlmc_jax.runtime.anywhere import TRUE, Array, select, typed_like
from prlmc_jax.transport import bend as bends
from prlmc_jax.transport.bend import Bend

LARGEST = 2**15  # coordinates; a fit would take gigabytes beyond


def num_points(size: int) -> int:
    """As many as a fit needs, or as keep its arrays small."""
    return min(max(4 * size, 256), 512, max(2**21 // size, 128))


def fit(points: Point, previous: Bend) -> Bend:
    """The bend that brings the points closest to a Gaussian. It starts from `previous`, if used.

    The points come chain by chain, in the order of their visits.
    """
    center, scale = points.position.mean(axis=0), points.position.std(axis=0) + 1e-30
    fresh = bends.straight(center)._replace(center=center, scale=scale, is_used=TRUE)
    start = select(previous.is_used, previous, fresh)
    triangular, t, gradient = jax.tree.map(_single, (start.triangular, *start.standardised(points)))
    triangular, warps = polish.polished(parents.grown(triangular, t, gradient), t, gradient)
    return typed_like(start, start._replace(triangular=triangular, warps=warps))


def _single(array: Array) -> Array:
    """A fit needs few digits, and takes a third of the time in single precision."""
    return array.astype(np.float32) if array.dtype == np.float64 else array
