"""Climb from one start towards a mode, and measure the curvature on the way.

The climb alternates L-BFGS and a Hessian. The mode of a hierarchical model can lie far from its
mass. So the climb keeps not the highest point but the one with the most mass around it, by
Laplace's approximation.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from prlmc_jax.explore import hessian
from prlmc_jax.explore.lbfgs import Descents
from prlmc_jax.explore.probe import Probe
from prlmc_jax.explore.tangent import Tangent
from prlmc_jax.model.layout import epsilon
from prlmc_jax.model.point import Point, rounding
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.transport import affine as affines
from prlmc_jax.transport.affine import Affine

LEAD = 50.0
"""Nats for each coordinate, which is more than a funnel's neck can offer."""

_MOST_HESSIANS, _MOST_STEPS = 40, 12
_MOST_IDLE = 12  # Hessians at one place: enough for a flat direction to run away
_FEWEST_TRIALS = 16  # along a line
_AT_MODE = 0.3  # A gradient in the map's coordinates is the distance to the mode, in sds.
_SURELY = 0.03  # Along a curved ridge, a map from elsewhere shows little more slope than this.
# Down a neck the density rises while the mass hardly changes, and its estimate is rough. So each
# nat of density counts as this much less mass, at an optimum that is no peak.
_DEPTH = 0.2
_REACH = 1.65  # A Hessian that changes no width by more than this factor confirms the map.
_CHEAP_HESSIAN = 3  # rounds. With a dearer one, a climb ends at its first setback, not its second.
_FEW_HESSIAN_ROUNDS = 8


class Optimum(NamedTuple):
    """A place where chains could start, at the center of an affine map."""

    affine: Any  # an `Affine`, or a `Tangent` that stands in for one
    value: Array
    gradient: Array
    mass: float  # its logarithm
    is_peak: bool  # whether the descent ends there, if only at a bound
    is_sure: bool = False  # whether gradients confirm the map. Noisy values can fake a spike.

    @property
    def is_measured(self) -> bool:
        """Whether its map is from a Hessian of its own."""
        return isinstance(self.affine, Affine)

    @property
    def is_doubtful(self) -> bool:
        """Whether it may be only a place on a ridge, that a descent was slow to leave."""
        return not (self.is_peak and (self.is_measured or self.is_sure))

    def peak(self) -> tuple[Array, Array]:
        """The position and the potential after one more step of Newton's, if that is short."""
        slope = self.affine.gradient(self.gradient)
        slope = slope * (abs(slope).max() < _AT_MODE)
        return self.affine.position(-slope), self.value - (slope * slope).sum() / 2

    def lead(self, other: "Optimum") -> float:
        """By how many nats of mass it is the better."""
        depth = 0 if self.is_peak else max(float(other.value - self.value), 0)
        return self.mass - other.mass - _DEPTH * depth


def climb(
    probe: Probe, point: Point, affine: Affine | Tangent, others: Descents
) -> tuple[Optimum, Descents]:
    """The best optimum on the way from a point, with a first guess at the widths there.

    The `others` descend in the same rounds, and the climb takes over from one that is far ahead.
    """
    if isinstance(affine, Tangent):  # Its shape is known, so the highest point is the best.
        point, others = _descend(probe, affine, point, others, _MOST_STEPS, _SURELY)
        there, mass = affine._replace(center=point.position), -float(point.value)
        verdicts = _is_at_mode(affine, point), _is_at_mode(affine, point, _SURELY)
        return Optimum(there, *point[1:], mass, *verdicts), others
    best, setbacks, idle = None, 0, 0
    patience = 2 if hessian.num_rounds(affine, probe) <= _CHEAP_HESSIAN else 1
    for count in range(_MOST_HESSIANS):
        if count:
            # L-BFGS may take twice the rounds of a Hessian, by when a new one is worth its cost.
            point, others = _descend(
                probe, affine, point, others, 2 + 2 * hessian.num_rounds(affine, probe)
            )
        if (others.point.value < point.value - LEAD * len(point.position)).any():
            point = others.point.at(others.point.value.argmin())
        is_idle = count and abs(affine.coordinates(point.position)).max() < 1e-3
        idle = idle + 1 if is_idle else 0
        # A slope that cannot be descended ends at a bound, and itself sets the width there.
        found, is_still = _measured(probe, affine, point, point.gradient * bool(idle))
        affine = found.affine
        if best is None or _is_better(found, best):
            best, setbacks = found._replace(is_peak=found.is_peak or idle > 0), 0
        else:
            setbacks += 1
        is_futile = setbacks >= patience or idle >= _MOST_IDLE
        if is_futile or has_run_away(affine.scale, point.value) or (found.is_peak and is_still):
            break
    assert best is not None
    return best, others


