"""The tuned sampler as pure functions: find a first snapshot, then advance and review in stages.

A stage is a stretch of rounds with one frame and one step. Its review retunes both. Stages grow
longer for as long as the run lasts, so tuning fades out, and warm-up is only the part of the run
whose draws are not kept.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from prlmc_jax.geometry import laplace
from prlmc_jax.model.batching import Setup
from prlmc_jax.model.layout import epsilon
from prlmc_jax.sampler import retune, tally
from prlmc_jax.sampler.retune import History
from prlmc_jax.sampler.round import Chains, Draw, Tuning, begin, one_round, reframe
from prlmc_jax.sampler.tally import Tally

# Draws this far apart in time are nearly independent when the target is close to Gaussian.
SPACING = 2.0

_FIRST_STAGE = 6
LONGEST_WARMUP = 1500
_MOST_STAGES = 64
_LONGEST_CALL = 64  # rounds between chances to show progress, save or stop


class Snapshot(NamedTuple):
    """All that a run needs to go on. This is what a saved file holds, besides the draws."""

    key: jax.Array  # the data of a threefry key
    tuning: Tuning
    positions: jax.Array  # (chains, p)
    logdensities: jax.Array  # (chains,): -inf marks a bad start, and NaN one not yet evaluated
    rounds: jax.Array
    warmup_rounds: jax.Array  # 0 until warm-up is over
    stage_length: jax.Array
    kept: Tally  # the sums since warm-up
    stages: jax.Array  # a row for each stage: its last round, step size and heat; then NaN

    @property
    def warm(self) -> jax.Array:
        return self.warmup_rounds > 0


class Run(NamedTuple):
    """A run in progress."""

    reviewed: Snapshot  # as of the start of this stage
    rounds: jax.Array
    chains: Chains
    stage: Tally
    hottest: jax.Array  # (p,): a unit vector along the direction with the most heat
    history: History
    waiting: jax.Array  # (chains, capacity, p + 3): packed draws of chains ahead of the slowest
    num_waiting: jax.Array  # (chains,)

    @property
    def stage_end(self) -> jax.Array:
        return self.reviewed.rounds + self.reviewed.stage_length


@jax.jit
def first_snapshot(
    key: jax.Array,
    potential: Partial,
    setup: Setup,
    starts: jax.Array,
    target_bias: float,
    thinning: int,
    max_rounds: int,
) -> Snapshot:
    """Search for a frame. `starts` has shape (p,), or (chains, p) for a start for each chain."""
    data = jax.random.key_data(key).reshape(-1, 2).sum(axis=0, dtype=jnp.uint32)
    budget = jnp.int32(max_rounds)
    first = jnp.atleast_2d(starts)[0]
    frame, value, rounds = laplace.search(_key_of(data, 0), potential, setup, first, budget - 1)
    if starts.ndim == 1:
        positions = jnp.tile(frame.center, (setup.num_chains, 1))
        values = jnp.full(setup.num_chains, jnp.where(rounds > 0, value, jnp.nan))
    else:
        (positions, values, _), more = laplace.approach(
            potential, setup, frame, value, starts, budget - rounds
        )
        rounds += more
    spacing = SPACING * jnp.asarray(thinning, first.dtype)
    numbers = retune.FIRST_STEP, retune.MOST_FRICTION, target_bias, spacing
    return Snapshot(
        key=data,
        tuning=Tuning(frame, *(jnp.asarray(number, first.dtype) for number in numbers)),
        positions=positions,
        logdensities=-values,
        rounds=rounds,
        warmup_rounds=jnp.int32(0),
        stage_length=jnp.int32(_FIRST_STAGE),
        kept=tally.empty(first),
        stages=jnp.full((_MOST_STAGES, 3), jnp.nan, first.dtype),
    )


@jax.jit
def start(setup: Setup, snapshot: Snapshot) -> Run:
    frame = snapshot.tuning.frame
    size, dtype = len(frame.center), frame.center.dtype
    shape = (setup.num_chains, min(64, max(4, 2**22 // (setup.num_chains * size))))
    return Run(
        reviewed=snapshot,
        rounds=snapshot.rounds,
        chains=begin(setup, frame, snapshot.positions, snapshot.logdensities),
        stage=tally.empty(frame.center),
        hottest=jnp.full(size, size**-0.5, dtype),
        history=retune.empty_history(setup, frame.center),
        waiting=jnp.zeros((*shape, size + 3), dtype),
        num_waiting=jnp.zeros(setup.num_chains, jnp.int32),
    )


@jax.jit
def advance(
    potential: Partial, setup: Setup, run: Run, wanted: jax.Array, last_round: jax.Array
) -> tuple[Run, Draw, jax.Array]:
    """Take rounds until every chain has `wanted` more draws, the stage ends, or a while has passed.

    Returns the run, a block of draws with leading axes (chain, draw), and how many of them count.
    """
    block = run.waiting.shape[1] // 2  # The other half lets fast chains run ahead.
    wanted = jnp.minimum(wanted, block)
    last_round = jnp.minimum(jnp.minimum(last_round, run.stage_end), run.rounds + _LONGEST_CALL)
    run = lax.while_loop(
        lambda run: (run.rounds < last_round) & (run.num_waiting.min() < wanted),
        lambda run: _one_round(potential, setup, run),
        run,
    )
    ready = jnp.minimum(run.num_waiting.min(), wanted)
    packed, rest = run.waiting[:, :block], jnp.roll(run.waiting, -ready, axis=1)
    draws = Draw(packed[..., :-3], packed[..., -3], packed[..., -2] > 0, packed[..., -1])
    return run._replace(waiting=rest, num_waiting=run.num_waiting - ready), draws, ready


@jax.jit
def review(setup: Setup, run: Run) -> Run:
    """End a stage: retune, decide whether warm-up is over, and begin a longer stage."""
    before, stage = snapshot_of(run), run.stage
    tuning = before.tuning
    fit = retune.refit(tuning.frame, run.history, stage, before.warm)
    overdue = run.rounds - jnp.nan_to_num(before.stages[0, 0], nan=jnp.inf) > LONGEST_WARMUP
    warm = before.warm | retune.is_over(tuning, stage, fit.change, before.logdensities) | overdue
    row = jnp.stack([run.rounds.astype(stage.time.dtype), tuning.step_size, stage.largest_heat()])
    after = before._replace(
        tuning=retune.retuned(tuning, fit, stage, before.warm),
        warmup_rounds=jnp.where(warm & ~before.warm, run.rounds, before.warmup_rounds),
        stage_length=jnp.where(warm, 2 * before.stage_length, 4 * before.stage_length // 3),
        stages=before.stages.at[jnp.sum(before.stages[:, 0] >= 0)].set(row, mode="drop"),
    )
    return run._replace(
        reviewed=after,
        chains=reframe(run.chains, tuning.frame, fit.frame),
        stage=tally.empty(fit.frame.center),
        history=run.history._replace(weights=jnp.zeros_like(run.history.weights)),
    )


def snapshot_of(run: Run) -> Snapshot:
    """The run as of now. This and `is_hopeless` also work on NumPy arrays, with no compiling."""
    before = run.reviewed
    kept = before.kept.plus(jax.tree.map(lambda total: total * before.warm, run.stage))
    return before._replace(
        positions=run.chains.position,
        logdensities=run.chains.logdensity,
        rounds=run.rounds,
        kept=kept,
    )


def has_bad_start(snapshot: Snapshot) -> jax.Array:
    return (snapshot.logdensities == -jnp.inf).any()


def is_improper(snapshot: Snapshot) -> jax.Array:
    """Whether the frame has run away, or has become so flat a pancake that rounding rules it."""
    frame = snapshot.tuning.frame
    flattened: jax.Array = frame.stretch.min() < epsilon(frame.stretch.dtype) ** 0.75
    return laplace.has_run_away(frame, snapshot.logdensities) | flattened


def is_hopeless(snapshot: Snapshot) -> jax.Array:
    return has_bad_start(snapshot) | is_improper(snapshot)


def _one_round(potential: Partial, setup: Setup, run: Run) -> Run:
    before, capacity = run.reviewed, run.waiting.shape[1]
    room = jnp.where(before.warm, capacity - run.num_waiting, setup.num_midpoints + 1)
    key = _key_of(before.key, run.rounds + 1)
    moved, found = one_round(key, potential, setup, before.tuning, run.chains, room)

    is_kept = found.is_draw & before.warm
    counts = run.num_waiting[:, None] + jnp.cumsum(is_kept, axis=1, dtype=jnp.int32)
    places = jnp.arange(setup.num_chains)[:, None], jnp.where(is_kept, counts - 1, capacity)
    waiting = run.waiting.at[places].set(jnp.dstack(found.draws), mode="drop")
    stage = run.stage.plus(tally.of_round(found, run.hottest, before.tuning.friction))
    hottest = stage.heat_direction + 1e-15 * run.hottest
    progress = (run.rounds - before.rounds).astype(hottest.dtype) / before.stage_length
    return Run(
        reviewed=before,
        rounds=run.rounds + 1,
        chains=moved,
        stage=stage,
        hottest=hottest / jnp.linalg.norm(hottest),
        history=retune.record(run.history, setup, found, progress),
        waiting=waiting,
        num_waiting=counts[:, -1],
    )


def _key_of(data: jax.Array, round_number: jax.Array | int) -> jax.Array:
    """Threefry's streams are independent even for related keys, and `fold_in` compiles slowly."""
    offset = jnp.uint32(round_number + 1) * np.array([0x9E3779B9, 0], np.uint32)
    return jnp.asarray(jax.random.wrap_key_data(data + offset, impl="threefry2x32"))
