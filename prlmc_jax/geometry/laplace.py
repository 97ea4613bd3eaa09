"""Climb from one start towards a mode, and measure the curvature on the way.

The climb alternates a descent and a survey, which takes the Hessian as differences of gradients
and so needs no second derivative. The mode of a hierarchical model can lie far from its mass. So
the climb keeps not the highest point but the one with the most mass around it, by Laplace's
approximation.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from prlmc_jax.geometry import frame as frames
from prlmc_jax.geometry.frame import Frame
from prlmc_jax.geometry.lbfgs import Lanes, Memory, Metric
from prlmc_jax.geometry.linalg import dot
from prlmc_jax.model.anywhere import Array, namespace, select, while_loop
from prlmc_jax.model.batching import Point
from prlmc_jax.model.layout import epsilon
from prlmc_jax.model.potential import rounding

_MOST_SURVEYS = 40
_MOST_IDLE = 12  # surveys at one place: enough for a flat direction to run away
_AT_MODE = 0.3  # A gradient in the frame is the distance to the mode, in standard deviations.
_PROBE = 0.25  # The step of a difference, in the frame: long enough to beat rounding and kinks.
# Nats for each coordinate. The climb takes over from a scout that is this far ahead, which is more
# than a funnel's neck can offer.
_LEAD = 50.0
# Down a neck the density rises while the mass hardly changes, and its estimate is rough. So each
# nat of density counts as this much less mass, at a site that is no mode.
_DEPTH = 0.2
_REACH = 1.65  # A survey that changes no width by more than this factor confirms the frame.
_RETREAT = 1.5  # a step in the user's units, in which a log scale is of order one
_MOST_RETREATS = 10
_WALL = 100.0  # The curvature assumed along a probe that finds no finite density.


class Probe(NamedTuple):
    """The search's view of the model."""

    evaluate: Callable[[Array], Point]  # any number of positions
    width: int
    num_trials: int  # along a line; the rest of those rounds is the scouts'
    line_rounds: int
    noise: Array  # rows of centred random numbers, for a low-rank frame
    max_rounds: Array


class Site(NamedTuple):
    """A place where chains could start."""

    frame: Frame
    value: Array
    gradient: Array
    mass: Array  # its logarithm
    is_mode: Array  # whether the descent ends there, if only at a bound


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
    surveys: Array
    done: Array


def nowhere(start: Array, noise: Array | None = None) -> Site:
    """A site that has not been evaluated."""
    unknown = np.full((), np.inf, start.dtype)
    return Site(
        frames.unit(start, noise), unknown, namespace(start).zeros_like(start), -unknown, np.False_
    )


def climb(probe: Probe, start: Array, party: Party) -> tuple[Site, Party]:
    """The best site on the way. Its value is infinite if there is no way from the start.

    The first scout begins at the user's start. If that has a density but no gradient, as in the
    unused branch of a `where`, the climb begins at the lowest scout.
    """
    xp = namespace(start, party)
    survey_rounds = _survey_rounds(len(start), probe.width)
    most_rounds = 2 * probe.line_rounds + 2 * survey_rounds

    def iterate(state: _Climb) -> _Climb:
        # The first descent has no gradient yet, and only evaluates the start.
        last_round = state.party.rounds + xp.where(
            state.surveys == 0, probe.line_rounds, most_rounds
        )
        last_round = xp.minimum(last_round, probe.max_rounds - survey_rounds)
        point, party = _descend(probe, state.frame, state.point, state.party, last_round)
        lowest = party.scouts.point.at(xp.argmin(party.scouts.point.value))
        is_behind = party.is_inside[0] & (point.value > lowest.value + _LEAD * len(start))
        point = select(is_behind, lowest, point)
        travel = xp.max(xp.abs(state.frame.coordinates(point.position)))
        is_idle = (state.surveys > 0) & (travel < 1e-3)
        # A slope that cannot be descended ends at a bound, and itself sets the width there.
        slope = xp.where(is_idle, point.gradient, 0)
        site, widths = _surveyed(probe, state.surveys, state.frame, point, slope)
        state = state._replace(
            party=party._replace(rounds=party.rounds + survey_rounds),
            idle=xp.where(is_idle, state.idle + 1, 0),
            surveys=state.surveys + 1,
        )
        return _judged(state, point, site, widths, is_idle)

    def goes_on(state: _Climb) -> Array:
        affordable = state.party.rounds + probe.line_rounds + survey_rounds <= probe.max_rounds
        return ~state.done & (state.surveys < _MOST_SURVEYS) & affordable

    site, zero = nowhere(start, probe.noise), np.int32(0)
    point = Point(start, site.value, xp.zeros_like(start))
    state = _Climb(party, point, site.frame, site, zero, zero, zero, np.False_)
    state = while_loop(goes_on, iterate, state)
    return state.best, state.party


