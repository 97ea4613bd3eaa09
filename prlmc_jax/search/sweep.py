"""Sweep far and wide for points at which the density is not what the known modes would make it."""

import math

import numpy as np

from prlmc_jax.model.batching import Point
from prlmc_jax.runtime.anywhere import Array, constant, namespace, select
from prlmc_jax.search.laplace import Site
from prlmc_jax.search.lbfgs import Lanes
from prlmc_jax.search.sites import SPIKE, Sites

POINTS_A_SCOUT = 4

# For seven of every eight points, their box's half-width. The eighth is a hybrid of two modes.
_HALF_WIDTHS = 2, 2, 2, 2, 8, 8, 32
_EVENLY_SPREAD = 8  # In up to so many coordinates a lattice leaves smaller gaps than chance does.
_GOLDEN = (5**0.5 - 1) / 2


def points(sites: Sites, best: Site, noise: Array, number: Array) -> Array:
    """The positions of this sweep, from as many rows of `noise` in ±1.

    The boxes lie around the origin, where models put their parameters, unless the best mode is
    outside the smallest. A hybrid takes each coordinate from that mode or from another, or is zero
    there: where each parameter has modes of its own, or a spike at zero, that is one more mode.
    """
    xp, (count, size), (center, scale, _, _) = namespace(sites, noise), noise.shape, best.frame
    units = _lattice(count, size, noise.dtype) if size <= _EVENLY_SPREAD else noise
    units = (units + noise[number] + 3) % 2 - 1
    kinds = np.arange(count) * (len(_HALF_WIDTHS) + 1) // count
    half_widths = constant([*_HALF_WIDTHS, 0], noise.dtype)[kinds, None] * scale.clip(min=1)
    half_widths *= 2 ** (number.astype(noise.dtype) * _GOLDEN % 1)  # Each sweep has its own.
    boxed = xp.where(abs(center) > _HALF_WIDTHS[0], center, 0) + half_widths * units

    is_hybrid = kinds == len(_HALF_WIDTHS)
    rows = (np.arange(count, dtype=np.int32) + number) % sites.length
    is_other = (sites.masses[rows] > -np.inf) & (sites.masses[rows] != best.mass)
    chances = constant(2 * np.cumsum(is_hybrid) / max(is_hybrid.sum(), 1) - 1, noise.dtype)
    is_crossed = xp.roll(noise, number, axis=1) <= chances[:, None]
    hybrids = xp.where(is_crossed, sites.peaks[rows] * is_other[:, None], center)
    return select(constant(is_hybrid), hybrids, boxed)


def scouts(best: Site, found: Point, is_explained: Array) -> tuple[Lanes, Array]:
    """Scouts at the lowest points that no mode explains, and whether each has found such a one.

    Their first move is Polyak's, which would end on a mode of the best one's height and shape.
    """
    xp, is_news = namespace(found), found.is_finite() & ~is_explained
    count = len(found.value) // POINTS_A_SCOUT
    lowest = xp.argsort(xp.where(is_news, found.value, np.inf), stable=True)[:count]
    point, is_news = found.at(lowest), is_news[lowest]
    point = select(is_news, point, Point(best.frame.center[None], best.value, best.gradient[None]))
    steepness = (best.frame.gradient(point.gradient) ** 2).sum(axis=1)
    lengths = 2 * (point.value - best.value).clip(min=0) / steepness.clip(min=1)
    move = xp.nan_to_num(-lengths[:, None] * best.frame.metric(point.gradient))
    return Lanes.starting(point.position)._replace(point=point, move=move), is_news


def slab(best: Site, found: Point, is_explained: Array) -> Site:
    """A far wider Gaussian around the best mode, if the smallest box shows one; else no mass.

    No descent would find it, for it has no peak of its own.
    """
    xp, count = (
        namespace(found),
        len(found.value) * _HALF_WIDTHS.count(2) // (len(_HALF_WIDTHS) + 1),
    )
    near, frame = found.at(np.s_[:count]), best.frame
    x, gradient = frame.coordinates(near.position), frame.gradient(near.gradient)
    virial, squares = (x * gradient).sum(axis=1), (x * x).sum(axis=1)
    alignment = virial / xp.sqrt(squares * (gradient * gradient).sum(axis=1))
    widening = xp.sqrt(squares / virial)
    gain = best.value - near.value + virial / 2 + x.shape[1] * xp.log(widening)
    signs = xp.nan_to_num(xp.stack([alignment * ~is_explained[:count], widening, gain]))
    alignment, widening, gain = xp.sort(signs, axis=1)[:, count // 2]
    is_slab = (alignment > math.cos(0.3)) & (widening > SPIKE)
    return best._replace(
        frame=frame._replace(scale=frame.scale * widening.clip(min=1)),
        gradient=0 * best.gradient,
        mass=xp.where(is_slab, best.mass + gain, -np.inf),
    )


def _lattice(count: int, size: int, dtype: np.dtype) -> Array:
    """Points in (0, 2), any stretch of which is evenly spread: multiples of the powers of 1/φ.

    φ is the root of x^(size + 1) = x + 1, which for one coordinate is the golden ratio.
    """
    root = np.roots([1, *[0] * (size - 1), -1, -1]).real.max()
    return constant(2 * (np.outer(np.arange(count), root ** -np.arange(1, size + 1)) % 1), dtype)
