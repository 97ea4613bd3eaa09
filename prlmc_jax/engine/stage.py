"""A stage: a stretch of rounds with one tuning, as one compiled loop with the gradient inside.

Stan would call it an adaptation window. The chains, their history and their waiting draws stay on
the device. After a call of `advance` the host reads two counts, and whatever else it asks for.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from prlmc_jax.engine import history, ring, statistics
from prlmc_jax.engine import round as rounds
from prlmc_jax.engine.history import History
from prlmc_jax.engine.kernel import Kernel
from prlmc_jax.engine.round import Chains
from prlmc_jax.engine.setup import Setup
from prlmc_jax.engine.snapshot import Snapshot, dealt
from prlmc_jax.engine.statistics import Statistics
from prlmc_jax.engine.tuning import Tuning
from prlmc_jax.model.batching import Batching
from prlmc_jax.runtime import compiling, programs
from prlmc_jax.runtime.anywhere import (
    TRUE,
    Array,
    constant,
    fetch,
    integer,
    namespace,
    typed_like,
    when,
)
from prlmc_jax.runtime.batches import in_any_run, is_not_waiting
from prlmc_jax.runtime.checks import is_traced
from prlmc_jax.runtime.compiling import Compiling
from prlmc_jax.runtime.streams import key_of
from prlmc_jax.transport.frame import Frame

_USUAL_ROUNDS = 400  # in a run with the defaults
_OWN_WORK = 300  # numbers that a round computes for each one in its positions


class Live(NamedTuple):
    """What every round of a kernel changes."""

    chains: Chains
    statistics: Statistics  # of this stage
    hottest: Array  # (p,): the latest guess at `Tuning.hottest`
    num_drawn: Array  # (chains,): since warm-up


class Buffers(NamedTuple):
    """The large arrays, which rounds overwrite in place."""

    history: History | None  # None if the run is no longer tuned
    ring: Array


class Run(NamedTuple):
    """A run in progress."""

    reviewed: Snapshot  # as of the start of this stage
    rounds: Array
    num_draws: Array  # that every chain has given since warm-up
    live: tuple[Live, ...]  # for each of the setup's kernels
    buffers: Buffers

    @property
    def stage_end(self) -> Array:
        return self.reviewed.rounds + self.reviewed.stage_length

    def with_live(self, index: int, live: Live) -> "Run":
        return self._replace(live=(*self.live[:index], live, *self.live[index + 1 :]))


def start(setup: Setup, snapshot: Snapshot, is_tuned: bool = True) -> Run:
    """A run from a snapshot with the setup's number of chains."""
    like = snapshot.tuning.frame.center
    points = history.empty(setup, snapshot.tuning.frame) if is_tuned else None
    located = snapshot.located()
    live = tuple(_begun(kernel, snapshot, located) for kernel in setup.kernels)
    buffers = Buffers(points, ring.empty(setup.num_chains, like))
    return Run(snapshot, snapshot.rounds, integer(0), live, buffers)


def advance(potential: Partial, setup: Setup, run: Run, goal: Array, last_round: Array) -> Run:
    """Take rounds until each chain has `goal` draws, or up to `last_round` or the stage's end.

    It also returns when the ring is full. The new draws stay there until the next call, and on
    the host the buffers that were passed in are used up.
    """

    how = _compiling(potential, setup, run)

    def advanced(index: int, run: Run) -> Run:
        inputs = _inputs(setup, index, run, goal, last_round)
        counts, live, buffers = programs.call(_rounds, potential, *inputs, how=how)
        now, num_draws = setup.batching.agreed(fetch(counts))
        return run.with_live(index, live)._replace(rounds=now, num_draws=num_draws, buffers=buffers)

    return _by_running_kernel(setup, run.reviewed.tuning, advanced, run)


def following(setup: Setup, run: Run, snapshot: Snapshot, begins_anew: Array) -> Run:
    """The run at the start of its next stage, from the `snapshot` that a review has made.

    The chains go on as they are, in the new frame, unless the run `begins_anew`.
    """
    empty, frames = statistics.empty(snapshot.tuning.hottest), run.reviewed.tuning.frame

    def reframed(index: int, run: Run) -> Run:
        kernel, live = setup.kernels[index], run.live[index]
        inputs = setup.batching.place((live.chains.state, frames, snapshot.tuning.frame))
        chains = live.chains._replace(state=_reframed(kernel, *inputs))
        return run.with_live(index, live._replace(chains=chains, statistics=empty))

    def begun(lives: tuple[Live, ...]) -> tuple[Live, ...]:
        located = snapshot.located()
        return tuple(
            _begun(kernel, snapshot, located)._replace(num_drawn=live.num_drawn)
            for kernel, live in zip(setup.kernels, lives, strict=True)
        )

    later = _by_running_kernel(setup, run.reviewed.tuning, reframed, run)
    later = later._replace(live=when(begins_anew, begun, later.live))
    num_draws = run.num_draws * snapshot.warm
    return later._replace(reviewed=snapshot, rounds=snapshot.rounds, num_draws=num_draws)