def retreat(probe: Probe, site: Site, rounds: Array) -> tuple[Site, Array]:
    """From a site that is no mode, step against Newton's direction while the mass holds up.

    Down a funnel's neck the mass hardly changes, and a climb may have gone far. Chains go in much
    more readily than they come out.
    """
    xp, cost = namespace(site, rounds), 1 + _survey_rounds(len(site.gradient), probe.width)

    def step(carry: tuple[Site, Array, Array]) -> tuple[Site, Array, Array]:
        site, count, _ = carry
        uphill = site.frame.metric(site.gradient)
        position = site.frame.center + _RETREAT * uphill / xp.abs(uphill).max()
        point = probe.evaluate(xp.nan_to_num(position)[None]).at(0)
        found, _ = _surveyed(probe, count, site.frame, point, xp.zeros_like(position))
        holds = point.is_finite() & (found.mass > site.mass - 1)
        return select(holds, found._replace(is_mode=site.is_mode), site), count + 1, holds

    def goes_on(carry: tuple[Site, Array, Array]) -> Array:
        _, count, holds = carry
        return holds & (count < _MOST_RETREATS) & (rounds + (count + 1) * cost <= probe.max_rounds)

    is_in_neck = (
        ~site.is_mode & xp.isfinite(site.value) & ~has_run_away(site.frame.scale, -site.value)
    )
    site, count, _ = while_loop(goes_on, step, (site, np.int32(0), is_in_neck))
    return site, rounds + count * cost


def starting_frame(site: Site) -> Frame:
    """The site's frame, narrowed where a slope with no curvature has made it wide.

    Such a slope, as in the lower tail of a log scale, would fling chains at whatever ends it. Its
    width is the distance in which it falls by a nat, but is not cut below one of the user's units.
    """
    xp, frame = namespace(site), site.frame
    steepness = xp.maximum(xp.abs(frame.gradient(site.gradient)), 1)
    narrowed = xp.minimum(frame.scale, xp.maximum(frame.scale / steepness, 1))
    is_kept = site.is_mode | has_run_away(frame.scale, -site.value) | ~xp.isfinite(narrowed)
    return frame._replace(scale=xp.where(is_kept, frame.scale, narrowed))


def lead(site: Site, other: Site) -> Array:
    """By how many nats of mass a site is better than another."""
    xp = namespace(site, other)
    depth = xp.where(site.is_mode | ~xp.isfinite(other.value), 0, other.value - site.value)
    return site.mass - other.mass - _DEPTH * xp.maximum(depth, 0)


def has_run_away(widths: Array, logdensity: Array) -> Array:
    """Whether the frame has grown so wide, or the density so high, that the target is improper."""
    return ~(widths.max() <= 1e15) | (logdensity.max() > 1e30)


def rounded_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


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
    return while_loop(goes_on, step, (point, party, Memory.empty(point.position), arrived))[:2]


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


def _surveyed(
    probe: Probe, count: Array, frame: Frame, point: Point, slope: Array
) -> tuple[Site, Array]:
    """The site at a point, from the frame of one nearby; and the factors by which that grew."""
    xp, before = namespace(frame, point), _resolvable(frame._replace(center=point.position))
    signs = xp.sign(xp.roll(probe.noise, count + 1, axis=1))
    frame, widths = _survey(probe, signs, before, point, slope)
    # Only widths that a probe has reached count towards the mass.
    reached = before.log_volume() + xp.log(xp.minimum(widths, _REACH)).sum()
    mass = xp.minimum(reached, frame.log_volume()) - point.value
    return Site(frame, point.value, point.gradient, mass, _is_at_mode(frame, point)), widths