def measured_at(probe: Probe, optimum: Optimum) -> Affine:
    """A map from the Hessian there."""
    center, is_dense = (
        optimum.affine.center,
        len(optimum.gradient) <= _FEW_HESSIAN_ROUNDS * probe.width,
    )
    affine = affines.unit(center, probe.uniform(affines.LOW_RANK, center), is_dense)
    affine = affine._replace(scale=np.fmin(optimum.affine.precisions**-0.5, optimum.affine.scale))
    point = probe(center[None]).at(0)
    for _ in range(2):
        affine = hessian.measured(probe, affine, point, 0 * center)[0]
    return affine


def has_run_away(widths: Array, values: Array) -> bool:
    """Whether a map has grown so wide, or the potential so low, that the target is improper."""
    return bool(not widths.max() <= 1e15 or values.min() < -1e30)


def _descend(
    probe: Probe,
    affine: Affine | Tangent,
    point: Point,
    others: Descents,
    most_rounds: int,
    within: float = _AT_MODE,
) -> tuple[Point, Descents]:
    """L-BFGS from Newton's step, with many trials along each line."""
    own = Descents.starting(point.at(None), np.nan_to_num(-affine.metric(point.gradient))[None])
    rounds = probe.rounds_for(_FEWEST_TRIALS + len(others.idle))
    count = rounds * probe.width - len(others.idle)
    for _ in range(max(most_rounds // rounds, 2)):
        if _is_at_mode(affine, point, within):
            break
        found = probe(np.vstack([own.trials(count)[0], others.trials(1)[:, 0]]))
        own = own.tell(found.at(np.s_[:count]), affine.metric)
        others = others.tell(found.at(np.s_[count:]), affine.metric)
        if (own.point.position == point.position).all():
            break
        point = own.point.at(0)
    return point, others


def _is_at_mode(affine: Affine | Tangent, point: Point, within: float = _AT_MODE) -> bool:
    slope = affine.gradient(point.gradient)
    return bool(abs(slope).max() < within and slope @ slope < 2 + len(slope) / 500)


def _measured(probe: Probe, guess: Affine, point: Point, slope: Array) -> tuple[Optimum, bool]:
    """The optimum at a point, from the map of one nearby; and whether that map was confirmed."""
    before = _resolvable(guess._replace(center=point.position))
    affine, growth, is_plain = hessian.measured(probe, before, point, slope)
    # Only widths that a probe has reached count towards the mass.
    reached = before.log_scale() + np.log(np.minimum(growth, _REACH)).sum()
    mass = float(np.minimum(reached, affine.log_scale())) - float(point.value)
    is_still = bool(abs(np.log(growth)).max() < math.log(_REACH))
    is_peak = _is_at_mode(affine, point)
    return Optimum(affine, *point[1:], mass, is_peak, is_plain and is_still), is_still


def _is_better(new: Optimum, best: Optimum) -> bool:
    noise = rounding(new.value)
    is_same_place = new.value > best.value - 1 - noise
    return bool(is_same_place or (new.lead(best) > -noise and not _is_blurred(new.affine)))


def _is_blurred(affine: Affine) -> bool:
    """Whether rounding hides a narrow combination of coordinates, so that the mass is too high.

    Far down a neck the effects round to their mean. The density then rises while no width shrinks.
    """
    signs = (1 - 2 * (np.arange(len(affine.center)) % 2)).astype(affine.center.dtype)
    grain = epsilon(affine.center.dtype) * abs(affine.center) * signs
    return bool(affine.is_flat or abs(_resolvable(affine).shrunk(grain)).max() > 1)


def _resolvable(affine: Affine) -> Affine:
    """Widen the map where a probe would be lost in the rounding of its center."""
    least = 16 * epsilon(affine.center.dtype) * abs(affine.center)
    return affine._replace(scale=np.maximum(affine.scale, least))
