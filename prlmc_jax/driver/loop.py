"""The host's loop: run stages until there are enough draws, with progress, saves and Ctrl-C."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from prlmc_jax.driver import starts, stopping, traced
from prlmc_jax.driver.checkpoint import Checkpoint
from prlmc_jax.driver.interrupts import Interrupts
from prlmc_jax.driver.progress import Bar
from prlmc_jax.driver.random_starts import RandomStarts, searched_from
from prlmc_jax.driver.request import Job
from prlmc_jax.driver.store import Store
from prlmc_jax.model import checks, memory, threads
from prlmc_jax.model.anywhere import Array
from prlmc_jax.model.batching import Setup
from prlmc_jax.result import Result, from_record, reported
from prlmc_jax.results.diagnostics import flat_ess
from prlmc_jax.results.record import Ending, Record
from prlmc_jax.sampler import review, stages
from prlmc_jax.sampler.round import Draw
from prlmc_jax.sampler.snapshot import Snapshot
from prlmc_jax.sampler.stages import Run


def from_the_start(
    job: Job, snapshot: Snapshot, points: Array, source: RandomStarts | None
) -> Result:
    """Run a job from a snapshot that has not searched, and from `starts.flatten`'s `points`."""
    rows = points.reshape(-1, points.shape[-1])
    if checks.is_traced((snapshot, job.potential, job.recorder)):
        return from_record(traced.collect(job, source, snapshot, rows))
    with ThreadPoolExecutor() as pool:  # The rounds compile while the search goes on.
        for setup in stages.setups(job.setup, snapshot.tuning.kernel):
            stages.compile_ahead(setup, snapshot, pool.submit)
        snapshot = searched_from(source, job, snapshot, rows, job.max_rounds)
    if snapshot.has_bad_start:
        raise ValueError(starts.explain(job.potential, job.form.layout, points))
    memory.hand_back(job.form.layout.size)
    return on_host(job, snapshot)


class _Reached(NamedTuple):
    """How far the host has come. It is replaced whole, so an interrupt finds it consistent."""

    setup: Setup
    snapshot: Snapshot
    store: Store

    def record(self, job: Job, ending: Ending) -> Record:
        return job.record(self.setup, self.snapshot, self.store.draws(), np.int32(ending))


def on_host(job: Job, snapshot: Snapshot, resumed: Record | None = None) -> Result:
    """Go on from a snapshot of the job's chains, and add to the draws of the `resumed` record."""
    earlier = None if resumed is None else resumed.reached()
    checkpoint = None if job.checkpoint is None else Checkpoint(job.checkpoint, resumed)
    reached = _begun(job, job.setup, snapshot, earlier)
    run, reached = _handed_over_if_due(job, stages.start(job.setup, snapshot), reached)
    goal = stopping.first_goal(job)
    ending, next_look = None, int(snapshot.rounds) + stopping.PATIENCE
    interrupts = Interrupts(job.setup.batching)
    with interrupts.watching():
        with Bar(job.progress, job.form.spans_hosts) as bar:
            try:
                while ending is None:
                    _, snapshot, store = reached
                    if job.num_draws is not None:  # Earlier draws count, unless they are dropped.
                        goal = int(store.most)
                    if store.num_draws >= goal:
                        goal, ending = stopping.next_goal(job, store.draws(), snapshot)
                    elif run.reviewed.is_hopeless:
                        ending = Ending.HOPELESS
                    elif snapshot.rounds >= job.max_rounds:
                        ending = Ending.MAX_ROUNDS
                    elif interrupts.is_agreed():
                        ending = Ending.INTERRUPTED
                    elif snapshot.rounds >= next_look:
                        next_look += next_look // 4
                        if stopping.is_futile(job, store.by_walker(), store.needed(goal)):
                            ending = Ending.NOT_MIXING
                    else:
                        run, reached = _advanced(job, run, reached, goal, interrupts)
                        if bar.is_due():
                            _show(bar, reached, goal)
                        if checkpoint is not None and checkpoint.is_due():
                            record = reached.record(job, Ending.INTERRUPTED)
                            checkpoint.save(record, reached.store.is_resumed)
                interrupts.end()
            except KeyboardInterrupt:
                ending = Ending.INTERRUPTED
            del run  # Its history may be large.
            record = reached.record(job, ending)
            if checkpoint is not None:
                checkpoint.save(record, reached.store.is_resumed)
            result = from_record(record)
            if bar.is_visible():
                _show(bar, reached, goal, np.fmin.reduce(flat_ess(record, result.diagnostics)))
        return reported(result)


def _advanced(
    job: Job, run: Run, reached: _Reached, goal: int, interrupts: Interrupts
) -> tuple[Run, _Reached]:
    setup, _, store = reached
    wanted = store.needed(goal) - store.taken
    run, block, ready = stages.advance(
        job.potential, setup, run, wanted, job.max_rounds, interrupts.allow_a_round
    )
    if ready > 0:
        store = store.plus(job.store(block), int(ready), goal)
    memory.hand_back(size := job.form.layout.size)
    if run.rounds == run.stage_end:
        with threads.enough_for(size):
            may_drop = not store.is_resumed
            (run,) = review.reviewed(job.potential, [setup], [run], job.max_rounds, may_drop)
        memory.hand_back(size)
    if not run.reviewed.warm:
        return run, _begun(job, setup, stages.snapshot_of(run))
    return _handed_over_if_due(job, run, _Reached(setup, stages.snapshot_of(run), store))


def _handed_over_if_due(job: Job, run: Run, reached: _Reached) -> tuple[Run, _Reached]:
    """Once warm, change to the kernel that is to give the draws."""
    if not stages.must_hand_over(reached.setup, reached.snapshot):
        return run, reached
    setup = reached.setup.flattened(exact=not reached.setup.exact)
    run = stages.handed_over(setup, reached.snapshot)
    return run, _begun(job, setup, stages.snapshot_of(run))


def _begun(job: Job, setup: Setup, snapshot: Snapshot, earlier: Draw | None = None) -> _Reached:
    """With no new draws yet."""
    earlier = job.blank(job.num_chains, 0, np) if earlier is None else earlier
    most = earlier.logdensity.shape[1] + (job.num_draws or math.inf)
    return _Reached(setup, snapshot, Store(earlier, job.blank(setup.num_chains, 0, np), 0, most))


def _show(bar: Bar, reached: _Reached, goal: int, ess: float | None = None) -> None:
    _, snapshot, store = reached
    ess = bar.lately(lambda: stopping.rough_ess(store.draws())) if ess is None else ess
    phase = "sampling" if snapshot.warm else "warm-up"
    bar.show(
        phase, store.num_draws, goal, int(snapshot.rounds), int(snapshot.kept.divergences), ess
    )
