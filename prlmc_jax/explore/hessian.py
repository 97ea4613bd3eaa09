"""Fit an affine map to the Hessian, which is taken as differences of gradients."""

import numpy as np

from prlmc_jax.explore.probe import Probe
from prlmc_jax.model.point import Point, rounding
from prlmc_jax.runtime import linalg
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.runtime.linalg import dot
from prlmc_jax.transport import affine as affines
from prlmc_jax.transport.affine import LOW_RANK, MOST_GROWTH, Affine

_PROBE = 0.25  # The step of a difference, in sds: long enough to beat rounding and kinks.
_WALL = 100.0  # The curvature assumed along a probe that finds no finite density.


def measured(
    probe: Probe, affine: Affine, point: Point, slope: Array
) -> tuple[Affine, Array, bool]:
    """Fit the map to the curvature at its center. The outer product of `slope` is added to that.

    Also returns the factors by which it grew, and whether they follow from gradients alone.
    """
    size, dtype = len(affine.center), affine.center.dtype

    def curvature(affine: Affine, rows: Array) -> tuple[Array, Array, bool]:
        probes = probe(affine.position(_PROBE * rows))
        products = affine.gradient(probes.gradient - point.gradient) / _PROBE
        products += np.outer(dot(rows, affine.gradient(slope)), affine.gradient(slope))
        # A probe that has left a spike may find a gentle slope, and only its value tells.
        turn = _PROBE * (rows * products).sum(axis=1)
        rise = probes.value - point.value - _PROBE * dot(rows, affine.gradient(point.gradient))
        hidden = np.maximum(rise - _PROBE * np.abs(turn) - 1 - rounding(point.value), 0)
        products += (2 * hidden / _PROBE**2 / (rows * rows).sum(axis=1))[:, None] * rows
        finite = (np.isfinite(probes.value) & np.isfinite(products).all(axis=1))[:, None]
        return (
            np.where(finite, np.clip(products, -1e30, 1e30), _WALL * rows),
            finite,
            not (hidden > 0).any(),
        )

    if affine.is_dense:
        # Spare room in the batch probes the axes from the other side too.
        row = np.arange(probe.rounds_for(size) * probe.width)
        sides = (1 - 2 * (row // size % 2)).astype(dtype)
        axes = sides[:, None] * ((row % size)[:, None] == np.arange(size)).astype(dtype)
        products, finite, is_plain = curvature(affine, axes)
        weights = axes * np.maximum(finite.astype(dtype), 1e-6)
        factor = hessian_factor(dot((weights / np.abs(weights).sum(axis=0)).T, products))
        return affines.dense_times(affine, factor), np.linalg.norm(factor, axis=0), is_plain

    signs = np.sign(probe.uniform(max(probe.width // 2, LOW_RANK), affine.center))
    products, _, is_plain = curvature(affine, signs)
    scaled = affines.rescaled(affine, signs, products, 1e-3)
    # One step of block Lanczos: the Hessian's image of the basis points to stiffer directions.
    known, *_ = curvature(scaled, scaled.basis.T)
    columns = affines.subspace(scaled, known)
    added, *_ = curvature(scaled, columns.T[len(known) :])
    factor = hessian_factor(dot(np.concatenate([known, added]), columns))
    widths = np.concatenate([scaled.scale / affine.scale, np.linalg.norm(factor, axis=0)])
    # Little curvature here only shows that the diagonal is still too narrow.
    return affines.low_rank_times(scaled, columns, factor, widest=1), widths, is_plain


def num_rounds(affine: Affine, probe: Probe) -> int:
    if affine.is_dense:
        return probe.rounds_for(len(affine.center))
    return 3 * probe.rounds_for(LOW_RANK)


def hessian_factor(hessian: Array) -> Array:
    """A matrix F with Fᵀ |H| F = I, for a Hessian that may be singular or indefinite.

    Each row is a difference of gradients. Across a kink they are far from symmetric, and to average
    them with the columns would lend curvature to a direction in which no gradient changes. The
    map could then never widen there. So |H| is (Hᵀ H)^½, as in a fit to samples.
    """
    least = MOST_GROWTH**-2
    balance = np.maximum(np.abs(np.diag(hessian)), least) ** -0.5
    axes, curvature = linalg.left_svd(balance[:, None] * hessian.T * balance)
    columns = balance[:, None] * axes
    floor = least * np.sum(columns**2, axis=0)
    return columns / np.sqrt(np.maximum(curvature, floor))
