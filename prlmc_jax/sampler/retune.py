"""What a stage of rounds teaches: the next frame, bend and step, and whether warm-up is over."""

from typing import NamedTuple

import numpy as np

from prlmc_jax.geometry import frame as frames
from prlmc_jax.geometry.search import Modes
from prlmc_jax.model.anywhere import Array, namespace, when
from prlmc_jax.model.batching import Point, Setup
from prlmc_jax.picard.window import SHORTEST
from prlmc_jax.sampler import bias, rebend, strays
from prlmc_jax.sampler.history import History
from prlmc_jax.sampler.rebend import Look
from prlmc_jax.sampler.snapshot import LEAST_FRICTION, LONGEST_STEP, MOST_FRICTION, Snapshot
from prlmc_jax.sampler.tally import Tally
from prlmc_jax.sampler.tuning import Tuning

# Of exact steps. Few may be rejected, since tails are stiffer than the mean. But a step that is
# short for the sake of many coordinates errs alike everywhere, and then its length is worth more.
_REJECTIONS, _MOST_REJECTIONS, _MANY_COORDINATES = 0.08, 0.2, 64
# The time that a chain needs to forget the window's small bias and to part from its copies; that
# which it needs where the window was blind to jumps; and the least for all chains together.
_SETTLING, _SETTLING_AT_JUMPS, _LEAST_EVIDENCE = 4.0, 20.0, 64.0
# With a jump in one of this many steps, the window's law may be far off. With one in the second
# number, gradients are no guide to the frame or to a bend. A smooth density has next to none.
_EVER, _OFTEN = 1000, 100
# If the step must be shorter than the first, a bend is tried. Below the second, the chains
# may still be far from their mass, and no draws are kept until one has been tried.
_SLOW, _VERY_SLOW = 0.6, 0.3
_IMPERFECT = 1.0  # Below this step a bend is refined, since its edges may still be rough.
_EXACT_LEAD, _FEW_COORDINATES = 1.8, 16  # The `_lead`, and the size up to which it has that value.
_LAST_RESTART = 48  # a stage that only a run which keeps restarting reaches
_REMEMBERED = 0.7  # the latest share of the run on which a bend is fitted


class Lesson(NamedTuple):
    snapshot: Snapshot  # with the new tuning and modes, and with lost chains moved
    is_moved: Array  # whether chains were in the wrong place, so that the draws so far are too
    is_settled: Array
    is_very_slow: Array  # whether a new bend would have to be tried before any draws are kept
    look: Look


def study(
    setup: Setup, now: Snapshot, first_round: Array, stage: Tally, history: History
) -> Lesson:
    """Learn from the stage that began after `first_round`."""
    tuning, xp = now.tuning, namespace(now, history)
    # The first quarter of a stage still remembers the last one's frame and step.
    is_recent = history.rounds > first_round + (now.rounds - first_round) // 4
    ceiling = history.ceiling(is_recent)
    is_above = is_recent & ~(history.points.value < ceiling)
    points, weights = history.in_frame(tuning, is_recent & ~is_above)

    def merged(modes: Modes) -> Modes:
        return strays.merged(modes, tuning, points.position, history.points.value, weights)

    # Only a faithful path shows that modes are joined. A rough one may be thrown over the barrier.
    is_faithful = now.warm & (stage.divergences == 0) & _is_cool(tuning, stage)
    modes = when((now.modes.weights[1] > 0) & is_faithful, merged, now.modes)
    # On an improper density chains stray for ever, and the run must get far enough to say so.
    may_restart = now.stages[_LAST_RESTART, 0] == 0
    is_flung = (weights.sum(axis=(0, 2)) == 0) & is_above.any(axis=(0, 2))
    if setup.exact:  # The window may have left a chain beyond a huge penalty, which it cannot see.
        is_flung = (-now.logdensities > ceiling) & (is_flung | ~now.warm)
    is_lost = strays.lost(modes, points, weights, is_flung) & may_restart
    has_left = now.warm & strays.have_all_left(points.position, weights) & may_restart
    sources, is_moved = strays.sources(is_lost), is_lost.any() | has_left

    is_bounded = has_met_jumps(stage, _OFTEN) if setup.exact else _OFTEN * stage.exits > stage.slots
    is_tuned = now.warm | (setup.exact & ~has_met_jumps(stage))
    fit = _refitted(now, stage, points, weights * ~is_lost[:, None], is_bounded, is_tuned)
    friction = xp.clip(1.2 / fit.widest, LEAST_FRICTION, MOST_FRICTION)
    factor = _step_factor(setup, now, stage, friction)
    # The heat of chains that were lost must not shorten the step of the rest.
    step_size = _next_step(tuning, xp.where(is_moved, xp.maximum(factor, 1), factor), is_tuned)
    after = now.at(now.points.at(sources))._replace(
        tuning=tuning._replace(frame=fit.frame, step_size=step_size, friction=friction),
        modes=modes,
    )
    # Walkers begin where the window left off, which is near equilibrium unless it met jumps.
    is_settled = is_tuned | is_over(setup, tuning, stage, fit.change)
    lesson = Lesson(after, is_moved, is_settled, np.False_, rebend.no_look(tuning))
    if lesson.look.points is None:
        return lesson
    is_split = strays.are_apart(modes, tuning, now.positions)
    pace = tuning.step_size * factor / (_lead(tuning) if setup.exact else 1)
    pace = xp.where(is_bounded | is_moved | is_split, np.inf, pace)
    return _with_look_if_slow(lesson, pace, history, is_recent)


