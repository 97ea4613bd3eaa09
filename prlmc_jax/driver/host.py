"""A run that the host watches: for its ESS and the clock, with progress, saves and Ctrl-C."""

import functools
import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

from prlmc_jax.driver import collecting, fields, loop, starts, stopping
from prlmc_jax.driver import width as widths
from prlmc_jax.driver.checkpoint import Checkpoint
from prlmc_jax.driver.field_search import Seeker
from prlmc_jax.driver.interrupts import Interrupts
from prlmc_jax.driver.progress import Bar
from prlmc_jax.driver.random_starts import RandomStarts
from prlmc_jax.driver.request import Job
from prlmc_jax.driver.searching import searched, searched_again
from prlmc_jax.driver.store import Store
from prlmc_jax.engine import stage
from prlmc_jax.engine.kernel import Kernel
from prlmc_jax.engine.round import Draw
from prlmc_jax.engine.snapshot import Snapshot
from prlmc_jax.engine.stage import Run
from prlmc_jax.model.batching import lowered_round
from prlmc_jax.results.diagnostics import flat_ess
from prlmc_jax.results.record import Ending, Record
from prlmc_jax.results.result import Result, from_record, reported
from prlmc_jax.runtime import compiling, programs
from prlmc_jax.runtime.anywhere import Array, constant, fetch, integer

_SECONDS_A_CALL = 0.3  # of the compiled loop, between chances to show progress, save or stop
_USUAL_DRAWS = 16_000  # in a run with the defaults
_BLOCK = 2**22  # the most stored numbers that come from the device at once


def sample(job: Job, source: RandomStarts | None, snapshot: Snapshot, points: Array) -> Result:
    """Run a job from a snapshot that has not searched, and from `starts.flatten`'s `points`."""
    potential, setup, rows = job.potential, job.setup, points.reshape(-1, points.shape[-1])
    with ThreadPoolExecutor() as pool:  # The programs compile side by side, and beside the search.
        batch = constant(np.tile(rows[:1], (setup.width, 1)))
        gradient = pool.submit(lowered_round(potential, setup.batching, batch).compile)
        if fields.is_tested_first(setup, rows.shape[1]):  # A field would change the programs.
            widths.require_room(setup, job.form.layout, gradient.result())
            seeker = Seeker(potential, setup, job.max_rounds, job.has_time)
            snapshot = fields.if_sparse(seeker, snapshot, rows)
        if snapshot.tuning.field is None:
            for compilation in stage.compilations(potential, setup, snapshot):
                pool.submit(compilation)
            widths.require_room(setup, job.form.layout, gradient.result())
        last_round = integer(job.max_rounds)
        snapshot = searched(potential, setup, snapshot, rows, last_round, source, job.has_time)
    if snapshot.has_bad_start:
        raise ValueError(starts.explain(potential, job.form.layout, points))
    return go_on(job, snapshot)


def go_on(job: Job, snapshot: Snapshot, resumed: Record | None = None) -> Result:
    """Go on from a snapshot of the job's chains, and add to the draws of the `resumed` record."""
    setup, interrupts = job.setup, Interrupts(job.setup.batching)
    with interrupts.watching():
        with Bar(job.progress, job.form.spans_hosts) as bar:
            watcher = _Watcher(job, stage.start(setup, snapshot), resumed, interrupts, bar)
            try:
                watcher.drive()
                record = setup.batching.agreed(watcher.record(watcher.ending))
                interrupts.end()
            except KeyboardInterrupt:
                record = watcher.record(Ending.INTERRUPTED)
            watcher.save(record)
            result = from_record(record)
            if bar.is_visible():
                watcher.show(np.fmin.reduce(flat_ess(record, result.diagnostics)))
        return reported(result)


class _Reached(NamedTuple):
    """How far the host has come. It is replaced whole, so an interrupt finds it consistent."""

    run: Run
    store: Store


