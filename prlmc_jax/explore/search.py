"""Search from many starts at once, and rank the modes that they find by mass.

Each start descends by L-BFGS until it is in the basin of a known optimum. One that arrives anywhere
else begins a climb, which measures a new optimum.
"""

import numpy as np

from prlmc_jax.explore import basins, laplace, sweep, symmetry
from prlmc_jax.explore.laplace import Optimum
from prlmc_jax.explore.lbfgs import Descents
from prlmc_jax.explore.probe import Probe
from prlmc_jax.model.point import Point
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.transport.affine import Affine
from prlmc_jax.transport.mixture import MOST_MODES

NEGLIGIBLE = 1e-3
"""A mode with less weight would hardly show in a run's draws, and is left out."""

_MOST_OPTIMA = 2 * MOST_MODES
_MOST_STEPS = 60  # what ODE and hidden Markov models need. A funnel has no end.
_MARGIN = 12  # nats, and one more for each coordinate, above which a peak has too little mass
# A descent is dropped if so many steps at its latest rate would not bring it within that margin.
_HORIZON, _RECENT = 40, 5
_SPARE_CLIMBS = 2  # that may find no mode
_PATIENCE, _MOST_SWEEPS = 3, 8  # Once there is a second peak, so many sweeps must find no new mode.