def after_look(lesson: Lesson, tuning: Tuning, is_better: Array) -> tuple[Snapshot, Array]:
    """The snapshot with the `tuning` that its look for a bend gave, and whether it is settled."""
    now, xp = lesson.snapshot, namespace(lesson, tuning)
    # After a failure the run doubles in length first, so that looking costs little.
    next_look = now.rounds + xp.where(is_better, _age(now) // 3, _age(now)).astype(np.int32)
    after = now._replace(
        tuning=tuning, next_look=xp.where(lesson.look.is_due, next_look, now.next_look)
    )
    return after, lesson.is_settled & ~(is_better & lesson.is_very_slow)


def is_over(setup: Setup, tuning: Tuning, stage: Tally, change: Array) -> Array:
    """Whether a stage shows the chains at equilibrium, with a step that is short enough.

    Tuning goes on afterwards, so the frame need only be near. A longer stage is itself a burn-in,
    and is allowed a larger change.
    """
    xp, time = namespace(stage), stage.time / setup.num_chains
    long_enough = time > settling_time(setup)
    if setup.exact:
        long_enough &= (time > _SETTLING_AT_JUMPS) | ~has_met_jumps(stage)
    still = change < xp.minimum(xp.sqrt(time) / 8, 0.7)
    # A chain that is still sliding down a steep wall shows in divergences, and not in heat.
    calm = _is_cool(tuning, stage) & (_roughness(stage) < 2)
    return long_enough & still & calm


def settling_time(setup: Setup) -> float:
    """The least time for each chain in a stage that ends a warm-up."""
    return max(_SETTLING, _LEAST_EVIDENCE / setup.num_chains)


def has_met_jumps(tally: Tally, once_in: int = _EVER) -> Array:
    """Whether walkers' steps met what the gradient does not show: a wall, a jump or a gap."""
    return once_in * (tally.jumps.sum() + tally.gaps.max()) > tally.slots.astype(tally.time.dtype)


def _is_cool(tuning: Tuning, stage: Tally) -> Array:
    """Whether the stage's heat is near enough to the target for the next step to reach it."""
    return stage.largest_heat() < 3 * tuning.target_bias


def _refitted(
    now: Snapshot, stage: Tally, points: Point, weights: Array, is_bounded: Array, is_tuned: Array
) -> frames.Fit:
    """The frame for a stage's points. Gradients do not feel a bound, so there it hugs them."""
    xp, dtype = namespace(now, points), stage.time.dtype
    # The ridge is the weight of the present frame, which after warm-up rests on earlier stages.
    # Chains that only ever leave the support spend no time in it, and still show it to be narrow.
    evidence = stage.time + stage.exits.astype(dtype) / 2
    ridge = 5 / xp.maximum(evidence, 1e-3) + 0.2 * is_tuned.astype(dtype)
    widest = xp.where(is_bounded, xp.ones_like(ridge), np.inf)
    x, gradients = (part.reshape(weights.size, -1) for part in (points.position, points.gradient))
    return frames.refit(now.tuning.frame, x, gradients, weights.reshape(-1), ridge, widest)


def _lead(tuning: Tuning) -> Array:
    """About how many times longer the exact kernel's step is than the window's, on one target.

    Its errors add up over the coordinates. So in many, a short step is no reason for a first bend,
    which would replace the Hessian's frame with one that is fitted to a few hundred points.
    """
    xp, center = namespace(tuning), tuning.frame.center
    unbent = xp.asarray(min(1, _FEW_COORDINATES / len(center)) ** 0.5, center.dtype)
    return _EXACT_LEAD * xp.where(tuning.bend.is_used, 1, unbent)


def _with_look_if_slow(lesson: Lesson, pace: Array, history: History, is_recent: Array) -> Lesson:
    """`pace` is the step that the stage allows, on the window's scale."""
    now = lesson.snapshot
    is_wanted = is_recent | (history.rounds > now.rounds - _REMEMBERED * _age(now))
    is_slow = (pace < _SLOW) | (now.tuning.bend.is_used & (pace < _IMPERFECT))
    is_rough = now.tuning.bend.is_used & bias.is_rough(now.kept, now.tuning.target_bias)
    is_due = is_slow & (is_rough | (now.rounds >= now.next_look))
    is_due &= rebend.has_enough(is_wanted, len(now.tuning.frame.center))
    look = when(is_due, lambda _: rebend.look(now.tuning, history, is_wanted), lesson.look)
    is_very_slow = ~(pace > _VERY_SLOW)
    is_waiting = (pace < _VERY_SLOW) & (now.next_look == 0) & ~is_due
    return Lesson(now, lesson.is_moved, lesson.is_settled & ~is_waiting, is_very_slow, look)


def _age(now: Snapshot) -> Array:
    """The rounds since the first review."""
    return (now.rounds - now.stages[0, 0]) * (now.stages[0, 0] > 0)


def _step_factor(setup: Setup, now: Snapshot, stage: Tally, friction: Array) -> Array:
    """Heat grows as the cube of the step, and rejections as its square.

    A round that a walker spends on a finer path counts as a rejection.
    """
    xp, tuning = namespace(stage), now.tuning
    if setup.exact:  # No step, however short, avoids the rejections that rounding causes.
        rounds, steps = (n.astype(stage.time.dtype) for n in (stage.chain_rounds, stage.slots))
        loss = stage.mean(stage.rejections) + (rounds - steps) / rounds.clip(min=1)
        most = min(_REJECTIONS * max(len(stage.heat) / _MANY_COORDINATES, 1), _MOST_REJECTIONS)
        allowed = xp.clip(_REJECTIONS / tuning.step_size, _REJECTIONS, most)
        return xp.sqrt((allowed + now.grain / 2) / loss)
    heat = stage.largest_heat() * tuning.friction / friction
    allowed = 1 + bias.TOLERATED_DIVERGENCES * stage.time / 3
    worst = xp.maximum(heat / tuning.target_bias, (stage.divergences - stage.exits) / allowed)
    return xp.minimum(1 / xp.cbrt(worst), 1 / _roughness(stage))


def _next_step(tuning: Tuning, factor: Array, warm: Array) -> Array:
    xp = namespace(tuning, factor)
    # One calm stage may have missed a stiff region, so kept draws lengthen the step slowly.
    factor = xp.where(warm & (factor > 1), xp.sqrt(factor), factor)
    shortest = SHORTEST * xp.cbrt(tuning.target_bias / 0.02)
    return xp.clip(tuning.step_size * xp.clip(factor, 0.4, 2), shortest, LONGEST_STEP)


def _roughness(stage: Tally) -> Array:
    """Divergences, as a multiple of what is acceptable: 0.5% of slots, or 5% at a bound."""
    weighted = 200 * (stage.divergences - stage.exits) + 20 * stage.exits
    return weighted.astype(stage.time.dtype) / stage.slots.clip(min=1).astype(stage.time.dtype)
