"""Climb from one start towards a mode, and measure the curvature on the way.

The climb alternates a descent and a Hessian, which is taken as differences of gradients
and so needs no second derivative. The mode of a hierarchical model can lie far from its mass. So
the climb keeps not the highest point but the one with the most mass around it, by Laplace's
approximation.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from prlmc_jax.model.batching import Point
from prlmc_jax.model.layout import epsilon
from prlmc_jax.model.potential import rounding
from prlmc_jax.runtime.anywhere import FALSE, Array, constant, integer, namespace, select
from prlmc_jax.runtime.linalg import dot
from prlmc_jax.search import curvature
from prlmc_jax.search.curvature import Probe
from prlmc_jax.search.lbfgs import Lanes, Memory, Metric
from prlmc_jax.transport import frame as frames
from prlmc_jax.transport.frame import Frame

_MOST_HESSIANS = 40
_MOST_IDLE = 12  # Hessians at one place: enough for a flat direction to run away
_AT_MODE = 0.3  # A gradient in the frame is the distance to the mode, in standard deviations.
# Nats for each coordinate. The climb takes over from a scout that is this far ahead, which is more
# than a funnel's neck can offer.
_LEAD = 50.0
# Down a neck the density rises while the mass hardly changes, and its estimate is rough. So each
# nat of density counts as this much less mass, at a site that is no mode.
_DEPTH = 0.2
_REACH = 1.65  # A Hessian that changes no width by more than this factor confirms the frame.
_RETREAT = 1.5  # a step in the user's units, in which a log scale is of order one
_MOST_RETREATS = 10


class Site(NamedTuple):
    """A place where chains could start."""

    frame: Frame
    value: Array
    gradient: Array
    mass: Array  # its logarithm
    is_mode: Array  # whether the descent ends there, if only at a bound
    is_sure: Array = FALSE  # whether gradients confirm the frame. Noisy values can fake a spike.

    def peak(self) -> tuple[Array, Array]:
        """The position and the potential after one more step of Newton's, if that is short."""
        slope = self.frame.gradient(self.gradient)
        slope = slope * (abs(slope).max() < _AT_MODE)
        return self.frame.position(-slope), self.value - (slope * slope).sum() / 2


class Party(NamedTuple):
    """Scouts descend from starts of their own, in the part of a round that a line leaves free."""

    scouts: Lanes
    is_inside: Array  # whether each has met a finite density, even if with no finite gradient
    rounds: Array

    def told(self, found: Point, metric: Metric, rounds: int) -> "Party":
        is_inside = self.is_inside | namespace(found).isfinite(found.value)
        return Party(self.scouts.tell(found, metric), is_inside, self.rounds + rounds)


class _Climb(NamedTuple):
    party: Party
    point: Point
    frame: Frame
    best: Site
    setbacks: Array
    idle: Array
    hessians: Array
    done: Array


def nowhere(start: Array, noise: Array | None = None) -> Site:
    """A site that has not been evaluated."""
    unknown = constant(np.inf, start.dtype)
    return Site(
        frames.unit(start, noise), unknown, namespace(start).zeros_like(start), -unknown, FALSE
    )


def climb(probe: Probe, start: Array, party: Party) -> tuple[Site, Party]:
    """The best site on the way. Its value is infinite if there is no way from the start.

    The first scout begins at the user's start. If that has a density but no gradient, as in the
    unused branch of a `where`, the climb begins at the lowest scout.
    """
    xp = namespace(start, party)
    hessian_rounds = curvature.num_rounds(len(start), probe.width)
    most_rounds = 2 * probe.line_rounds + 2 * hessian_rounds

    def iterate(state: _Climb) -> _Climb:
        # The first descent has no gradient yet, and only evaluates the start.
        last_round = state.party.rounds + xp.where(
            state.hessians == 0, probe.line_rounds, most_rounds
        )
        last_round = xp.minimum(last_round, probe.max_rounds - hessian_rounds)
        point, party = _descend(probe, state.frame, state.point, state.party, last_round)
        lowest = party.scouts.point.at(xp.argmin(party.scouts.point.value))
        is_behind = party.is_inside[0] & (point.value > lowest.value + _LEAD * len(start))
        point = select(is_behind, lowest, point)
        travel = xp.max(xp.abs(state.frame.coordinates(point.position)))
        is_idle = (state.hessians > 0) & (travel < 1e-3)
        # A slope that cannot be descended ends at a bound, and itself sets the width there.
        slope = xp.where(is_idle, point.gradient, 0)
        site, widths = _site_at(probe, state.hessians, state.frame, point, slope)
        state = state._replace(
            party=party._replace(rounds=party.rounds + hessian_rounds),
            idle=xp.where(is_idle, state.idle + 1, 0),
            hessians=state.hessians + 1,
        )
        return _judged(state, point, site, widths, is_idle)

    def goes_on(state: _Climb) -> Array:
        affordable = probe.affords(state.party.rounds + probe.line_rounds + hessian_rounds)
        return ~state.done & (state.hessians < _MOST_HESSIANS) & affordable

    site, zero = nowhere(start, probe.noise), integer(0)
    point = Point(start, site.value, xp.zeros_like(start))
    state = _Climb(party, point, site.frame, site, zero, zero, zero, FALSE)
    state = probe.while_loop(goes_on, iterate, state)
    return state.best, state.party


