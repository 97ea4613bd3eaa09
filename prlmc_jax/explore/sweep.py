"""Sweep for points at which the density is not what the known modes would make it."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy.ndimage import median_filter

from prlmc_jax.explore import basins
from prlmc_jax.explore.laplace import Optimum
from prlmc_jax.explore.lbfgs import Descents
from prlmc_jax.explore.probe import Probe
from prlmc_jax.explore.starts import SCATTER
from prlmc_jax.model.point import Point
from prlmc_jax.runtime.arrays import Array, concatenated

_NUM_POINTS, _NUM_CROSSED = 64, 16
_WIDENING, _MOST_WIDENINGS = 2.2, 3
_PLAUSIBLE = 25.0  # nats above the best mode, and one more for each coordinate
_HELD_STEPS = 2
_NEARLY_LONE, _MOST_LINES, _NUM_SCANNED = 2, 2, 128
_NEIGHBOURS, _UNLIKE = 7, 6.0  # The second is in median deviations, so about four sds.
_FEW = 8  # In up to so many coordinates a lattice leaves smaller gaps than chance does.


def swept(probe: Probe, optima: Sequence[Optimum], best: Optimum) -> tuple[Point, Optimum | None]:
    """The points that no optimum explains, the lowest first; and a slab, if one shows.

    They begin in a box around the origin, where models put their parameters, unless the best mode
    is outside it. Those where the density is still plausible then move further out. It may take
    very long to evaluate elsewhere, as an ODE's does.
    """
    center, scale = best.affine.center, best.affine.scale
    middle = np.where(abs(center) > SCATTER, center, 0)
    offsets = SCATTER * scale.clip(min=1) * _spread(probe, center)
    is_moved = subsets(probe, best, _NUM_POINTS) | (len(center) <= _FEW)
    is_moved[::3] = True
    last = probe(np.where(is_moved, middle + offsets, center))
    found = [last]
    slab = _slab(best, last, basins.are_explained(optima, last)) if best.is_measured else None
    for count in range(_MOST_WIDENINGS):
        is_plausible = last.value < best.value + _PLAUSIBLE + len(center)
        # A density that is just what its Gaussians say is harmless a little further out.
        is_plausible |= basins.are_explained(optima, last) & (count < 2)
        rows = np.flatnonzero(is_plausible)[: _NUM_POINTS - _NUM_CROSSED]
        if count and len(rows) < _FEW:
            break
        offsets, is_moved = _WIDENING * offsets[rows], is_moved[rows]
        further = np.where(is_moved, middle + offsets, center)
        found.append(
            probe(further if count else np.vstack([further, _crossed(probe, optima, best)]))
        )
        last = found[-1].at(np.s_[: len(rows)])
    points = concatenated(found)
    news = points.at(points.is_finite() & ~basins.are_explained(optima, points))
    news = news.at(news.value.argsort())
    # Those that keep most of the best mode are the lowest, and must not crowd out the rest.
    is_fresh = (news.position != center).mean(axis=1) > 0.5
    ranks = np.where(is_fresh, is_fresh.cumsum(), (~is_fresh).cumsum())
    return news.at(ranks.argsort(stable=True)), slab


def scanned(probe: Probe, optima: Sequence[Optimum], best: Optimum, swept: Point) -> Point:
    """The unexplained dips on lines through the best mode, the lowest first.

    The lines are along coordinates, such as a frequency, in which the sweep has met a barrier. The
    basins there can be far too narrow for scattered points to hit.
    """
    center, moves = best.affine.center, swept.position - best.affine.center
    is_lone = np.count_nonzero(moves, axis=1, keepdims=True) <= _NEARLY_LONE
    barriers = (is_lone & (moves * swept.gradient < -1)).sum(axis=0)
    found = [swept.at(np.s_[:0])]
    for axis in np.argsort(-barriers)[: min(np.count_nonzero(barriers), _MOST_LINES)]:
        furthest = max(abs(each.affine.center[axis]) for each in optima)
        rows, reach = np.tile(center, (_NUM_SCANNED, 1)), SCATTER + min(furthest, SCATTER)
        places = (np.arange(_NUM_SCANNED) + probe.rng.random()) / _NUM_SCANNED
        rows[:, axis] = center[axis] * (abs(center[axis]) > SCATTER) + reach * (2 * places - 1)
        line = probe(rows)
        turns = np.flatnonzero((line.gradient[:-1, axis] < 0) & (line.gradient[1:, axis] > 0))
        found.append(line.at(turns + (line.value[turns + 1] < line.value[turns])))
    dips = concatenated(found)
    dips = dips.at(dips.is_finite() & (basins.nearest(optima, dips.position)[1] > basins.JOINED))
    return dips.at(dips.value.argsort())


def ranks(best: Optimum) -> Array:
    """The coordinates' places, from the likeliest to have another mode.

    Modes mostly differ in a few parameters that bear on all the data, and are therefore narrow,
    or in those that are unlike most others in width.
    """
    order = (-best.affine.precisions).argsort()
    logs = np.pad(np.log(best.affine.precisions[order]), _FEW, constant_values=(np.inf, -np.inf))
    rarity = np.minimum(logs[: -2 * _FEW] - logs[_FEW:-_FEW], logs[_FEW:-_FEW] - logs[2 * _FEW :])
    return np.minimum(np.arange(len(order)), 2 + (-rarity).argsort().argsort())[order.argsort()]


def subsets(probe: Probe, best: Optimum, count: int) -> Array:
    """For each of so many rows, which coordinates to move: from one to all of them."""
    places = ranks(best)
    keys = probe.rng.exponential(size=(count, len(places))) * (2 + places) ** 1.5
    sizes = np.round(len(places) ** np.linspace(0, 1, count) ** 3)
    return keys.argsort(axis=1).argsort(axis=1) < sizes[:, None]


def displaced(probe: Probe, best: Optimum, count: int) -> Descents:
    """Descents from the best mode with a few coordinates redrawn, negated or exchanged.

    Those are held for some steps, since the others still suit that mode and would pull them back.
    """
    center, is_moved = best.affine.center, subsets(probe, best, count + count // 2)[: count - 2]
    rows = np.where(is_moved, SCATTER * probe.uniform(count - 2, center), center)
    rows[1::4] = np.where(is_moved[1::4], -center, center)
    for row, moved in zip(rows[3::4], is_moved[3::4], strict=True):
        row[moved] = np.roll(center[moved], 1)
    # A reflection reverses the order of the coordinates, and keeps together those that are alike.
    rows, is_moved = (
        np.vstack([rows, -center, 2 * center.mean() - center]),
        np.pad(is_moved, [(0, 2), (0, 0)]),
    )

    def metric(gradients: Array) -> Array:
        return best.affine.metric(gradients * ~is_moved) * ~is_moved

    points = probe(rows)
    descents = Descents.starting(points, np.nan_to_num(-metric(points.gradient)))
    for _ in range(_HELD_STEPS):
        found = probe(np.concatenate(descents.trials(max(probe.width // count, 1))))
        descents = descents.tell(found, metric)
    return towards_modes(best, descents.point)


def evened(probe: Probe, optima: Sequence[Optimum], best: Optimum) -> list[Descents]:
    """Descents from rival optima, whose odd coordinates are first made like their neighbours.

    Where every group of a hierarchy has two basins, a descent leaves a few groups in the wrong one.
    Their effects lie side by side, or in two or three columns.
    """
    if len(optima) < 2 or len(best.gradient) < 4 * _NEIGHBOURS:
        return []
    rows = []
    for center, stride in itertools.product((x.affine.center for x in optima), (1, 2, 3)):
        footprint = np.arange((_NEIGHBOURS - 1) * stride + 1) % stride == 0
        usual = median_filter(center, footprint=footprint, mode="mirror")
        spread = median_filter(abs(center - usual), 3 * _NEIGHBOURS, mode="mirror")
        rows.append(np.where(abs(center - usual) > _UNLIKE * spread, usual, center))
    points = probe(np.array(rows))
    return [towards_modes(best, points.at(points.is_finite()))]


def towards_modes(best: Optimum, points: Point) -> Descents:
    """Their first move is Polyak's, which would end on a mode as high and as wide as the best."""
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
