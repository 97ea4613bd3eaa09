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

_NUM_POINTS, _NUM_HYBRIDS = 48, 16
_MOST_DOUBLINGS = 4
_PLAUSIBLE = 25.0  # nats above the best mode, and one more for each coordinate
_EVENLY_SPREAD = 8  # In up to so many coordinates a lattice leaves smaller gaps than chance does.


def swept(probe: Probe, optima: Sequence[Optimum], best: Optimum) -> tuple[Point, Optimum | None]:
    """The points that no optimum explains, the lowest first; and a slab, if one shows.

    They begin in a box around the origin, where models put their parameters, unless the best mode
    is outside it. Those where the density is still plausible then move twice as far out. It may
    take very long to evaluate elsewhere, as an ODE's does.
    """
    center, scale, _, _ = best.affine
    middle = np.where(abs(center) > SCATTER, center, 0)
    offsets = SCATTER * scale.clip(min=1) * _spread(probe, center)
    found = [probe(np.vstack([middle + offsets, _hybrids(probe, optima, best)]))]
    last = box = found[0].at(np.s_[:_NUM_POINTS])
    for doubling in range(_MOST_DOUBLINGS):
        is_plausible = last.value < best.value + _PLAUSIBLE + len(center)
        # A density that is just what its Gaussians say holds no terrors at the next doubling.
        is_plausible |= basins.are_explained(optima, last) & (doubling < 2)
        if not is_plausible.any():
            break
        offsets = 2 * offsets[is_plausible]
        found.append(last := probe(middle + offsets))
    points = Point.joined(found)
    news = points.at(points.is_finite() & ~basins.are_explained(optima, points))
    return news.at(news.value.argsort()), _slab(best, box, basins.are_explained(optima, box))


def descents(best: Optimum, points: Point) -> Descents:
    """Their first move is Polyak's, which would end on a mode of the best one's height and shape."""
    steepness = (best.affine.gradient(points.gradient) ** 2).sum(axis=1)
    lengths = 2 * (points.value - best.value).clip(min=0) / steepness.clip(min=1)
    move = np.nan_to_num(-lengths[:, None] * best.affine.metric(points.gradient))
    return Descents.starting(points.position)._replace(point=points, move=move)


def _spread(probe: Probe, like: Array) -> Array:
    """Rows in ±1. The lattice has multiples of the powers of 1/φ, where φ^(p + 1) = φ + 1."""
    if len(like) > _EVENLY_SPREAD:
        return probe.uniform(_NUM_POINTS, like)
    root = np.roots([1, *[0] * (len(like) - 1), -1, -1]).real.max()
    lattice = 2 * np.outer(np.arange(_NUM_POINTS), root ** -np.arange(1, len(like) + 1))
    return ((lattice + probe.uniform(1, like)) % 2 - 1).astype(like.dtype)


def _hybrids(probe: Probe, optima: Sequence[Optimum], best: Optimum) -> Array:
    """The best mode with some coordinates from another, or at zero.

    Where each parameter has modes of its own, or a spike at zero, that is one more mode.
    """
    center = best.affine.center
    donors = np.array([0 * center if each is best else each.peak()[0] for each in optima])
    chances = np.linspace(-1, 1, _NUM_HYBRIDS + 1)[1:, None]
    is_crossed = probe.uniform(_NUM_HYBRIDS, center) <= chances
    return np.where(is_crossed, probe.rng.choice(donors, _NUM_HYBRIDS), center)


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
