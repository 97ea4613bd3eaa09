"""End a stage: retune, decide whether warm-up is over, and begin a longer stage."""

import functools
from collections.abc import Sequence

import numpy as np
from jax.tree_util import Partial

from prlmc_jax.model.anywhere import Array, fetch, namespace, select, typed_like, when, with_row
from prlmc_jax.model.batching import Point, Setup
from prlmc_jax.sampler import bias, precision, rebend, retune, tally
from prlmc_jax.sampler.history import History
from prlmc_jax.sampler.retune import Lesson
from prlmc_jax.sampler.round import Chains, begin, reframe
from prlmc_jax.sampler.stages import Run, snapshot_of
from prlmc_jax.sampler.tuning import Tuning

LONGEST_WARMUP = 1500
_SHORTEST_TRIAL = 12  # rounds that give a bend's next fit enough points


def reviewed(
    potential: Partial,
    setups: Sequence[Setup],
    runs: Sequence[Run],
    last_round: Array,
    may_drop: bool = False,
) -> tuple[Run, ...]:
    """The runs, after the review of the one that has reached the end of its stage, if any has.

    A traced program has a run for each kernel. They share the fit of a bend, which is half of all
    that it compiles.

    If chains turn out to have been where there is next to no mass, warm-up begins again, and the
    draws so far must be dropped. With `may_drop`, so it does if early draws would earn a warning,
    and a new bend promises better ones.
    """
    on_device, runs = [run.live.history.points for run in runs], fetch(runs)  # They are large.
    are_due = [run.rounds == run.stage_end for run in runs]
    lessons = list(map(_lesson, setups, runs, are_due))
    first, last = ((each.snapshot.tuning, each.look) for each in (lessons[0], lessons[-1]))
    tuning, look = select(are_due[-1], last, first)
    bent = when(look.is_due, lambda _: rebend.attempted(tuning, look), (tuning, np.False_))
    conclusions = (
        functools.partial(_concluded, potential, setup, lesson, *bent, points, last_round, may_drop)
        for setup, lesson, points in zip(setups, lessons, on_device, strict=True)
    )
    return tuple(map(when, are_due, conclusions, runs))


def _lesson(setup: Setup, run: Run, is_due: Array) -> Lesson:
    now, no = snapshot_of(run), np.False_

    def studied(_: Lesson) -> Lesson:
        return retune.study(setup, now, run.reviewed.rounds, run.live.stage, run.live.history)

    return when(is_due, studied, Lesson(now, no, no, no, rebend.no_look(now.tuning)))


def _concluded(
    potential: Partial,
    setup: Setup,
    lesson: Lesson,
    tuning: Tuning,
    is_bent_anew: Array,
    points: Point,
    last_round: Array,
    may_drop: bool,
    run: Run,
) -> Run:
    """The run at the beginning of its next stage, with this `tuning` and its history's `points`."""
    before, live, xp = snapshot_of(run), run.live, namespace(run)
    old, empty, is_moved = before.tuning, tally.empty(tuning.frame.center), lesson.is_moved
    after, is_settled = retune.after_look(lesson, tuning, is_bent_anew)
    overdue = (before.stages[0, 0] > 0) & (live.rounds > before.stages[0, 0] + LONGEST_WARMUP)
    is_spoilt = is_bent_anew & ~overdue & bias.is_rough(before.kept, old.target_bias) & may_drop
    # Walkers take over from a window that may have been overdue, and need time of their own.
    overdue &= (before.stage_length > LONGEST_WARMUP // 4) | (not setup.exact)
    warm = (before.warm | is_settled | overdue) & ~is_moved & ~is_spoilt
    if cost := precision.num_rounds(setup, before):
        warm &= ~old.is_exact | (live.rounds + cost <= last_round)
        measured = functools.partial(precision.measured, potential, setup)
        after = when(warm & old.is_exact, measured, typed_like(before, after))
    row = live.rounds.astype(old.step_size.dtype), old.step_size, live.stage.largest_heat()
    after = after._replace(
        tuning=after.tuning._replace(hottest=live.hottest),
        warmup_rounds=xp.where(before.warm, before.warmup_rounds, after.rounds) * warm,
        stage_length=_next_length(before.stage_length, warm, is_bent_anew | is_moved),
        kept=select(warm, before.kept, empty),
        stages=with_row(before.stages, xp.sum(before.stages[:, 0] > 0), xp.stack(row)),
    )
    after = typed_like(before, after)

    def begun_anew(chains: Chains) -> Chains:
        fresh = begin(setup, after.tuning, after.points)
        return fresh._replace(clock=chains.clock, diverging=chains.diverging)

    chains = reframe(live.chains, old.frame, after.tuning.frame)
    live = live._replace(
        rounds=after.rounds,
        chains=when(is_moved | is_bent_anew, begun_anew, chains),
        stage=empty,
        history=History(points, live.history.rounds * ~is_moved),
        written=xp.where(warm, live.written, run.taken),
    )
    return Run(after, typed_like(run.live, live), run.taken)


def _next_length(length: Array, warm: Array, is_on_trial: Array) -> Array:
    """Stages grow, and faster after warm-up. A new bend or place is tried in a shorter one."""
    xp = namespace(length, warm, is_on_trial)
    grown = xp.where(warm, 2 * length, 4 * length // 3)
    trial = xp.maximum(warm * length // 2, _SHORTEST_TRIAL)
    return xp.where(is_on_trial, xp.minimum(grown, trial), grown)
