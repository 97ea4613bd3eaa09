"""Modes of equal height that are no news: relabellings of a mixture, and points on one ridge."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from prlmc_jax.explore.laplace import Optimum
from prlmc_jax.explore.lbfgs import Descents
from prlmc_jax.explore.probe import Probe
from prlmc_jax.model.point import rounding
from prlmc_jax.runtime.arrays import Array

_TIE = 0.05  # nats between two peaks, which a climb's last Newton step finds more closely
_SAME = 0.25  # standard deviations within which a coordinate has one value
_APART = 6.0  # and beyond which chains do not wander from one labelling into the next
_NUM_TRIED = 4  # draws on which a relabelling is tried
_RIDGE_STEPS = 24
_BLOCK = 12  # coordinates that have all moved by as many places, which is no chance


def ties(values: Array, depth: Array) -> Array:
    return abs(values - depth) < _TIE + rounding(depth)


def relabellings(probe: Probe, best: Optimum, positions: Array, values: Array) -> dict[int, Array]:
    """The peaks that are the best one relabelled, each with the source of every coordinate.

    Half of the coordinates that differ must have taken each other's values, and draws that are
    reordered so must keep their density. The rest may be the components' weights, whose transform
    need not treat them alike. They have no source, and stay at the peaks. A mirror image is none.
    """
    peak, depth = best.peak()
    tolerance = _SAME * best.affine.scale
    differs = abs(positions - peak) > 2 * tolerance
    sources = np.where(differs, _sources(peak, tolerance, positions), np.arange(len(peak)))
    for row in np.flatnonzero(ties(values, depth)):
        sources[row] = _by_blocks(peak, tolerance, positions[row], sources[row])
    kinds = True, sources >= 0, abs(positions + peak) < tolerance
    changed, swapped, mirrored = ((differs & kind).sum(axis=1) for kind in kinds)
    # Among many coordinates, the negative of each may equal some other by chance.
    is_reordered = (abs(np.sort(positions) - np.sort(peak)) < tolerance.min() / 2).all(axis=1)
    is_swap = (2 * swapped >= changed.clip(min=4)) & ((mirrored < changed) | is_reordered)
    is_far = abs(best.affine.coordinates(positions)).max(axis=1) > _APART
    if not len(rows := np.flatnonzero(ties(values, depth) & is_far & is_swap)):
        return {}

    moves, pairs = best.affine.displacement(probe.uniform(_NUM_TRIED, peak)), []
    for row in rows:
        is_moved = np.isin(np.arange(len(peak)), sources[row][sources[row] != np.arange(len(peak))])
        drawn = peak + moves * is_moved
        pairs += [drawn, np.where(sources[row] >= 0, drawn[:, sources[row]], positions[row])]
    before, after = probe(np.vstack(pairs)).value.reshape(len(rows), 2, -1).swapaxes(0, 1)
    # Coordinates with no source are only near their peak, which shows in a draw's density.
    is_rough = (sources[rows] < 0).any(axis=1, keepdims=True)
    slack = np.where(is_rough, 5 * _TIE + abs(before - depth) / 50, _TIE / 5)
    holds = (abs(after - before) < slack + rounding(depth)).all(axis=1)
    return {row: sources[row] for row in rows[holds]}


def num_labels(sources: Sequence[Array]) -> int:
    """How many components these reorder: the most coordinates that pass values around."""
    if not sources:
        return 1
    table, own = np.array(sources), np.arange(len(sources[0]))
    table = np.where((table >= 0).all(axis=0), table, own)
    links = np.ones(table.size), (np.tile(own, len(table)), table.ravel())
    groups = connected_components(scipy.sparse.coo_array(links, (len(own),) * 2))[1]
    return int(np.bincount(groups).max())


def is_ridge(probe: Probe, best: Optimum) -> bool:
    """Whether descents that begin within two standard deviations of a peak fail to return to it."""
    (peak, depth), metric = best.peak(), best.affine.metric
    descents = Descents.first(probe(best.affine.position(2 * probe.uniform(16, peak))), metric)
    for _ in range(_RIDGE_STEPS):
        descents = descents.tell(probe(np.concatenate(descents.trials(4))), metric)
        away = np.linalg.norm(best.affine.shrunk(descents.point.position - peak), axis=1)
        if (descents.has_arrived | (away < _SAME)).all():
            break
    is_aside = ties(descents.point.value, depth) & (away > _SAME) & (away < _APART - 1)
    return bool(4 * is_aside.sum() > len(away))


def _sources(peak: Array, tolerance: Array, positions: Array) -> Array:
    """For each number, the coordinate in which the best peak has it, or -1 if there is none."""
    order = np.argsort(peak)
    nearest = order[np.searchsorted((peak[order[1:]] + peak[order[:-1]]) / 2, positions)]
    return np.where(abs(positions - peak[nearest]) < tolerance[nearest], nearest, -1)


def _by_blocks(peak: Array, tolerance: Array, position: Array, sources: Array) -> Array:
    """Better sources for large components, in which many numbers are near each other by chance.

    Such a component moves whole, so the true sources agree on how far it has moved.
    """
    own = np.arange(len(peak))
    shifts, votes = np.unique(
        (sources - own)[(sources >= 0) & (sources != own)], return_counts=True
    )
    if not len(common := shifts[votes >= max(_BLOCK, votes.max(initial=0) / 4)]):
        return sources
    tried = (own + np.append(common, 0)[:, None]) % len(peak)
    misses = abs(position - peak[tried]) / tolerance[tried]
    return np.where(misses.min(axis=0) < 1, tried[misses.argmin(axis=0), own], -1)
