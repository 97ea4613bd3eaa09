"""Search from many starts at once, and rank the modes that they find by mass.

Each start descends by L-BFGS until it is in the basin of a known optimum. One that arrives anywhere
else begins a climb, which measures a new optimum.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from prlmc_jax.explore import basins, laplace, sweep, symmetry
from prlmc_jax.explore.laplace import Optimum
from prlmc_jax.explore.lbfgs import Descents
from prlmc_jax.explore.probe import Probe
from prlmc_jax.explore.starts import num_descents
from prlmc_jax.explore.tangent import Tangent
from prlmc_jax.model.point import Point
from prlmc_jax.runtime.arrays import Array, concatenated
from prlmc_jax.transport.affine import Affine
from prlmc_jax.transport.mixture import MOST_MODES

NEGLIGIBLE = 1e-3
"""A mode with less weight would hardly show in a run's draws, and is left out."""

_MOST_OPTIMA = 2 * MOST_MODES
_MOST_STEPS = 40  # what ODE and hidden Markov models need. A funnel has no end.
_MARGIN = 12  # nats, and one more for each coordinate, above which a peak has too little mass
# A descent is dropped if so many steps at its latest rate would not bring it within that margin.
_HORIZON, _RECENT = 12, 3
_MOST_EVENED = 4  # optima, the latest
_SPARE_CLIMBS = 3  # that may find no mode
# Once there is a second peak, so many sweeps must find no new mode, or one for each that is known.
_PATIENCE, _MOST_SWEEPS = 3, 16


