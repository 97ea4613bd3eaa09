"""Run stages until there are enough draws: in a traced loop under `jit`, or else from the host.

Both loops make the same calls in the same order, so they give the same draws. Only the host's
can watch the ESS, show progress, save and be interrupted.
"""

import functools
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from prlmc_jax.driver import starts, stopping
from prlmc_jax.driver.progress import Bar
from prlmc_jax.driver.request import Job
from prlmc_jax.model import checks
from prlmc_jax.result import Result, from_record
from prlmc_jax.results import npz
from prlmc_jax.results.diagnostics import flat_ess
from prlmc_jax.results.record import Ending, Record
from prlmc_jax.sampler import stages
from prlmc_jax.sampler.round import Draw
from prlmc_jax.sampler.stages import Run, Snapshot

_SECONDS_BETWEEN_SAVES = 2.0


def run_job(job: Job, rng_key: jax.Array, points: Any, target_bias: float, thinning: int) -> Result:
    """Run a job from its start, which `starts.flatten` gives as `points`."""
    key, thinning = checks.key(rng_key), checks.count("thinning", thinning)
    target_bias = checks.positive("target_bias", target_bias)
    snapshot = _first_snapshot(job, key, points, target_bias, thinning)
    if not checks.is_traced((snapshot, job.recorder)):
        if stages.has_bad_start(jax.device_get(snapshot)):
            raise ValueError(starts.explain(job.potential, job.form.layout, points))
        return on_host(job, stages.start(job.setup, snapshot))
    if job.num_draws is None or job.checkpoint is not None:
        raise ValueError(
            "target_ess and checkpoint do not work under jit or vmap, which fix shapes and write "
            "no files. Pass num_draws alone, or call sample outside them: it compiles itself."
        )
    return from_record(_traced(job, snapshot))


def _first_snapshot(
    job: Job, key: jax.Array, points: Any, target_bias: float, thinning: int
) -> Snapshot:
    """Run the search, and compile the rounds meanwhile: that is most of a small model's time."""
    setup = job.setup
    inputs = (key, job.potential, setup, points, target_bias, thinning, job.max_rounds)
    if checks.is_traced(inputs) or setup.batching.devices is not None:
        return stages.first_snapshot(*inputs)  # type: ignore[no-any-return]
    run = stages.start.eval_shape(setup, stages.first_snapshot.eval_shape(*inputs))
    rounds = stages.advance.lower(job.potential, setup, run, np.int32(0), np.int32(0))
    with ThreadPoolExecutor(max_workers=1) as pool:
        pool.submit(rounds.compile)
        snapshot: Snapshot = stages.first_snapshot(*inputs)
        stages.start.lower(setup, snapshot).compile()
        stages.review.lower(setup, run).compile()
    return snapshot


def _traced(job: Job, snapshot: Snapshot) -> Record:
    """Collect `job.num_draws` draws in pure JAX. Those that are not reached stay NaN."""
    num_draws, setup = job.num_draws, job.setup
    assert num_draws is not None
    last_round = jnp.int32(job.max_rounds)

    def goes_on(carry: tuple[Run, Draw, jax.Array]) -> jax.Array:
        run, _, count = carry
        unfinished = (count < num_draws) & (run.rounds < last_round)
        return jnp.logical_and(unfinished, ~stages.is_hopeless(run.reviewed))

    def collect(carry: tuple[Run, Draw, jax.Array]) -> tuple[Run, Draw, jax.Array]:
        run, draws, count = carry
        run, block, ready = stages.advance(job.potential, setup, run, num_draws - count, last_round)
        offsets = jnp.arange(block.logdensity.shape[1], dtype=jnp.int32)
        places = jnp.where(offsets < ready, count + offsets, num_draws)
        block = block._replace(position=job.store(block.position))
        draws = jax.tree.map(lambda old, new: old.at[:, places].set(new, mode="drop"), draws, block)
        run = lax.cond(run.rounds == run.stage_end, stages.review, lambda _, run: run, setup, run)
        return run, draws, count + ready

    carry = (stages.start(setup, snapshot), job.blank(num_draws, jnp), jnp.int32(0))
    run, draws, count = lax.while_loop(goes_on, collect, carry)
    short = jnp.where(stages.is_hopeless(run.reviewed), Ending.HOPELESS, Ending.MAX_ROUNDS)
    ending = jnp.where(count == num_draws, Ending.FINISHED, short).astype(jnp.int32)
    return Record(job.form, stages.snapshot_of(run), draws, ending)


