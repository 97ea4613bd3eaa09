"""Modes of equal height that are no news: relabellings of a mixture, and points on one ridge."""

import numpy as np

from prlmc_jax.model.batching import Point
from prlmc_jax.model.potential import rounding
from prlmc_jax.runtime.anywhere import Array, namespace, repeat
from prlmc_jax.search.laplace import Site

_TIE = 0.05  # nats between two peaks, which a climb's last Newton step finds more closely
_SAME = 0.25  # standard deviations within which a coordinate has one value
_APART = 6.0  # and beyond which chains do not wander from one labelling into the next
_MOST_LABELS = 16


def ties(values: Array, depth: Array) -> Array:
    return abs(values - depth) < _TIE + rounding(depth)


def are_relabellings(site: Site, positions: Array, values: Array) -> Array:
    """Which of these peaks are the site with a mixture's components in another order.

    Half of the coordinates that differ must have taken each other's values. The rest may be the
    components' weights, whose transform need not treat them alike. A mere mirror image is none.
    """
    xp, (peak, depth) = namespace(site, positions), site.peak()
    tolerance = _SAME * site.frame.scale
    differs = abs(positions - peak) > 2 * tolerance
    kinds = True, _sources(site, positions) >= 0, abs(positions + peak) < tolerance
    changed, swapped, mirrored = ((differs & kind).sum(axis=1) for kind in kinds)
    # Among many coordinates, the negative of each may equal some other by chance.
    is_reordered = (abs(xp.sort(positions) - xp.sort(peak)) < tolerance.min() / 2).all(axis=1)
    is_swap = (2 * swapped >= changed.clip(min=4)) & ((mirrored < changed) | is_reordered)
    is_far = abs(site.frame.coordinates(positions)).max(axis=1) > _APART
    return ties(values, depth) & is_far & is_swap


def num_labels(site: Site, positions: Array, values: Array) -> Array:
    """How many components these peaks reorder: the most coordinates that pass values around."""
    xp, own = namespace(site, positions), np.arange(positions.shape[1], dtype=np.int32)
    sources = xp.where(
        are_relabellings(site, positions, values)[:, None], _sources(site, positions), own
    )
    sources = xp.where((sources >= 0).all(axis=0), sources, own)
    leaders = repeat(
        _MOST_LABELS, lambda old: xp.minimum(old, old[sources].min(0)), xp.asarray(own)
    )
    ordered = xp.sort(leaders)
    return (xp.searchsorted(ordered, ordered, "right") - xp.searchsorted(ordered, ordered)).max()


def is_ridge(site: Site, ends: Point) -> Array:
    """Whether descents that began within two standard deviations of a site fail to return to it."""
    xp, (peak, depth) = namespace(site, ends), site.peak()
    away = xp.linalg.norm(site.frame.shrunk(ends.position - peak), axis=1)
    return 4 * (ties(ends.value, depth) & (away > _SAME) & (away < _APART - 1)).sum() > len(away)


def _sources(site: Site, positions: Array) -> Array:
    """For each number, the coordinate in which the site's peak has it, or -1 if there is none."""
    xp, (peak, _) = namespace(site, positions), site.peak()
    order = xp.argsort(peak).astype(np.int32)
    nearest = order[xp.searchsorted((peak[order[1:]] + peak[order[:-1]]) / 2, positions)]
    return xp.where(abs(positions - peak[nearest]) < _SAME * site.frame.scale[nearest], nearest, -1)