def _judged(state: _Climb, point: Point, site: Site, widths: Array, is_idle: Array) -> _Climb:
    """Keep the better of the new site and the best so far, and decide whether to stop."""
    xp, frame, noise = namespace(state), site.frame, rounding(point.value)
    same_place = point.value > state.best.value - 1 - noise
    is_ahead = (lead(site, state.best) > -noise) & ~(_is_blurred(frame) & (state.surveys > 1))
    better = xp.isfinite(point.value) & (same_place | is_ahead)
    setbacks = xp.where(better, 0, state.setbacks + 1)
    converged = site.is_mode & (xp.abs(xp.log(widths)).max() < math.log(_REACH))
    futile = (setbacks >= 2) | (state.idle >= _MOST_IDLE) | ~xp.isfinite(point.value)
    return state._replace(
        point=point,
        frame=frame,
        best=select(better, site._replace(is_mode=site.is_mode | is_idle), state.best),
        setbacks=setbacks,
        done=converged | futile | has_run_away(frame.scale, -point.value),
    )


def _survey(
    probe: Probe,
    signs: Array,
    frame: Frame,
    point: Point,
    slope: Array,
) -> tuple[Frame, Array]:
    """Fit the frame to the curvature at its center. Also returns the factors by which it grew.

    The outer product of `slope` is added to the Hessian. A low-rank frame is probed along `signs`.
    """
    xp, size, dtype = namespace(frame), len(frame.center), frame.center.dtype

    def curvature(frame: Frame, rows: Array) -> tuple[Array, Array]:
        probes = probe.evaluate(frame.position(_PROBE * rows))
        products = frame.gradient(probes.gradient - point.gradient) / _PROBE
        products += xp.outer(dot(rows, frame.gradient(slope)), frame.gradient(slope))
        # A probe that has left a spike may find a gentle slope, and only its value tells.
        turn = _PROBE * (rows * products).sum(axis=1)
        rise = probes.value - point.value - _PROBE * dot(rows, frame.gradient(point.gradient))
        hidden = xp.maximum(rise - _PROBE * xp.abs(turn) - 1 - rounding(point.value), 0)
        products += (2 * hidden / _PROBE**2 / (rows * rows).sum(axis=1))[:, None] * rows
        finite = (xp.isfinite(probes.value) & xp.isfinite(products).all(axis=1))[:, None]
        return xp.where(finite, xp.clip(products, -1e30, 1e30), _WALL * rows), finite

    if frame.is_dense:
        # Spare room in the batch probes the axes from the other side too.
        row = np.arange(rounded_up(size, probe.width))
        sides = (1 - 2 * (row // size % 2)).astype(dtype)
        axes = sides[:, None] * (xp.asarray(row % size)[:, None] == xp.arange(size)).astype(dtype)
        products, finite = curvature(frame, axes)
        weights = axes * xp.maximum(finite.astype(dtype), 1e-6)
        factor = frames.hessian_factor(dot((weights / xp.abs(weights).sum(axis=0)).T, products))
        return frames.dense_times(frame, factor), xp.linalg.norm(factor, axis=0)

    scaled = frames.rescaled(frame, signs, curvature(frame, signs)[0], 1e-3)
    # One step of block Lanczos: the Hessian's image of the basis points to stiffer directions.
    known, _ = curvature(scaled, scaled.basis.T)
    columns = frames.subspace(scaled, known)
    added, _ = curvature(scaled, columns.T[len(known) :])
    factor = frames.hessian_factor(dot(xp.concatenate([known, added]), columns))
    widths = xp.concatenate([scaled.scale / frame.scale, xp.linalg.norm(factor, axis=0)])
    # Little curvature here only shows that the diagonal is still too narrow.
    return frames.low_rank_times(scaled, columns, factor, widest=1), widths


def _survey_rounds(size: int, width: int) -> int:
    if frames.rank(size) == size:
        return rounded_up(size, width) // width
    return 3 * rounded_up(frames.LOW_RANK, width) // width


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