class Search:
    """It climbs from a `start`, and if that ends on a peak, looks for others."""

    def __init__(
        self, probe: Probe, start: Point, guess: Affine | Tangent, descents: Descents
    ) -> None:
        first, self._descents = laplace.climb(probe, start, guess, descents)
        self.optima, self.is_ridge, self.has_met_funnel = [first], False, not first.is_peak
        self._probe, self._spare_climbs = probe, _SPARE_CLIMBS
        self._relabellings: list[Array] = []

    @property
    def best(self) -> Optimum:
        return max(self.optima, key=lambda optimum: optimum.mass)

    @property
    def num_labels(self) -> int:
        return 1 if self.is_ridge else symmetry.num_labels(self._relabellings)

    @property
    def is_crowded(self) -> bool:
        """Whether it ran out of room while it was still finding modes, or of climbs among many."""
        is_full = self._num_modes() >= _MOST_OPTIMA and self._weights()[-4:].sum() > 10 * NEGLIGIBLE
        # Against a wall or a jump a climb can stop anywhere, and that is no mode.
        count = sum(each.is_sure and each.is_measured for each in self._heavy())
        return is_full or (2 * count >= MOST_MODES and self._spare_climbs <= -_SPARE_CLIMBS)

    def look_around(self) -> None:
        """Send out descents for as long as they find modes."""
        idle, slab, size = 0, None, len(self.best.gradient)
        count = num_descents(size, self._probe.width)
        for _ in range(_MOST_SWEEPS):
            if not self._may_climb():
                break
            before, best = self._num_modes(), self.best
            points, slab = sweep.swept(self._probe, self.optima, best)
            dips = sweep.scanned(self._probe, self.optima, best, points)
            points = concatenated([dips.at(np.s_[: count // 2]), points.at(np.s_[: count // 2])])
            groups = [self._descents, sweep.towards_modes(best, points)]
            groups += [sweep.displaced(self._probe, best, max(count // 2, 3))] if size > 8 else []
            groups += sweep.evened(self._probe, self.optima[-_MOST_EVENED:], best)
            self._descents = concatenated(groups)
            self._follow()
            idle = 0 if self._num_modes() > before or self.best.lead(best) > 1 else idle + 1
            # Few copies of a mixture's mode may not show all its labels.
            is_rugged = len(self.optima) > 1 or 0 < 4 * len(self._relabellings) < count
            if idle >= (max(_PATIENCE, before) if is_rugged and before < _MOST_OPTIMA else 1):
                break
        self.optima += [slab] if slab else []
        self._merge_ridge()

    def _follow(self) -> None:
        """Follow the descents until it is known where each one leads."""
        values: list[Array] = []  # of those that are left, at the latest steps
        for steps_left in reversed(range(_MOST_STEPS)):
            point = self._descents.point
            values = [*values[-_RECENT:], point.value]
            rate = (values[0] - point.value) / _RECENT if len(values) > _RECENT else np.inf
            homes, distances = basins.nearest(self.optima, point.position)
            depths = np.array([each.value for each in self.optima])[homes]
            is_left = ~((distances < basins.JOINED) & (point.value > depths - 1))
            is_left &= self._is_low(point.value - _HORIZON * rate)
            is_left &= ~self._are_relabellings(point.position, point.value)
            # One that is as low as a mode, or has stopped, is quicker to finish with a Hessian.
            is_due = (
                self._descents.has_arrived | (rate < 0.05) | (point.value < self.best.value + 1)
            )
            is_due = is_left & (is_due | (steps_left < _SPARE_CLIMBS)) & self._is_low(point.value)
            if not is_left.any() or not self._may_climb():
                break
            if is_due.any():
                lowest = np.where(is_due, point.value, np.inf).argmin()
                is_left[lowest] = False
                self._descents = self._descents.at(is_left)
                self._climb(point.at(lowest))
            else:
                self._descents = self._descents.at(is_left)
                is_left[is_left] = self._step()
            values = [each[is_left] for each in values]
        self._descents = self._descents.at(np.s_[:0])

    def _step(self) -> Array:
        """Move each descent, and drop those in a known basin. Returns which are left.

        The part of the round that they leave free tests them for a barrier, and then lengthens
        their lines.
        """
        point, count = self._descents.point, len(self._descents.idle)
        room = self._probe.rounds_for(count + 16) * self._probe.width
        tested = self._probe.rng.permutation(count)[: (room - count) // 2]
        trials = np.concatenate(self._descents.trials((room - 2 * len(tested)) // count))
        ends = point.at(tested)
        homes = basins.nearest(self.optima, ends.position)[0]
        centers = np.array([each.affine.center for each in self.optima])[homes]
        found = self._probe(np.vstack([trials, *basins.on_the_way(centers, ends.position)]))
        is_left = np.ones(count, bool)
        for home in np.unique(homes):
            ways = np.flatnonzero(homes == home)
            thirds = found.at(len(trials) + 2 * ways[:, None] + [0, 1])
            is_left[tested[ways]] = ~basins.are_bowls(self.optima[home], thirds, ends.at(ways))
        moved = self._descents.tell(found.at(np.s_[: len(trials)]), self.best.affine.metric)
        self._descents = moved.at(is_left)
        return is_left

    def _climb(self, point: Point) -> None:
        """Climb from a point, and note the optimum if it is new."""
        best, guess = self.best, self.best.affine._replace(center=point.position)
        found, self._descents = laplace.climb(self._probe, point, guess, self._descents)
        same = [i for i, each in enumerate(self.optima) if basins.is_same(each, found)]
        if same and not best.is_measured:
            self.optima[same[0]] = min(self.optima[same[0]], found, key=lambda each: each.value)
        elif not found.is_peak:
            # It may be the neck of a known mode, and counts only if it is better.
            self.optima = [found] if found.is_measured and found.lead(best) > 0.5 else self.optima
            self.has_met_funnel |= found.lead(best) > np.log(NEGLIGIBLE)
        elif same:
            pass
        elif self._are_relabellings(*(part[None] for part in found.peak()))[0]:
            return
        else:
            self.optima.append(found)
            if found.lead(best) > -np.log(NEGLIGIBLE):  # The search has only now begun.
                self.optima, self._spare_climbs = self.optima[-MOST_MODES:], _SPARE_CLIMBS
            if found.lead(best) > np.log(NEGLIGIBLE) and not found.is_doubtful:
                return
        self._spare_climbs -= 1

    def _merge_ridge(self) -> None:
        """If there are peaks of equal height, see whether they are one ridge."""
        best = self.best
        others = [x for x in self.optima if not symmetry.ties(x.peak()[1], best.peak()[1])]
        is_symmetric = self._relabellings or len(others) < len(self.optima) - 1
        if is_symmetric and best.is_peak and symmetry.is_ridge(self._probe, best):
            self.optima, self.is_ridge = [best, *others], True

    def _are_relabellings(self, positions: Array, values: Array) -> Array:
        found = symmetry.relabellings(self._probe, self.best, positions, values)
        self._relabellings += found.values()
        return np.isin(np.arange(len(values)), list(found))

    def _may_climb(self) -> bool:
        best = self.best
        is_spent = self._spare_climbs <= -_MOST_OPTIMA * best.is_peak
        return (best.is_peak or not best.is_measured) and not (
            is_spent or laplace.has_run_away(best.affine.scale, best.value)
        )

    def _is_low(self, values: Array) -> Array:
        """The more climbs have found nothing of weight, the higher a peak must be to get one."""
        margin = (
            _MARGIN + len(self.best.gradient) if self._spare_climbs > 0 else -np.log(NEGLIGIBLE)
        )
        if self._spare_climbs <= -_SPARE_CLIMBS or self._num_modes() >= _MOST_OPTIMA:
            margin = -1
        return values < self.best.value + margin

    def _num_modes(self) -> int:
        return sum(not each.is_doubtful for each in self._heavy())

    def _heavy(self) -> Iterator[Optimum]:
        return itertools.compress(self.optima, self._weights() >= NEGLIGIBLE)

    def _weights(self) -> Array:
        masses = np.array([optimum.mass for optimum in self.optima])
        weights = np.nan_to_num(np.exp(masses - masses.max()), nan=1)
        return weights / weights.sum()
