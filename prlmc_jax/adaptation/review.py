"""End a stage: retune, decide whether warm-up is over and which kernel goes on, and begin the next.

Stages grow longer for as long as a run lasts, so tuning fades out, and warm-up is only the part of
the run whose draws are not kept. All of this runs `anywhere`.
"""

from jax.tree_util import Partial

from prlmc_jax.adaptation import modes, precision, retune, warmup
from prlmc_jax.engine import stage as stages
from prlmc_jax.engine import statistics
from prlmc_jax.engine.setup import Choice, Setup
from prlmc_jax.engine.snapshot import Snapshot
from prlmc_jax.engine.stage import Run
from prlmc_jax.runtime import threads
from prlmc_jax.runtime.anywhere import Array, fetch, namespace, select, typed_like, when, with_row

_SHORTEST_TRIAL = 12  # rounds that give a bend's next fit enough points


def reviewed(potential: Partial, setup: Setup, run: Run, last_round: Array) -> Run:
    """The run at the beginning of its next stage.

    If chains turn out to have been where there is next to no mass, warm-up begins again, and the
    draws so far must be dropped.
    """
    (now, stage), history = stages.snapshot_of(setup, run), run.buffers.history
    assert history is not None
    xp, old, visited = namespace(now), now.tuning, fetch(history)
    with threads.enough_for(len(old.hottest)):
        lesson = retune.study(setup, now, run.reviewed.rounds, stage, visited)
    after, is_moved, is_bent_anew, is_settled, mass = lesson

    overdue = warmup.is_overdue(now, now.rounds)
    # Walkers take over from a window that may have been overdue, and need time of their own.
    overdue &= (now.stage_length > warmup.LONGEST // 4) | ~old.is_exact
    warm = (now.warm | is_settled | overdue) & ~is_moved
    leaves_mode = warm & modes.is_in_one(old) & modes.is_learnt(after)
    warm &= ~modes.is_in_one(old)
    may_hand_over = ~now.warm & ~old.is_exact & (setup.choice is not Choice.PICARD)
    warm &= ~may_hand_over | (now.rounds + precision.num_rounds(setup, now) <= last_round)
    row = now.rounds.astype(old.step_size.dtype), old.step_size, stage.largest_heat()
    after = after._replace(
        warmup_rounds=xp.where(now.warm, now.warmup_rounds, now.rounds) * warm,
        stage_length=_next_length(now.stage_length, warm, is_bent_anew | is_moved),
        kept=select(warm, now.kept, statistics.empty(old.hottest)),
        stages=with_row(now.stages, xp.sum(now.stages[:, 0] > 0), xp.stack(row)),
    )
    after = typed_like(now, after)
    if old.mixture is not None:
        after = when(leaves_mode, lambda learnt: modes.in_the_next(learnt, mass), after)
    outcome = after, warm & may_hand_over, is_moved | leaves_mode, is_bent_anew
    after, may_hand_over, is_moved, is_bent_anew = setup.batching.agreed(outcome)
    if setup.choice is not Choice.PICARD:
        after = when(may_hand_over, lambda ended: handed_over(potential, setup, ended), after)
    is_afresh = is_moved | (after.tuning.is_exact != old.is_exact)
    history = history._replace(rounds=visited.rounds * ~is_afresh)
    run = run._replace(buffers=run.buffers._replace(history=history))
    return stages.following(setup, run, after, is_afresh | is_bent_anew)


def handed_over(potential: Partial, setup: Setup, snapshot: Snapshot) -> Snapshot:
    """Once the window is warm, the walkers go on, unless rounding would swamp their accept step."""
    if precision.num_rounds(setup, snapshot):
        snapshot = setup.batching.agreed(precision.measured(potential, setup, snapshot))
        snapshot = snapshot._replace(warmup_rounds=snapshot.rounds)
    is_exact = (snapshot.grain <= precision.COARSE) | (setup.choice is Choice.EXACT)
    return select(is_exact, warmup.handed_over(setup, snapshot, is_exact=True), snapshot)


def _next_length(length: Array, warm: Array, is_on_trial: Array) -> Array:
    """Stages grow, and faster after warm-up. A new bend or place is tried in a shorter one."""
    xp = namespace(length, warm, is_on_trial)
    grown = xp.where(warm, 2 * length, 4 * length // 3)
    trial = xp.maximum(warm * length // 2, _SHORTEST_TRIAL)
    return xp.where(is_on_trial, xp.minimum(grown, trial), grown)
