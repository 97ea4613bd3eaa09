"""The table of places that the search has climbed to, and the modes that it amounts to."""

import math
from typing import NamedTuple

import jax
import numpy as np

from prlmc_jax.model.batching import Point
from prlmc_jax.runtime.anywhere import (
    FALSE,
    Array,
    constant,
    for_each,
    integer,
    namespace,
    set_row,
    with_row,
)
from prlmc_jax.search.laplace import Site
from prlmc_jax.transport.frame import Frame
from prlmc_jax.transport.mixture import MOST_MODES, Mixture

MOST_SITES = 2 * MOST_MODES
NEGLIGIBLE = 1e-3  # A mode with less weight would hardly show in a run's draws, and is left out.
NOTICEABLE = 0.01  # The user is warned if the modes that are left out have this much together.
SPIKE = 5.0  # times narrower than its surroundings, so that chains seldom find their way out
_JOINED = 3.0  # standard deviations, within which two peaks have no barrier to speak of


class Modes(NamedTuple):
    """The modes that the search found, heaviest first. Unused rows have no weight."""

    positions: Array  # (MOST_MODES, p). A spike and the slab around it have the same.
    values: Array  # (MOST_MODES,): the potential there
    weights: Array  # (MOST_MODES,), by Laplace's approximation
    missing: Array  # the weight of those that found no room, or 1 if there was no end to them
    num_labels: Array  # of the mixture's components, if each mode recurs with these reordered
    is_ridge: Array  # whether the heaviest is one point of many with the same density

    @classmethod
    def unknown(cls, like: Array) -> "Modes":
        positions = namespace(like).zeros((MOST_MODES, len(like)), like.dtype)
        zeros = positions[:, 0]
        return cls(positions, zeros, zeros, constant(0, like.dtype), integer(1), FALSE)


class Sites(NamedTuple):
    """Arrays lead with `MOST_SITES`. Each row has a frame, and its peak by Newton's method."""

    frames: Frame
    values: Array  # at the frame's center
    peaks: Array
    depths: Array  # the potential at the peak
    masses: Array  # their logarithms, or -inf for a row that adds no mode to the others
    are_sure: Array  # of their frames
    length: Array

    @classmethod
    def empty(cls, site: Site) -> "Sites":
        xp = namespace(site)
        frames = jax.tree.map(lambda x: xp.zeros((MOST_SITES, *x.shape), x.dtype), site.frame)
        values, depths, masses = (
            xp.full(MOST_SITES, x) for x in (site.value, site.value, site.mass)
        )
        return cls(
            frames,
            values,
            xp.zeros_like(frames.center),
            depths,
            masses,
            xp.zeros(MOST_SITES, bool),
            integer(0),
        )

    def plus(self, site: Site, mass: Array) -> "Sites":
        """With one more row. On the host this table is used up, since its frames may be large."""
        row = site.frame, site.value, *site.peak(), mass, site.is_sure
        tables = jax.tree.map(lambda table, new: set_row(table, self.length, new), self[:-1], row)
        return Sites._make([*tables, self.length + 1])

    def holding(self, site: Site) -> Array:
        """Which rows are this site already. A spike is near its slab, but is a mode of its own."""
        xp, frame = namespace(self, site), site.frame

        def with_row_distance(index: Array, distances: Array) -> Array:
            distance = abs(self.frame(index).coordinates(frame.center)).max()
            return with_row(distances, index, xp.fmin(distances[index], distance))

        distances = abs(frame.coordinates(self.frames.center)).max(axis=1)
        distances = for_each(MOST_SITES, self.length, with_row_distance, distances)
        ratios = xp.log(self.frames.scale / frame.scale)
        is_spike = abs(ratios).max(axis=1) > math.log(SPIKE)
        is_spike &= xp.where(ratios.sum(axis=1) > 0, site.is_sure, self.are_sure)
        return (distances < _JOINED) & ~is_spike & (self.masses > -np.inf)

    def frame(self, index: Array) -> Frame:
        return Frame(*(namespace(self, index).asarray(part)[index] for part in self.frames))

    def weights(self) -> Array:
        xp = namespace(self)
        weights = xp.nan_to_num(xp.exp(self.masses - self.masses.max()))
        return weights / xp.maximum(weights.sum(), 1)

    def num_modes(self) -> Array:
        return (self.weights() >= NEGLIGIBLE).sum(dtype=np.int32)

    def compared(self, points: Point) -> tuple[Array, Array]:
        """For each point, the nearest row, and whether any row's Gaussian explains the density."""
        xp = namespace(self, points)

        def with_site(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            (nearest, least, is_explained), frame = carry, self.frame(index)
            x = frame.shrunk(points.position - self.peaks[index])
            squares = (x * x).sum(axis=1)
            force = ((frame.gradient(points.gradient) - x) ** 2).sum(axis=1)
            rise = points.value - self.depths[index] - squares / 2
            # Both may be off by two standard deviations' worth, and far out by a hundredth.
            is_explained |= xp.maximum(force, 2 * abs(rise)) < 4 + squares / 100
            return xp.where(squares < least, index, nearest), xp.fmin(squares, least), is_explained

        zero = xp.zeros(len(points.value), np.int32)
        first: tuple[Array, ...] = zero, xp.full_like(points.value, np.inf), zero > 0
        nearest, _, is_explained = for_each(MOST_SITES, self.length, with_site, first)
        return nearest, is_explained

    def held(self, is_crowded: Array) -> tuple[Modes, Mixture | None]:
        """The heaviest modes. If they leave out half the mass, the mixture holds just the first."""
        xp, weights = namespace(self), self.weights()
        order = xp.argsort(-weights, stable=True)[:MOST_MODES]
        is_mode = weights[order] >= NEGLIGIBLE
        missing = xp.where(is_crowded, 1, 1 - weights[order].sum()) * is_mode[0]
        rows = xp.where(is_mode, order, order[0])
        values, shares = (xp.where(is_mode, part[rows], 0) for part in (self.values, weights))
        modes = Modes(
            self.frames.center[rows], values, shares, missing.clip(min=0), integer(1), FALSE
        )
        is_held = is_mode & ((missing < 0.5) | (np.arange(MOST_MODES) == 0))
        if xp is np and not is_held[1]:
            return modes, None
        return modes, Mixture.of(self.frame(rows), xp.where(is_held, self.masses[rows], -np.inf))
