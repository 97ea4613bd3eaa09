"""A run: the chains' rounds and the tasks of warm-up in turn, until there is a reason to stop."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from prlmc_jax.driver import drift, starts
from prlmc_jax.driver.checkpoint import Checkpoint
from prlmc_jax.driver.interrupts import Interrupts, Stage
from prlmc_jax.driver.progress import Bar
from prlmc_jax.driver.random_starts import RandomStarts
from prlmc_jax.driver.request import Job
from prlmc_jax.driver.stopping import Judge
from prlmc_jax.driver.store import Store
from prlmc_jax.driver.width import burn_in
from prlmc_jax.explore.starts import BadStart
from prlmc_jax.model.evaluator import Evaluator
from prlmc_jax.model.point import Point
from prlmc_jax.model.row_pool import RowPool
from prlmc_jax.model.target import Target
from prlmc_jax.results.record import Ending, Record
from prlmc_jax.runtime import threads
from prlmc_jax.runtime.arrays import Array, concatenated
from prlmc_jax.sampler import history as histories
from prlmc_jax.sampler.chains import DeviceChains, HostChains
from prlmc_jax.sampler.history import History
from prlmc_jax.sampler.kernel import Draw
from prlmc_jax.sampler.rounds import Round
from prlmc_jax.warmup import improper, update
from prlmc_jax.warmup.state import Phase, State

# Rounds are taken in blocks, between which their results are sorted. That changes no draw.
_BLOCK_NUMBERS, _BLOCK_SECONDS = 2**20, 0.2
# NumPy takes a window of so many numbers in about ten seconds, and a GPU as long to compile for it.
_WORTH_COMPILING = 2**26
_MOST_DRIFTS = 12  # Walkers that have moved on so often will never arrive.


class _Stop(Exception):
    """Its argument is an `Ending`."""


class _Reached(NamedTuple):
    """It is replaced whole, so that whatever ends the run finds it consistent."""

    state: State
    store: Store
    seen: tuple[History, ...] = ()  # in this window. To add each to the history would copy that.
    after_burn_in: Store | None = None  # Until then, the `store` holds draws only to judge them.

    @property
    def kept(self) -> Store:
        return self.after_burn_in or self.store

    def whole_state(self) -> State:
        return self.state._replace(history=self.state.history.plus(self.seen, self.state.capacity))


class Run:
    """From a state, and adding to the draws of the `resumed` record."""

    _reached: _Reached

    def __init__(
        self,
        job: Job,
        target: Target,
        state: State,
        resumed: Record | None = None,
        source: RandomStarts | None = None,
    ) -> None:
        self._job, self._source, self._is_resumed = job, source, resumed is not None
        self._evaluate = Evaluator(target, state.plan.width, state.rounds, self._before_round)
        self._checkpoint = None if job.checkpoint is None else Checkpoint(job.checkpoint, resumed)
        self._bar = Bar(job.progress)
        self._is_interrupted: Callable[[], bool] = lambda: False
        self._chains: HostChains | DeviceChains | None = None
        self._num_drifts = 0
        self._pool = RowPool(job.cores)
        self._mapper = self._pool.mapper()
        is_continued = resumed is not None and resumed.state.epoch == state.epoch
        self._begin(state, resumed.reached() if resumed and is_continued else job.blank(0))

    def finish(
        self, interrupts: Interrupts | None = None, any_host: Callable[[bool], bool] = bool
    ) -> Record:
        """Run to the end. `any_host` tells whether any process that shares the run has a flag."""
        interrupts = interrupts or Interrupts()
        self._is_interrupted = lambda: any_host(interrupts.is_noted)
        interrupts.begin_run()
        with self._bar, self._pool, threads.one_for_blas():
            try:
                self._check_start()
                while True:
                    self._advance()
            except _Stop as stop:
                (ending,) = stop.args
            except KeyboardInterrupt:
                ending = Ending.INTERRUPTED
            except BadStart:
                ending = Ending.HOPELESS
            interrupts.stage = Stage.ENDED
            if self._bar.is_visible():
                self._show(self._judge.rough_ess(self._reached.store))
            return self._saved(ending, is_last=True)

    def _check_start(self) -> None:
        state = self._reached.state
        self._evaluate.offset, self._evaluate.log = state.tuning.offset, list(state.log)
        if self._source is not None:
            state = state._replace(starts=self._source.finite(self._evaluate, state.starts))
        elif self._is_resumed:
            state = starts.confirmed(self._evaluate, state)
        self._reached = self._reached._replace(state=state)

    def _advance(self) -> None:
        state, store, *_ = self._reached
        self._evaluate.offset = state.tuning.offset
        ending = self._judge.ending(store, state) if state.is_warm else None
        is_due = ending is Ending.FINISHED or (state.is_warm and update.has_task(state))
        if is_due and (settled := drift.without_drift(store)) is not store:
            self._keep_only(settled)
        elif ending is not None:
            if self._reached.after_burn_in is None:
                raise _Stop(ending)
            self._end_burn_in()
        elif update.has_task(state):
            self._do_task()
        else:
            self._take_rounds()

    def _do_task(self) -> None:
        state, store = self._reached.whole_state(), self._reached.kept
        with self._evaluate.task(state.log):
            after = update.next_state(self._evaluate, state._replace(log=()))
            is_improper = after.phase != Phase.SEARCH and improper.is_shown(self._evaluate, after)
            after, self._chains = after._replace(rounds=self._evaluate.rounds), None
        if after.is_warm and state.is_warm:
            self._reached = self._reached._replace(state=after, seen=())
        else:  # Draws that the user already has are dropped only if they have proved wrong.
            self._begin(after, store.earlier if after.epoch == state.epoch else self._job.blank(0))
        if is_improper:
            raise _Stop(Ending.HOPELESS)

    def _begin(self, state: State, earlier: Draw) -> None:
        count = state.kernel.num_chains
        store, later = Store.after(earlier, count, self._job.num_draws), None
        if burn_in(count) > 0:
            store, later = Store.after(self._job.blank(0), count, None), store
        self._reached = _Reached(state, store, after_burn_in=later)
        self._judge = Judge(self._job, store, state, is_burn_in=later is not None)

    def _end_burn_in(self) -> None:
        (state, _, seen, _), store = self._reached, self._reached.kept
        if not store.earlier.logdensity.size:
            state = state._replace(warmup_rounds=state.rounds)
        self._reached = _Reached(state, store, seen)
        self._judge = Judge(self._job, store, state)

    def _keep_only(self, settled: Store) -> None:
        """The other new draws are from a place that the walkers have left, and count as warm-up.

        Those of a resumed run stay, since a statistical test may be wrong.
        """
        state, store, seen, later = self._reached
        self._num_drifts += 1
        if self._num_drifts > _MOST_DRIFTS:
            raise _Stop(Ending.NOT_MIXING)
        if later is None and not store.earlier.logdensity.size:
            rounds = (state.rounds - state.warmup_rounds) * settled.num_new // store.num_new
            state = state._replace(warmup_rounds=state.rounds - rounds)
        self._reached = _Reached(state, settled, seen, later)
        self._judge = Judge(self._job, settled, state, is_burn_in=later is not None)

    def _take_rounds(self) -> None:
        """A block of them, which ends no later than the window, nor than the next goal."""
        state, store, *_ = self._reached
        numbers = state.plan.width * state.starts.shape[1]
        if self._chains is None:
            given = state.kernel, state.tuning, state.points, state.rng(state.rounds + 1000)
            place = self._evaluate.target.accelerator
            if place and state.window_length * numbers >= _WORTH_COMPILING:
                self._chains = DeviceChains(*given, place)
            else:
                self._chains = HostChains(*given, self._mapper)
        count = min(max(_BLOCK_NUMBERS // numbers, 1), state.window_end - state.age)
        if state.is_warm:
            count = min(count, -(-self._judge.missing(store) // state.plan.width))
        rounds, pause = list[Round](), time.perf_counter() + _BLOCK_SECONDS
        try:
            while len(rounds) < count and (not rounds or time.perf_counter() < pause):
                rounds.append(self._chains.step(self._evaluate.round))
        finally:
            if rounds:
                taken = self._chains.on_host(rounds)
                self._reached = self._with_rounds(taken, self._chains.points())

    def _with_rounds(self, rounds: list[Round], points: Point) -> _Reached:
        state, store, seen, later = self._reached
        sums = state.current
        for taken in rounds:
            sums = sums.plus(taken.outcome.statistics)
        sizes = state.kernel.num_chains, state.capacity
        stride = histories.stride(state.window_length, state.plan.width, *sizes)
        seen += tuple(
            History.of(taken, age, *sizes)
            for age, taken in enumerate(rounds, state.age)
            if age % stride == 0
        )
        if state.is_warm:
            self._judge.watch(rounds)
            draws, is_draw = concatenated([each.outcome[:2] for each in rounds])
            draws = draws._replace(logdensity=draws.logdensity - np.nan_to_num(state.tuning.offset))
            store = store.plus(draws, is_draw, self._recorded)
        after = state._replace(points=points, current=sums, age=state.age + len(rounds))
        return _Reached(after._replace(rounds=self._evaluate.rounds), store, seen, later)

    def _recorded(self, positions: Array) -> list[Array]:
        """`keep` gets a round's worth at a time, so it needs no more memory than the gradient."""
        if self._job.form.stores_position:
            return self._job.form.layout.split(positions)
        count, width = len(positions), self._evaluate.width
        batches = np.resize(positions, (-(-count // width), width, positions.shape[1]))
        found = map(self._evaluate.target.record, batches)
        return [np.concatenate(parts)[:count] for parts in zip(*found, strict=True)]

    def _before_round(self) -> None:
        if self._evaluate.rounds >= self._job.max_rounds:
            raise _Stop(Ending.MAX_ROUNDS)
        if self._is_interrupted():
            raise _Stop(Ending.INTERRUPTED)
        if self._job.deadline is not None and time.monotonic() > self._job.deadline:
            raise _Stop(Ending.MAX_SECONDS)
        if self._evaluate.rounds and self._bar.is_due():
            self._show(self._bar.lately(lambda: self._judge.rough_ess(self._reached.store)))
        if self._checkpoint is not None and self._checkpoint.is_due():
            self._saved(Ending.INTERRUPTED)

    def _saved(self, ending: Ending, is_last: bool = False) -> Record:
        """The run as it stands, written to its checkpoint if it has one."""
        state, store = self._reached.whole_state(), self._reached.kept
        state = state._replace(rounds=self._evaluate.rounds, log=tuple(self._evaluate.log))
        record = self._job.record(state, store.draws(is_last=is_last), ending)
        if self._checkpoint is None:
            return record
        return self._checkpoint.save(record, bool(store.earlier.logdensity.size))

    def _show(self, ess: float) -> None:
        state, _, _, later = self._reached
        phase = "sampling" if state.is_warm and later is None else "warm-up"
        counts = self._reached.kept.num_draws, self._judge.goal, self._evaluate.rounds
        self._bar.show(phase, *counts, int(state.sums.divergences), ess)