class _Reached(NamedTuple):
    """How far the host has come. It is replaced whole, so an interrupt finds it consistent."""

    run: Run
    reviewed: Snapshot  # `run.reviewed`, on the host
    rounds: int
    blocks: tuple[Draw, ...]
    num_draws: int

    def draws(self) -> Draw:
        joined: Draw = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *self.blocks)
        return joined


def on_host(job: Job, run: Run, earlier: Draw | None = None) -> Result:
    """Collect draws after the `earlier` ones."""
    earlier = job.blank(0, np) if earlier is None else earlier
    count = earlier.logdensity.shape[1]
    reached = _Reached(run, jax.device_get(run.reviewed), int(run.rounds), (earlier,), count)
    last_round = job.max_rounds
    goal = max(count, stopping.FIRST_CHECK) if job.num_draws is None else count + job.num_draws
    ending, next_save, next_look = None, 0.0, reached.rounds + stopping.PATIENCE
    with Bar(job.progress) as bar:
        try:
            while ending is None:
                if reached.num_draws >= goal:
                    goal, ending = stopping.next_goal(job, reached.draws())
                elif stages.is_hopeless(reached.reviewed):
                    ending = Ending.HOPELESS
                elif reached.rounds >= last_round:
                    ending = Ending.MAX_ROUNDS
                elif reached.rounds >= next_look:
                    next_look += next_look // 4
                    if stopping.is_futile(job, reached.draws(), goal):
                        ending = Ending.NOT_MIXING
                else:
                    reached = _advanced(job, reached, goal, last_round)
                    if bar.is_due():
                        ess = bar.lately(functools.partial(stopping.rough_ess, reached.blocks))
                        _show(bar, reached, goal, ess)
                    if job.checkpoint is not None and time.monotonic() > next_save:
                        next_save = _save(job, reached, job.checkpoint)
        except KeyboardInterrupt:
            ending = Ending.INTERRUPTED
        record = _record(job, reached, ending)
        if job.checkpoint is not None:
            _write(record, job.checkpoint)
        result = from_record(record)
        if bar.is_visible():
            _show(bar, reached, goal, np.fmin.reduce(flat_ess(record, result.diagnostics)))
    return result


def _advanced(job: Job, reached: _Reached, goal: int, last_round: int) -> _Reached:
    limits = np.int32(goal - reached.num_draws), np.int32(last_round)
    run, block, ready = stages.advance(job.potential, job.setup, reached.run, *limits)
    rounds, count = int(run.rounds), int(ready)
    blocks, reviewed = reached.blocks, reached.reviewed
    if count > 0:
        if job.form.stores_position:
            position = job.form.layout.unflatten(np.asarray(block.position))
        else:
            position = job.store(block.position)
        block = block._replace(position=position)
        blocks += (jax.tree.map(lambda part: np.array(np.asarray(part)[:, :count]), block),)
    if rounds == reviewed.rounds + reviewed.stage_length:
        run = stages.review(job.setup, run)
        reviewed = jax.device_get(run.reviewed)
    return _Reached(run, reviewed, rounds, blocks, reached.num_draws + count)


def _show(bar: Bar, reached: _Reached, goal: int, ess: float) -> None:
    phase = "sampling" if reached.reviewed.warm else "warm-up"
    divergences = int(reached.reviewed.kept.divergences)
    divergences += int(reached.run.stage.divergences) if reached.reviewed.warm else 0
    bar.show(phase, reached.num_draws, goal, reached.rounds, divergences, ess)


def _save(job: Job, reached: _Reached, path: Path) -> float:
    """Write a checkpoint. Returns when the next is due, so that saving takes a tenth at most."""
    began = time.monotonic()
    _write(_record(job, reached, Ending.INTERRUPTED), path)
    return began + max(_SECONDS_BETWEEN_SAVES, 10 * (time.monotonic() - began))


def _write(record: Record, path: Path) -> None:
    try:
        npz.write(record, path)
    except OSError as error:  # A full disk must not cost the run.
        checks.warn(f"The checkpoint was not written ({error}). Save the result elsewhere.")


def _record(job: Job, reached: _Reached, ending: Ending) -> Record:
    run = jax.device_get(reached.run._replace(history=None, waiting=None))  # type: ignore[arg-type]
    return Record(job.form, stages.snapshot_of(run), reached.draws(), np.int32(ending))