def retreat(probe: Probe, site: Site, rounds: Array) -> tuple[Site, Array]:
    """From a site that is no mode, step against Newton's direction while the mass holds up.

    Down a funnel's neck the mass hardly changes, and a climb may have gone far. Chains go in much
    more readily than they come out.
    """
    xp, cost = namespace(site, rounds), 1 + curvature.num_rounds(len(site.gradient), probe.width)

    def step(carry: tuple[Site, Array, Array]) -> tuple[Site, Array, Array]:
        site, count, _ = carry
        uphill = site.frame.metric(site.gradient)
        position = site.frame.center + _RETREAT * uphill / xp.abs(uphill).max()
        point = probe.evaluate(xp.nan_to_num(position)[None]).at(0)
        found, _ = _site_at(probe, count, site.frame, point, xp.zeros_like(position))
        holds = point.is_finite() & (found.mass > site.mass - 1)
        return select(holds, found._replace(is_mode=site.is_mode), site), count + 1, holds

    def goes_on(carry: tuple[Site, Array, Array]) -> Array:
        _, count, holds = carry
        return holds & (count < _MOST_RETREATS) & probe.affords(rounds + (count + 1) * cost)

    is_in_neck = (
        ~site.is_mode & xp.isfinite(site.value) & ~has_run_away(site.frame.scale, -site.value)
    )
    site, count, _ = probe.while_loop(goes_on, step, (site, integer(0), is_in_neck))
    return site, rounds + count * cost


def lead(site: Site, other: Site) -> Array:
    """By how many nats of mass a site is better than another."""
    xp = namespace(site, other)
    depth = xp.where(site.is_mode | ~xp.isfinite(other.value), 0, other.value - site.value)
    return site.mass - other.mass - _DEPTH * xp.maximum(depth, 0)


def has_run_away(widths: Array, logdensity: Array) -> Array:
    """Whether the frame has grown so wide, or the density so high, that the target is improper."""
    return ~(widths.max() <= 1e15) | (logdensity.max() > 1e30)


def _descend(
    probe: Probe, frame: Frame, point: Point, party: Party, last_round: Array
) -> tuple[Point, Party]:
    """L-BFGS in the frame's coordinates, with many trials along each line."""
    xp = namespace(point, party)

    def step(carry: Any) -> Any:
        point, party, memory, _ = carry
        downhill = memory.downhill(point.gradient, frame.metric)
        direction, lengths = _trial_steps(frame.shrunk(downhill), probe.num_trials)
        line = frame.displacement(direction)
        on_line = point.position + lengths[:, None] * line
        found = probe.evaluate(xp.concatenate([on_line, party.scouts.trial]))
        trials, scouted = found.at(np.s_[: len(lengths)]), found.at(np.s_[len(lengths) :])
        choice, is_better = _first_minimum(point, trials, line)
        memory, _ = memory.learning(
            lengths[choice] * line, trials.gradient[choice] - point.gradient
        )
        point = select(is_better, trials.at(choice), point)
        party = party.told(scouted, frame.metric, probe.line_rounds)
        return point, party, memory, ~is_better | _is_at_mode(frame, point)

    def goes_on(carry: Any) -> Array:
        return ~carry[3] & (carry[1].rounds + probe.line_rounds <= last_round)

    arrived = xp.isfinite(point.value) & _is_at_mode(frame, point)
    return probe.while_loop(goes_on, step, (point, party, Memory.empty(point.position), arrived))[
        :2
    ]


