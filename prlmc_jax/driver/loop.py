"""The host's loop: run stages until there are enough draws, with progress, saves and Ctrl-C."""

import functools
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

from prlmc_jax.driver import starts, stopping, traced
from prlmc_jax.driver.interrupts import Interrupts
from prlmc_jax.driver.progress import Bar
from prlmc_jax.driver.random_starts import RandomStarts, searched_from
from prlmc_jax.driver.request import Job
from prlmc_jax.driver.store import Store
from prlmc_jax.model import checks, memory, threads
from prlmc_jax.model.anywhere import Array
from prlmc_jax.model.batching import Setup
from prlmc_jax.result import Result, from_record
from prlmc_jax.results import npz
from prlmc_jax.results.diagnostics import flat_ess
from prlmc_jax.results.record import Ending, Record
from prlmc_jax.sampler import stages
from prlmc_jax.sampler.round import Draw
from prlmc_jax.sampler.snapshot import Snapshot
from prlmc_jax.sampler.stages import Run

_SECONDS_BETWEEN_SAVES = 2.0


def from_the_start(
    job: Job, snapshot: Snapshot, points: Array, source: RandomStarts | None
) -> Result:
    """Run a job from a snapshot that has not searched, and from `starts.flatten`'s `points`."""
    rows = points.reshape(-1, points.shape[-1])
    if checks.is_traced((snapshot, job.potential, job.recorder)):
        return from_record(traced.collect(job, source, snapshot, rows))
    with ThreadPoolExecutor() as pool:  # The rounds compile while the search goes on.
        stages.compile_ahead(job.warmup, snapshot, pool.submit)
        snapshot = searched_from(source, job, snapshot, rows, job.max_rounds)
    if snapshot.has_bad_start:
        raise ValueError(starts.explain(job.potential, job.form.layout, points))
    memory.hand_back(job.form.layout.size)
    return on_host(job, job.warmup, snapshot)


class _Reached(NamedTuple):
    """How far the host has come. It is replaced whole, so an interrupt finds it consistent."""

    setup: Setup
    snapshot: Snapshot
    store: Store

    def record(self, job: Job, ending: Ending) -> Record:
        return job.record(self.setup, self.snapshot, self.store.draws(), np.int32(ending))


def on_host(job: Job, setup: Setup, snapshot: Snapshot, earlier: Draw | None = None) -> Result:
    """Go on from a snapshot of chains with this `setup`, and add to their `earlier` draws."""
    earlier = job.blank(setup, 0, np) if earlier is None else earlier
    reached = _Reached(setup, snapshot, Store.of(earlier))
    run, reached = _handed_over_if_due(job, stages.start(setup, snapshot), reached)
    goal = stopping.first_goal(job, reached.store.num_draws)
    ending, next_save, next_look = None, 0.0, int(snapshot.rounds) + stopping.PATIENCE
    with Bar(job.progress, job.form.spans_hosts) as bar, Interrupts(setup.batching) as interrupts:
        try:
            while ending is None:
                if reached.store.num_draws >= goal:
                    goal, ending = stopping.next_goal(job, reached.store.draws(), reached.snapshot)
                elif run.reviewed.is_hopeless:
                    ending = Ending.HOPELESS
                elif reached.snapshot.rounds >= job.max_rounds:
                    ending = Ending.MAX_ROUNDS
                elif interrupts.is_agreed():
                    ending = Ending.INTERRUPTED
                elif reached.snapshot.rounds >= next_look:
                    next_look += next_look // 4
                    if stopping.is_futile(job, reached.store.draws(), goal):
                        ending = Ending.NOT_MIXING
                else:
                    run, reached = _advanced(job, run, reached, goal, interrupts)
                    if bar.is_due():
                        ess = bar.lately(
                            functools.partial(stopping.rough_ess, reached.store.draws())
                        )
                        _show(bar, reached, goal, ess)
                    if job.checkpoint is not None and time.monotonic() > next_save:
                        next_save = _save(job, reached, job.checkpoint)
        except KeyboardInterrupt:
            ending = Ending.INTERRUPTED
        del run  # Its history may be large.
        record = reached.record(job, ending)
        if job.checkpoint is not None:
            _write(record, job.checkpoint)
        result = from_record(record)
        if bar.is_visible():
            _show(bar, reached, goal, np.fmin.reduce(flat_ess(record, result.diagnostics)))
    return result


def _advanced(
    job: Job, run: Run, reached: _Reached, goal: int, interrupts: Interrupts
) -> tuple[Run, _Reached]:
    setup, _, store = reached
    run, block, ready = stages.advance(
        job.potential, setup, run, goal - store.num_draws, job.max_rounds, interrupts.allow_a_round
    )
    if ready > 0:
        store = store.plus(job.store(block), int(ready), goal)
    memory.hand_back(size := job.form.layout.size)
    if run.rounds == run.stage_end:
        with threads.enough_for(size):
            run = stages.review(setup, run, may_drop=not store.is_resumed)
        memory.hand_back(size)
    if not run.reviewed.warm:
        return run, _without_draws(job, setup, run)
    reached = _Reached(setup, stages.snapshot_of(run), store)
    return _handed_over_if_due(job, run, reached)


def _handed_over_if_due(job: Job, run: Run, reached: _Reached) -> tuple[Run, _Reached]:
    """Once warm, change to the chains and the kernel that are to give the draws."""
    if reached.setup == job.setup or not reached.snapshot.warm:
        return run, reached
    run = stages.handed_over(job.setup, reached.snapshot)
    return run, _without_draws(job, job.setup, run)


def _without_draws(job: Job, setup: Setup, run: Run) -> _Reached:
    return _Reached(setup, stages.snapshot_of(run), Store.of(job.blank(setup, 0, np)))


def _show(bar: Bar, reached: _Reached, goal: int, ess: float) -> None:
    _, snapshot, store = reached
    phase = "sampling" if snapshot.warm else "warm-up"
    bar.show(
        phase, store.num_draws, goal, int(snapshot.rounds), int(snapshot.kept.divergences), ess
    )


def _save(job: Job, reached: _Reached, path: Path) -> float:
    """Write a checkpoint. Returns when the next is due, so that saving takes a tenth at most."""
    began = time.monotonic()
    _write(reached.record(job, Ending.INTERRUPTED), path)
    return began + max(_SECONDS_BETWEEN_SAVES, 10 * (time.monotonic() - began))


def _write(record: Record, path: Path) -> None:
    try:
        npz.write(record, path)
    except OSError as error:  # A full disk must not cost the run.
        checks.warn(f"The checkpoint was not written ({error}). Save the result elsewhere.")
