"""Sweep for points at which the density is not what the known modes would make it."""

import math
from collections.abc import Sequence

import numpy as np

from prlmc_jax.explore import basins
from prlmc_jax.explore.laplace import Optimum
from prlmc_jax.explore.lbfgs import Descents
from prlmc_jax.explore.probe import Probe
from prlmc_jax.model.point import Point
from prlmc_jax.runtime.arrays import Array

SCATTER = 2.0
"""The range of Stan's and NumPyro's starts."""

_NUM_POINTS, _NUM_CROSSED = 64, 16
_WIDENING, _MOST_WIDENINGS = 2.2, 3
_PLAUSIBLE = 25.0  # nats above the best mode, and one more for each coordinate
_HELD_STEPS = 2
_FEW = 8  # In up to so many coordinates a lattice leaves smaller gaps than chance does.


def swept(probe: Probe, optima: Sequence[Optimum], best: Optimum) -> tuple[Point, Optimum | None]:
    """The points that no optimum explains, the lowest first; and a slab, if one shows.

    They begin in a box around the origin, where models put their parameters, unless the best mode
    is outside it. Those where the density is still plausible then move further out. It may take
    very long to evaluate elsewhere, as an ODE's does.
    """
    center, scale, _, _ = best.affine
    middle = np.where(abs(center) > SCATTER, center, 0)
    offsets = SCATTER * scale.clip(min=1) * _spread(probe, center)
    is_moved = subsets(probe, best, _NUM_POINTS) | (len(center) <= _FEW)
    last = probe(np.where(is_moved, middle + offsets, center))
    found, slab = [last], _slab(best, last, basins.are_explained(optima, last))
    for count in range(_MOST_WIDENINGS):
        is_plausible = last.value < best.value + _PLAUSIBLE + len(center)
        # A density that is just what its Gaussians say is harmless a little further out.
        is_plausible |= basins.are_explained(optima, last) & (count < 2)
        rows = np.flatnonzero(is_plausible)[: _NUM_POINTS - _NUM_CROSSED]
        if count and len(rows) < _FEW:
            break
        offsets, is_moved = _WIDENING * offsets[rows], is_moved[rows]
        further = np.where(is_moved, middle + offsets, center)
        found.append(probe(further if count else np.vstack([further, _crossed(probe, optima, best)])))
        last = found[-1].at(np.s_[: len(rows)])
    points = Point.joined(found)
    news = points.at(points.is_finite() & ~basins.are_explained(optima, points))
    return news.at(news.value.argsort()), slab


def subsets(probe: Probe, best: Optimum, count: int) -> Array:
    """For each of so many rows, which coordinates to move: from one to all of them.

    Modes mostly differ in a few parameters that bear on all the data, and that are therefore narrow.
    """
    _, scale, basis, stretch = best.affine
    precisions = abs(1 + basis**2 @ (stretch**-2.0 - 1)) / scale**2  # given the other coordinates
    ranks = (-precisions).argsort().argsort()
    keys = probe.rng.exponential(size=(count, len(scale))) * (2 + ranks) ** 1.5
    sizes = np.round(len(scale) ** np.linspace(0, 1, count) ** 3)
    return keys.argsort(axis=1).argsort(axis=1) < sizes[:, None]


def displaced(probe: Probe, best: Optimum, count: int) -> Descents:
    """Descents from the best mode with a few coordinates redrawn, negated or exchanged.

    Those are held for some steps, since the others still suit the best mode and would pull them back.
    """
    center, is_moved = best.affine.center, subsets(probe, best, count + count // 2)[:count]
    rows = np.where(is_moved, SCATTER * probe.uniform(count, center), center)
    rows[1::4] = np.where(is_moved[1::4], -center, center)
    for row, moved in zip(rows[3::4], is_moved[3::4], strict=True):
        row[moved] = np.roll(center[moved], 1)

    def metric(gradients: Array) -> Array:
        return best.affine.metric(gradients * ~is_moved) * ~is_moved

    points = probe(rows)
    descents = Descents.starting(points, np.nan_to_num(-metric(points.gradient)))
    for _ in range(_HELD_STEPS):
        found = probe(np.vstack(descents.trials(max(probe.width // count, 1))))
        descents = descents.tell(found, metric)
    return towards_modes(best, descents.point)


def towards_modes(best: Optimum, points: Point) -> Descents:
    """Their first move is Polyak's, which would end on a mode of the best one's height and shape."""
    steepness = (best.affine.gradient(points.gradient) ** 2).sum(axis=1)
    lengths = 2 * (points.value - best.value).clip(min=0.5) / steepness.clip(min=1)
    moves = np.nan_to_num(-lengths[:, None] * best.affine.metric(points.gradient))
    return Descents.starting(points, moves)


def _spread(probe: Probe, like: Array) -> Array:
    """Rows in ±1. The lattice has multiples of the powers of 1/φ, where φ^(p + 1) = φ + 1."""
    if len(like) > _FEW:
        return probe.uniform(_NUM_POINTS, like)
    root = np.roots([1, *[0] * (len(like) - 1), -1, -1]).real.max()
    lattice = 2 * np.outer(np.arange(_NUM_POINTS), root ** -np.arange(1, len(like) + 1))
    return ((lattice + probe.uniform(1, like)) % 2 - 1).astype(like.dtype)


def _crossed(probe: Probe, optima: Sequence[Optimum], best: Optimum) -> Array:
    """The best mode with some coordinates from another, or at zero.

    Where each parameter has modes of its own, or a spike at zero, that is one more mode.
    """
    center = best.affine.center
    donors = np.array([0 * center if each is best else each.peak()[0] for each in optima])
    chances = np.linspace(-1, 1, _NUM_CROSSED + 1)[1:, None]
    is_crossed = probe.uniform(_NUM_CROSSED, center) <= chances
    return np.where(is_crossed, probe.rng.choice(donors, _NUM_CROSSED), center)


def _slab(best: Optimum, box: Point, is_explained: Array) -> Optimum | None:
    """A far wider Gaussian around the best mode. No descent would find it, for it has no peak."""
    affine = best.affine
    x, gradient = affine.coordinates(box.position), affine.gradient(box.gradient)
    virial, squares = (x * gradient).sum(axis=1), (x * x).sum(axis=1)
    alignment = virial / np.sqrt(squares * (gradient * gradient).sum(axis=1))
    widening = np.sqrt(squares / virial)
    gain = best.value - box.value + virial / 2 + x.shape[1] * np.log(widening)
    signs = np.nan_to_num(np.stack([alignment * ~is_explained, widening, gain]))
    alignment, widening, gain = np.median(signs, axis=1)
    if alignment < math.cos(0.3) or widening < basins.SPIKE:
        return None
    wider = affine._replace(scale=affine.scale * widening)
    return best._replace(affine=wider, gradient=0 * best.gradient, mass=best.mass + float(gain))