def _is_at_mode(frame: Frame, point: Point) -> Array:
    return abs(frame.gradient(point.gradient)).max() < _AT_MODE


def _trial_steps(step: Array, count: int) -> tuple[Array, Array]:
    """A direction, and rising lengths along it: close together near `step`, but reaching far."""
    xp = namespace(step)
    step = xp.nan_to_num(step, nan=0)
    largest = xp.maximum(xp.max(xp.abs(step)), 1e-30)
    size = xp.minimum(largest, 1e30)
    t = xp.asarray((np.arange(count) - count // 2) / (count / 2), step.dtype)
    reach = xp.where(t < 0, xp.log(1e2 * xp.maximum(size, 1)), 8.0)
    return step / largest, size * xp.exp(t + reach * t**3)


def _first_minimum(start: Point, trials: Point, line: Array) -> tuple[Array, Array]:
    """The trial nearest the first minimum on the line, and whether it improves on the start.

    Slopes decide, because they keep their digits when the density has a large constant.
    """
    xp = namespace(trials)
    slopes = dot(trials.gradient, line / xp.maximum(xp.max(xp.abs(line)), 1e-30))
    usable = trials.is_finite() & (trials.value <= start.value + rounding(start.value))
    falling = usable & (slopes < 0)
    index = xp.arange(len(slopes), dtype=np.int32)
    turn = xp.min(xp.where(falling, len(slopes), index))
    near = usable & ((index == turn) | (index == turn - 1))
    return xp.argmin(xp.where(near, xp.minimum(xp.abs(slopes), 1e37), np.inf)), near.any()


def _site_at(
    probe: Probe, count: Array, frame: Frame, point: Point, slope: Array
) -> tuple[Site, Array]:
    """The site at a point, from the frame of one nearby; and the factors by which that grew."""
    xp, before = namespace(frame, point), _resolvable(frame._replace(center=point.position))
    signs = xp.sign(xp.roll(probe.noise, count + 1, axis=1))
    frame, widths, is_plain = curvature.measured(probe, signs, before, point, slope)
    # Only widths that a probe has reached count towards the mass.
    reached = before.log_volume() + xp.log(xp.minimum(widths, _REACH)).sum()
    mass = xp.minimum(reached, frame.log_volume()) - point.value
    is_sure = is_plain & _is_still(widths)
    return Site(
        frame, point.value, point.gradient, mass, _is_at_mode(frame, point), is_sure
    ), widths


def _judged(state: _Climb, point: Point, site: Site, widths: Array, is_idle: Array) -> _Climb:
    """Keep the better of the new site and the best so far, and decide whether to stop."""
    xp, frame, noise = namespace(state), site.frame, rounding(point.value)
    same_place = point.value > state.best.value - 1 - noise
    is_ahead = (lead(site, state.best) > -noise) & ~(_is_blurred(frame) & (state.hessians > 1))
    better = xp.isfinite(point.value) & (same_place | is_ahead)
    setbacks = xp.where(better, 0, state.setbacks + 1)
    converged = site.is_mode & _is_still(widths)
    futile = (setbacks >= 2) | (state.idle >= _MOST_IDLE) | ~xp.isfinite(point.value)
    return state._replace(
        point=point,
        frame=frame,
        best=select(better, site._replace(is_mode=site.is_mode | is_idle), state.best),
        setbacks=setbacks,
        done=converged | futile | has_run_away(frame.scale, -point.value),
    )


def _is_still(widths: Array) -> Array:
    return abs(namespace(widths).log(widths)).max() < math.log(_REACH)


def _is_blurred(frame: Frame) -> Array:
    """Whether rounding hides a narrow combination of coordinates, so that the mass is too high.

    Far down a neck the effects round to their mean. The density then rises while no width shrinks.
    """
    signs = (1 - 2 * (np.arange(len(frame.center)) % 2)).astype(frame.center.dtype)
    grain = epsilon(frame.center.dtype) * abs(frame.center) * signs
    return frame.is_flat | (abs(_resolvable(frame).shrunk(grain)).max() > 1)


def _resolvable(frame: Frame) -> Frame:
    """Widen the frame where a probe would be lost in the rounding of its center."""
    xp = namespace(frame)
    least = 16 * epsilon(frame.center.dtype) * xp.abs(frame.center)
    return frame._replace(scale=xp.maximum(frame.scale, least))