def num_descents(size: int, width: int) -> int:
    """Half of a round, as far as their memory allows."""
    return max(min(max(width // 2, 16), 64, 2**16 // size), 2)


class Search:
    """`optima` has all that are known, of which the first `num_given` were known before."""

    def __init__(self, probe: Probe, descents: Descents, given: list[Optimum]) -> None:
        self.optima, self.num_given, self.is_conclusive = list(given), len(given), True
        self._probe, self._descents, self._spare_climbs = probe, descents, _SPARE_CLIMBS
        self._relabellings: list[Array] = []
        self.is_ridge = False

    @property
    def best(self) -> Optimum:
        return max(self.optima, key=lambda optimum: optimum.mass)

    @property
    def num_labels(self) -> int:
        return 1 if self.is_ridge else symmetry.num_labels(self._relabellings)

    @property
    def is_crowded(self) -> bool:
        """Whether it ran out of room while it was still finding modes."""
        return len(self.optima) >= _MOST_OPTIMA and self.weights()[-4:].sum() > 10 * NEGLIGIBLE

    def weights(self) -> Array:
        masses = np.array([optimum.mass for optimum in self.optima])
        weights = np.nan_to_num(np.exp(masses - masses.max()), nan=1)
        return weights / weights.sum()

    def climb(self, point: Point, guess: Affine) -> None:
        """Climb from a point, and note the optimum if it is new."""
        found, self._descents = laplace.climb(self._probe, point, guess, self._descents)
        known = [each for each in self.optima if basins.is_same(each, found)]
        if not self.optima or (not self.num_given and not found.is_peak):
            # With no peak it may be the neck of a known mode, so it counts only if it is better.
            if not self.optima or found.lead(self.best) > 0.5:
                self.optima = [found]
                return
        elif not known and not self._are_relabellings(*(x[None] for x in found.peak())).any():
            self.optima.append(found)
            if found.lead(self.best) > np.log(NEGLIGIBLE):
                return
        self._spare_climbs -= 1

    def follow(self) -> None:
        """Follow the descents until it is known where each one leads."""
        values: list[Array] = []  # of those that are left, at each step
        for steps_left in reversed(range(_MOST_STEPS)):
            point, affine = self._descents.point, self.best.affine
            values = [*values[-_RECENT:], point.value]
            rate = (values[0] - point.value) / _RECENT if len(values) > _RECENT else np.inf
            has_prospect = self._is_low(point.value - _HORIZON * np.nan_to_num(rate))
            is_home = basins.nearest(self.optima, point.position)[1] < basins.JOINED
            is_home &= (point.value > self.best.value - 1) | bool(self.num_given)
            is_left = has_prospect & ~is_home & ~self._are_relabellings(*point[:2])
            has_ended = is_left & (self._descents.has_arrived | (steps_left < _SPARE_CLIMBS))
            is_left &= ~has_ended | self._is_low(point.value)
            lowest = np.where(has_ended & is_left, point.value, np.inf).argmin()
            if not is_left.any() or not self._may_climb():
                break
            if has_ended[lowest] and is_left[lowest]:
                is_left[lowest] = False
                self._descents = self._descents.at(is_left)
                self.climb(point.at(lowest), affine._replace(center=point.position[lowest]))
            else:
                self._descents = self._descents.at(is_left)
                is_left[is_left] = self._step()
            values = [each[is_left] for each in values]
            if not is_left.any():
                break
        self.is_conclusive &= not is_left.any() and self.best.is_peak

    def sweep(self) -> None:
        """Send out descents from further off, for as long as they find modes."""
        idle, slab = 0, None
        for _ in range(_MOST_SWEEPS):
            before, count = (self.weights() >= NEGLIGIBLE).sum(), self._num_descents()
            if not self._may_climb():
                break
            points, slab = sweep.swept(self._probe, self.optima, self.best)
            if len(points.value):
                self._descents = sweep.descents(self.best, points.at(np.s_[:count]))
                self.follow()
            idle = 0 if (self.weights() >= NEGLIGIBLE).sum() > before else idle + 1
            # Few copies of a mixture's mode may not show all its labels.
            is_rugged = len(self.optima) > 1 or 0 < 4 * len(self._relabellings) < count
            if idle >= (_PATIENCE if is_rugged else 1):
                break
        self.optima += [slab] if slab else []

    def merge_ridge(self) -> None:
        """If there are peaks of equal height, see whether they are one ridge."""
        best = self.best
        others = [x for x in self.optima if not symmetry.ties(x.peak()[1], best.peak()[1])]
        is_symmetric = self._relabellings or len(others) < len(self.optima) - 1
        if is_symmetric and best.is_peak and symmetry.is_ridge(self._probe, best):
            self.optima, self.is_ridge = [best, *others], True

    def _step(self) -> Array:
        """Move each descent, and drop those in a known basin. Returns which are left.

        The part of the round that they leave free tests the lowest of them for a barrier.
        """
        point, count = self._descents.point, len(self._descents.idle)
        room = self._probe.rounds_for(count + 2) * self._probe.width - count
        tested = self._probe.rng.permutation(np.flatnonzero(np.isfinite(point.value)))[: room // 2]
        homes = [self.optima[i] for i in basins.nearest(self.optima, point.position[tested])[0]]
        ways = map(basins.on_the_way, homes, point.position[tested])
        found = self._probe(np.vstack([self._descents.trial, *ways]))
        is_left = np.ones(count, bool)
        for number, (index, home) in enumerate(zip(tested, homes, strict=True)):
            thirds = found.at(np.s_[count + 2 * number : count + 2 * number + 2])
            # A descent that is ahead of a mere optimum goes on, since it may find more mass.
            is_ahead = point.value[index] < home.value - 1 and not self.num_given
            way = Point.joined([thirds, point.at([index])])
            is_left[index] = is_ahead or not basins.has_no_barrier(home, way)
        moved = self._descents.tell(found.at(np.s_[:count]), self.best.affine.metric)
        is_left &= np.isfinite(moved.point.value)
        self._descents = moved.at(is_left)
        return is_left

    def _are_relabellings(self, positions: Array, values: Array) -> Array:
        found = symmetry.relabellings(self._probe, self.best, positions, values)
        self._relabellings += found.values()
        return np.isin(np.arange(len(values)), list(found))

    def _may_climb(self) -> bool:
        best = self.best
        is_proper = not laplace.has_run_away(best.affine.scale, best.value)
        has_room = self._spare_climbs > 0 and len(self.optima) < _MOST_OPTIMA
        return is_proper and has_room and (best.is_peak or bool(self.num_given))

    def _is_low(self, values: Array) -> Array:
        return values < self.best.value + _MARGIN + len(self.best.gradient)

    def _num_descents(self) -> int:
        return num_descents(len(self.best.gradient), self._probe.width)