def snapshot_of(setup: Setup, run: Run) -> tuple[Snapshot, Statistics]:
    """The run as of now, and the statistics of its present stage."""

    def read(kernel: Kernel) -> Any:
        live = run.live[setup.kernels.index(kernel)]
        point, *rest = fetch((live.chains.point, live.statistics, live.hottest))
        return jax.tree.map(lambda part: dealt(part, setup.num_chains), point), *rest

    before = run.reviewed
    points, stage, hottest = setup.running(before.tuning.is_exact, read)
    kept = before.kept.plus(jax.tree.map(lambda total: total * before.warm, stage))
    tuning = before.tuning._replace(hottest=hottest)
    return before.at(points)._replace(rounds=run.rounds, kept=kept, tuning=tuning), stage


def compilations(
    potential: Partial, setup: Setup, snapshot: Snapshot
) -> Iterator[Callable[[], Any]]:
    """For each kernel still to run, a function that compiles its loop, in any thread."""
    run = start(setup, snapshot)
    for index in range(int(snapshot.tuning.is_exact), len(setup.kernels)):
        inputs = _inputs(setup, index, run, integer(0), integer(0))
        yield programs.lowered(
            _rounds, potential, *inputs, how=_compiling(potential, setup, run)
        ).compile


class _Orders(NamedTuple):
    """What the rounds of one call share."""

    tuning: Tuning
    key: Array
    counts: Array  # in one array, since each costs a transfer; `_rounds` names them


def _compiling(potential: Partial, setup: Setup, run: Run) -> Compiling:
    """A run is expected to take as many rounds again as it took before this stage."""
    so_far = 0 if is_traced(run.reviewed.rounds) else int(run.reviewed.rounds)
    each = programs.work(potential) + _OWN_WORK * len(run.reviewed.tuning.hottest)
    return compiling.for_work(max(so_far, _USUAL_ROUNDS) * setup.width * each, donated=(1,))


def _inputs(setup: Setup, index: int, run: Run, goal: Array, last_round: Array) -> Any:
    before, xp = run.reviewed, namespace(run.reviewed, run.rounds, goal, last_round)
    stage = before.rounds, before.stage_length, before.warm
    counts = xp.asarray([*stage, run.rounds, last_round, run.num_draws, goal], np.int32)
    arrays = run.buffers, run.live[index], _Orders(before.tuning, before.key, counts)
    return *setup.batching.place(arrays), setup.kernels[index], setup.batching


def _by_running_kernel(
    setup: Setup, tuning: Tuning, change: Callable[[int, Run], Run], run: Run
) -> Run:
    """`change(index, run)` for the kernel that `tuning` is for. If traced, that may be either."""
    for index, kernel in enumerate(setup.kernels):
        is_running = (tuning.is_exact == kernel.is_exact) if len(setup.kernels) > 1 else TRUE
        run = when(is_running, functools.partial(change, index), run)
    return run


def _begun(kernel: Kernel, snapshot: Snapshot, located: tuple[Array, Array]) -> Live:
    own = jax.tree.map(lambda part: dealt(part, kernel.num_chains), (*located, snapshot.points))
    hottest, counts = snapshot.tuning.hottest, constant(np.zeros(kernel.num_chains), np.int32)
    return Live(rounds.begin(kernel, *own), statistics.empty(hottest), hottest, counts)


@compiling.seldom_called
def _reframed(kernel: Kernel, state: Any, old: Frame, new: Frame) -> Any:
    return kernel.reframed(state, old, new)


def _rounds(
    potential: Partial,
    buffers: Buffers,
    live: Live,
    orders: _Orders,
    kernel: Kernel,
    batching: Batching,
) -> tuple[jax.Array, Live, Buffers]:
    """The new counts of rounds and of draws, and the state after them.

    No round depends on where a call ends, so the clock may decide that and change no draw.
    """
    tuning, lead = orders.tuning, ring.lead(buffers.ring)
    first_round, stage_length, warm, now, last_round, num_stored, goal = orders.counts
    last_round = jnp.minimum(last_round, first_round + stage_length)

    def goes_on(now: jax.Array, live: Live) -> jax.Array:
        return (now < last_round) & (live.num_drawn.min() < jnp.minimum(goal, num_stored + lead))

    def one_round(carry: tuple[jax.Array, Live, Buffers]) -> tuple[jax.Array, Live, Buffers]:
        now, live, (points, waiting) = carry
        is_on, key = is_not_waiting(goes_on(now, live)), key_of(orders.key, now + 1)
        room = jnp.where(warm, lead - (live.num_drawn - live.num_drawn.min()), 2**30)
        chains, found = rounds.take(potential, batching, kernel, key, tuning, live.chains, room)

        is_kept = found.is_draw & (warm > 0) & is_on
        waiting, num_drawn = ring.with_draws(waiting, live.num_drawn, found.draws, is_kept)
        if points is not None:
            row = history.row_of(kernel, tuning.frame, first_round, stage_length, now)
            visited = History(found.evaluated, jnp.where(found.moves.is_telling, now + 1, 0))
            points = history.with_round(points, kernel, tuning.frame, row, visited, is_on)
        stage, hottest = statistics.with_round(live.statistics, found.moves, live.hottest, tuning)
        after = typed_like(live, Live(chains, stage, hottest, num_drawn))
        live = jax.tree.map(functools.partial(jnp.where, is_on), after, live)
        return now + is_on, live, Buffers(points, waiting)

    now, live, buffers = jax.lax.while_loop(
        lambda carry: batching.agreed(in_any_run(goes_on(*carry[:2]))),
        one_round,
        (now, live._replace(num_drawn=live.num_drawn * warm), buffers),
    )
    return jnp.stack([now, jnp.clip(goal, num_stored, live.num_drawn.min())]), live, buffers
