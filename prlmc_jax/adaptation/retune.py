"""What a stage of rounds teaches: the next frame, bend and step, and which chains are lost."""

from typing import NamedTuple

import numpy as np

from prlmc_jax.adaptation import frame_fit, modes, step_size, stuck_chains, warmup
from prlmc_jax.adaptation.bend_fit import schedule
from prlmc_jax.engine.history import History, Owners
from prlmc_jax.engine.setup import Setup
from prlmc_jax.engine.snapshot import LEAST_FRICTION, MOST_FRICTION, Snapshot
from prlmc_jax.engine.statistics import Statistics
from prlmc_jax.model.batching import Point
from prlmc_jax.runtime.anywhere import FALSE, Array, namespace

# With a wall or a jump in one of this many steps, gradients are no guide to a frame or a bend.
_OFTEN = 100
_LAST_RESTART = 48  # a stage that only a run which keeps restarting reaches


class Lesson(NamedTuple):
    snapshot: Snapshot  # with the new tuning, and with lost chains moved
    is_moved: Array  # whether chains were in the wrong place, so that the draws so far are too
    is_bent_anew: Array
    is_settled: Array  # whether warm-up may end
    mass: Array  # the log of that of the mode, if the chains are held in one


def study(
    setup: Setup, now: Snapshot, first_round: Array, stage: Statistics, history: History
) -> Lesson:
    """Learn from the stage that began after `first_round`."""
    tuning, xp, is_exact = now.tuning, namespace(now, history), now.tuning.is_exact
    owners = Owners(setup, is_exact, tuning.frame)
    # The first quarter of a stage still remembers the last one's frame and step.
    is_recent = history.rounds > first_round + (now.rounds - first_round) // 4
    ceiling = history.ceiling(is_recent)
    is_above = is_recent & ~(history.points.value < ceiling)
    points, weights = history.in_frame(tuning, is_recent & ~is_above)

    is_flung = (owners.by_chain("sum", weights) == 0) & owners.by_chain("any", is_above)
    # The window may have left a walker beyond a huge penalty, which the gradient does not show.
    is_high = tuning.within_field(now.positions)[1] + now.logdensities < -ceiling
    is_flung = xp.where(is_exact, is_high & (is_flung | ~now.warm), is_flung)
    # On an improper density chains stray for ever, and the run must get far enough to say so.
    may_restart = now.stages[_LAST_RESTART, 0] == 0
    is_mixed = FALSE if tuning.mixture is None else tuning.mixture.is_joint
    is_lost = stuck_chains.lost(owners, points, weights, is_flung, is_mixed) & may_restart
    has_left = now.warm & stuck_chains.have_all_left(points.position, weights) & may_restart
    is_moved = is_lost.any() | has_left

    is_bounded = xp.where(is_exact, stage.has_met_jumps(_OFTEN), _OFTEN * stage.exits > stage.slots)
    # Walkers begin where the window left off, which is near equilibrium unless it met jumps.
    # In a field they begin from its approximation, and have a warm-up of their own.
    is_tuned = now.warm | (is_exact & ~stage.has_met_jumps() & (tuning.field is None))
    weights = weights * ~owners.by_point(is_lost)
    fit = _refitted(now, stage, points, weights, is_bounded, is_tuned)
    friction = xp.clip(1.2 / fit.widest, LEAST_FRICTION, MOST_FRICTION)
    factor = step_size.factor(now, stage, friction)
    step = step_size.scaled(tuning, factor, is_tuned)
    after = now.at(now.points.at(stuck_chains.sources(is_lost)))._replace(
        tuning=tuning._replace(frame=fit.frame, step_size=step, friction=friction)
    )
    pace = xp.where(is_bounded | is_moved, np.inf, tuning.step_size * factor)
    after, is_bent_anew, is_pending = schedule.bent_if_slow(after, pace, history, owners, is_recent)
    is_settled = (is_tuned | warmup.is_over(setup, tuning, stage, fit.change)) & ~is_pending
    return Lesson(after, is_moved, is_bent_anew, is_settled, modes.mass(tuning, points, weights))


def _refitted(
    now: Snapshot,
    stage: Statistics,
    points: Point,
    weights: Array,
    is_bounded: Array,
    is_tuned: Array,
) -> frame_fit.Fit:
    """The frame for a stage's points. Gradients do not feel a bound, so there it hugs them."""
    xp, dtype = namespace(now, points), stage.time.dtype
    # The ridge is the weight of the present frame, which after warm-up rests on earlier stages.
    # Chains that only ever leave the support spend no time in it, and still show it to be narrow.
    evidence = stage.time + stage.exits.astype(dtype) / 2
    ridge = 5 / xp.maximum(evidence, 1e-3) + 0.2 * is_tuned.astype(dtype)
    widest = xp.where(is_bounded, xp.ones_like(ridge), np.inf)
    x, _, gradients = points
    return frame_fit.refit(now.tuning.frame, x, gradients, weights, ridge, widest)