class _Watcher:
    """A `Watcher` that keeps the draws itself, and so needs no notes."""

    def __init__(
        self, job: Job, run: Run, resumed: Record | None, interrupts: Interrupts, bar: Bar
    ) -> None:
        self._job, self._interrupts, self._bar = job, interrupts, bar
        self._checkpoint = None if job.checkpoint is None else Checkpoint(job.checkpoint, resumed)
        self._reached = self._begun(
            run, resumed.reached() if resumed and run.reviewed.warm else None
        )
        self._goal, self._next_look = stopping.first_goal(job), run.rounds + stopping.PATIENCE
        self._began, self._rounds_a_second = time.monotonic(), 0.0
        self.ending = Ending.INTERRUPTED
        self._suspects = np.zeros(0, int)  # stored numbers that had the least ESS at the last look
        self._judge: Callable[[Snapshot], bool] = lambda _: False
        self._ages: list[int] = []
        self._is_paused = False

    @property
    def run(self) -> Run:
        return self._reached.run

    def drive(self) -> None:
        """Run to the end. If the chains prove slow, seek a better basin, and then a better map."""
        job = self._job
        seeker = Seeker(job.potential, job.setup, job.max_rounds, self._may_go_on)
        # Draws that the user already has are never dropped for the sake of a map.
        ages = [] if self._reached.store.is_resumed else list(fields.AGES)
        has_looked = False
        while self._paused(functools.partial(fields.is_slow, job.setup), ages):
            first, slow = self._reached, self.run.reviewed
            if not has_looked and slow.tuning.field is None:
                has_looked, slow = True, searched_again(seeker, slow)
                if fields.is_fresh(slow):
                    self._go_on_from(self._begun(stage.start(job.setup, slow)))
                    ages = list(fields.AGES)
                    continue
            rival = fields.rival(seeker, slow)
            is_found = fields.is_fresh(rival)
            if is_found and self._prevails(rival, first):
                return
            rounds = self.run.rounds if is_found else rival.rounds
            run = first.run._replace(reviewed=slow._replace(rounds=rounds), rounds=rounds)
            self._go_on_from(first._replace(run=run))
            ages = [] if is_found else ages[-1:]

    def next_stop(self, run: Run) -> tuple[Array, Array]:
        ending = self._ending()
        self.ending, self._began = ending or Ending.FINISHED, time.monotonic()
        seconds = min(_SECONDS_A_CALL, (self._job.deadline or math.inf) - self._began)
        pause = min(run.rounds + max(int(seconds * self._rounds_a_second), 1), self._next_look)
        self._is_paused &= ending is None
        goal = self._reached.store.needed(self._goal)
        return integer(goal), integer(0 if ending is not None or self._is_paused else pause)

    def noted(self, notes: None, before: Run, advanced: Run, reviewed: Run) -> None:
        self._rounds_a_second = int(advanced.rounds - before.rounds) / (
            time.monotonic() - self._began
        )
        if reviewed.reviewed.warm:
            store = self._reached.store
            for block, count in self._blocks(before.num_draws, advanced):
                store = store.plus(block, count, self._goal)
            self._reached = _Reached(reviewed, store)
        else:
            self._reached = self._begun(reviewed)
        is_reviewed = advanced.rounds == advanced.stage_end
        if is_reviewed and self._ages and fields.age(reviewed.reviewed) >= self._ages[0]:
            del self._ages[0]
            self._is_paused = self._judge(reviewed.reviewed)
        if self._bar.is_due():
            self.show(self._bar.lately(lambda: stopping.rough_ess(self._reached.store.by_walker())))
        if self._checkpoint is not None and self._checkpoint.is_due():
            self.save(self.record(Ending.INTERRUPTED))

    def record(self, ending: Ending) -> Record:
        draws = self._reached.store.draws()
        return self._job.record(self._kernel(self.run), self._snapshot(), draws, integer(ending))

    def save(self, record: Record) -> None:
        if self._checkpoint is not None:
            self._checkpoint.save(record, self._reached.store.is_resumed)

    def show(self, ess: float) -> None:
        now, count = self._snapshot(), self._reached.store.num_draws
        phase = "sampling" if now.warm else "warm-up"
        self._bar.show(phase, count, self._goal, int(now.rounds), int(now.kept.divergences), ess)

    def _prevails(self, rival: Snapshot, first: _Reached) -> bool:
        """Run from the rival, and to the end unless it proves slower than the `first` was."""
        self._go_on_from(self._begun(stage.start(self._job.setup, rival)))
        bar = fields.pace(first.run.reviewed)
        if self._paused(lambda now: fields.pace(now) < bar, [fields.AGES[0]]):
            return False
        has_more = self._reached.store.num_draws > first.store.num_draws
        return has_more or self.ending is Ending.FINISHED

    def _may_go_on(self) -> bool:
        return self._job.has_time() and not self._interrupts.is_agreed()

    def _paused(self, judge: Callable[[Snapshot], bool], ages: list[int]) -> bool:
        """Take stages to the end, unless the `judge` says to pause.

        It is asked at the first review after each of the `ages`, which then leaves that list.
        """
        job, self._judge, self._ages, self._is_paused = self._job, judge, ages, False
        loop.drive(job.potential, job.setup, self.run, integer(job.max_rounds), self, None)
        return self._is_paused

    def _go_on_from(self, reached: _Reached) -> None:
        self._reached, self._rounds_a_second = reached, 0.0
        self._goal = stopping.first_goal(self._job)

    def _ending(self) -> Ending | None:
        """Why the run is to end here, if it is, by the first host. The goal may grow instead."""
        is_interrupted, ending = self._interrupts.is_agreed(), self._own_ending()
        if ending is None and is_interrupted:
            ending = Ending.INTERRUPTED
        verdict = np.array([-1 if ending is None else ending, self._goal], np.int32)
        code, self._goal = self._job.setup.batching.agreed(verdict).tolist()
        return None if code < 0 else Ending(code)

    def _own_ending(self) -> Ending | None:
        job, (run, store) = self._job, self._reached
        if job.num_draws is not None:  # Earlier draws count, unless they have been dropped.
            self._goal = int(store.most)
        while store.num_draws >= self._goal:
            self._goal, ending, self._suspects = stopping.looked(job, store.draws(), self._suspects)
            if ending is not None:
                return ending
        if run.rounds >= self._next_look:
            self._next_look += self._next_look // 4
            if stopping.is_futile(job, store.by_walker(), store.needed(self._goal)):
                return Ending.NOT_MIXING
        if run.reviewed.is_hopeless:
            return Ending.HOPELESS
        if run.rounds >= job.max_rounds:
            return Ending.MAX_ROUNDS
        return None if job.has_time() else Ending.MAX_SECONDS

    def _blocks(self, first: Array, run: Run) -> Iterator[tuple[Draw, int]]:
        """The ring's new draws, in blocks with axes (walker, draw), and how many of each count."""
        job, ring, num_walkers = self._job, run.buffers.ring, self._kernel(run).num_chains
        length = min(max(_BLOCK // (num_walkers * job.stored.size), 1), ring.shape[1])
        batching, room = job.setup.batching, job.blank((num_walkers * length,), np)
        how = compiling.for_work(_USUAL_DRAWS * (programs.work(job.recorder) + job.stored.size))
        for number in range(first, run.num_draws, length):
            numbers = np.array([number, min(number + length, run.num_draws)], np.int32)
            origins = length * np.arange(num_walkers, dtype=np.int32) - numbers[0]
            inputs = batching.place((room, ring, numbers, origins))
            flat = programs.call(collecting.collected, job.recorder, *inputs, batching, how=how)
            block = jax.tree.map(
                lambda part: part.reshape(num_walkers, length, *part.shape[1:]),
                batching.agreed(fetch(flat)),
            )
            yield block, int(numbers[1] - numbers[0])

    def _begun(self, run: Run, earlier: Draw | None = None) -> _Reached:
        """With no new draws yet."""
        job = self._job
        earlier = job.blank((job.num_chains, 0), np) if earlier is None else earlier
        most = earlier.logdensity.shape[1] + (job.num_draws or math.inf)
        return _Reached(
            run, Store(earlier, job.blank((self._kernel(run).num_chains, 0), np), 0, most)
        )

    def _kernel(self, run: Run) -> Kernel:
        return self._job.setup.running(run.reviewed.tuning.is_exact, lambda kernel: kernel)

    def _snapshot(self) -> Snapshot:
        return stage.snapshot_of(self._job.setup, self.run)[0]
