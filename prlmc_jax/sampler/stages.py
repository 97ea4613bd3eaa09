"""The tuned sampler as pure functions: advance in stages, between reviews.

A stage is a stretch of rounds with one frame and one step. Its review retunes both. Stages grow
longer for as long as the run lasts, so tuning fades out, and warm-up is only the part of the run
whose draws are not kept. All of this runs `anywhere`: on the host, only the rounds are compiled.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from prlmc_jax.model.anywhere import (
    Array,
    compiled,
    fetch,
    namespace,
)
from prlmc_jax.model.batching import Point, Setup
from prlmc_jax.model.streams import key_of
from prlmc_jax.sampler import history, retune, tally
from prlmc_jax.sampler.history import History
from prlmc_jax.sampler.round import (
    Chains,
    Draw,
    Evaluation,
    absorb,
    begin,
    evaluate,
    propose,
)
from prlmc_jax.sampler.snapshot import Snapshot, with_chains
from prlmc_jax.sampler.tally import Tally
from prlmc_jax.sampler.tuning import Kernel, Tuning

_LONGEST_CALL = 64  # rounds between chances to show progress, save or stop


class Live(NamedTuple):
    """What every round changes. It stays on the device, and each round overwrites it."""

    rounds: Array
    chains: Chains
    stage: Tally
    hottest: Array  # (p,): a unit vector along the direction with the most heat
    history: History
    waiting: Array  # (chains, capacity, p + 4): a ring of packed draws
    written: Array  # (chains,): how many draws each chain has put there


class Run(NamedTuple):
    """A run in progress."""

    reviewed: Snapshot  # as of the start of this stage
    live: Live
    taken: Array  # the draws of each chain that have left the ring

    @property
    def rounds(self) -> Array:
        return fetch(self.live.rounds)

    @property
    def stage_end(self) -> Array:
        return self.reviewed.rounds + self.reviewed.stage_length


class _Orders(NamedTuple):
    """What the rounds of one call of `advance` share."""

    tuning: Tuning  # with no bend, which `evaluate` applies
    key: Array
    counts: Array  # the stage's first round and length, whether it is warm, and the draws taken


def setups(window: Setup, kernel: Kernel) -> tuple[Setup, ...]:
    """Those that a run may pass through, in their order."""
    return (window,) if kernel is Kernel.PICARD else (window, window.flattened(exact=True))


def start(setup: Setup, snapshot: Snapshot) -> Run:
    center = snapshot.tuning.frame.center
    xp, size, dtype = namespace(snapshot), len(center), center.dtype
    capacity = min(64, max(4, 2**22 // (setup.num_chains * size)))
    live = Live(
        rounds=snapshot.rounds,
        chains=begin(setup, snapshot.tuning, snapshot.points),
        stage=tally.empty(center),
        hottest=snapshot.tuning.hottest,
        history=history.empty(setup, center),
        waiting=xp.zeros((setup.num_chains, capacity, size + 4), dtype),
        written=xp.zeros(setup.num_chains, np.int32),
    )
    return Run(snapshot, live, np.int32(0))


def handed_over(setup: Setup, snapshot: Snapshot) -> Run:
    """Go on from a snapshot with another kernel, which must warm up in its turn."""
    xp, tuning = namespace(snapshot), snapshot.tuning
    length = 1 + xp.ceil(retune.settling_time(setup) / tuning.step_size)
    snapshot = with_chains(snapshot, setup)._replace(
        warmup_rounds=np.int32(0),
        stage_length=length.astype(np.int32),
        kept=tally.empty(tuning.frame.center),
    )
    return start(setup, snapshot)


def must_hand_over(setup: Setup, snapshot: Snapshot) -> Array:
    """Whether this kernel has ended its warm-up, and the other is to give the draws."""
    return snapshot.warm & (snapshot.tuning.is_exact != setup.exact)


def advance(
    potential: Partial,
    setup: Setup,
    run: Run,
    wanted: Array,
    last_round: Array,
    is_allowed: Callable[[], bool] = lambda: True,
) -> tuple[Run, Draw, Array]:
    """Take rounds until every chain has `wanted` more draws, the stage ends, or a while has passed.

    Returns the run, a block of draws with leading axes (chain, draw), and how many of them count.
    On the host, the run that was passed in is used up.
    """
    before, xp = run.reviewed, namespace(run.reviewed, run.rounds)
    capacity = run.live.waiting.shape[1]
    goal = run.taken + xp.minimum(wanted, capacity // 2)  # The other half lets chains run ahead.
    last_round = xp.minimum(xp.minimum(last_round, run.stage_end), run.rounds + _LONGEST_CALL)
    orders, bend = _orders(run), before.tuning.bend
    if xp is np:
        orders = jax.device_put(orders)
        bend = jax.device_put(bend)._replace(is_used=True) if bend.is_used else bend

    def one_round(live: Live) -> Live:
        proposal, u = _propose(orders.tuning, live.chains)
        found = evaluate(potential, setup.batching, bend, u)
        return _absorb(live, orders, proposal, found)  # type: ignore[no-any-return]

    def goes_on(live: Live) -> Array:
        rounds, written = fetch((live.rounds, live.written))
        return (rounds < last_round) & (written.min() < goal) & is_allowed()

    if xp is np:
        live = run.live
        while goes_on(live):
            live = one_round(live)
    else:
        live = jax.lax.while_loop(goes_on, one_round, run.live)
    written, waiting = fetch((live.written, live.waiting))
    taken = xp.minimum(written.min(), goal).astype(np.int32)
    packed = waiting[:, (run.taken + xp.arange(capacity // 2, dtype=np.int32)) % capacity]
    logdensity, diverging, step_size, acceptance = xp.moveaxis(packed[..., -4:], -1, 0)
    draws = Draw(packed[..., :-4], logdensity, diverging > 0, step_size, acceptance)
    return Run(before, live, taken), draws, taken - run.taken


def snapshot_of(run: Run) -> Snapshot:
    """The run as of now."""
    before, live = run.reviewed, run.live
    stage, *now = fetch((live.stage, live.chains.point, live.rounds))
    points, rounds = jax.tree.map(lambda part: part.copy(), now)
    kept = before.kept.plus(jax.tree.map(lambda total: total * before.warm, stage))
    return before.at(points)._replace(rounds=rounds, kept=kept)


def compile_ahead(setup: Setup, snapshot: Snapshot, submit: Callable[..., Any]) -> None:
    """Lower the two halves of a round, and `submit` their compiling."""
    if (shapes := (setup, snapshot.positions.shape, snapshot.positions.dtype)) in _compiled:
        return
    _compiled.add(shapes)
    run = start(setup, with_chains(snapshot, setup))
    orders = _orders(run)
    proposing = _propose.lower(orders.tuning, run.live.chains)
    submit(proposing.compile)
    proposal, u = proposing.out_info
    point = Point(u, jax.ShapeDtypeStruct(u.shape[:1], u.dtype), u)
    submit(_absorb.lower(run.live, orders, proposal, Evaluation(point, point)).compile)


def _orders(run: Run) -> _Orders:
    before, xp = run.reviewed, namespace(run.reviewed, run.taken)
    counts = xp.stack([before.rounds, before.stage_length, before.warm, run.taken])
    tuning = before.tuning._replace(bend=None, kernel=None)  # type: ignore[arg-type]
    return _Orders(tuning, before.key, counts.astype(np.int32))


_compiled: set[Any] = set()
_propose = compiled(propose)


@functools.partial(compiled, donate_argnums=0)
def _absorb(live: Live, orders: _Orders, proposal: Any, evaluation: Evaluation) -> Live:
    first_round, stage_length, warm, taken = orders.counts
    (num_chains, capacity, _), rounds = live.waiting.shape, live.rounds + 1
    room = jnp.where(warm, capacity - (live.written - taken), 2**30)
    key = key_of(orders.key, rounds)
    chains, found = absorb(key, orders.tuning, live.chains, proposal, evaluation, room)

    is_kept = found.is_draw & (warm > 0)
    counts = live.written[:, None] + jnp.cumsum(is_kept, axis=1, dtype=jnp.int32)
    places = jnp.arange(num_chains)[:, None], jnp.where(is_kept, (counts - 1) % capacity, capacity)
    stage = live.stage.plus(tally.of_round(found.moves, live.hottest, orders.tuning.friction))
    hottest = stage.heat_direction + 1e-15 * live.hottest
    # A stage with more rounds than the history has rows leaves it an even sample of them.
    stride = 1 + (stage_length - 1) // len(live.history.rounds)
    row = first_round + (live.rounds - first_round) // stride
    return Live(
        rounds=rounds,
        chains=chains,
        stage=stage,
        hottest=hottest / jnp.linalg.norm(hottest),
        history=history.record(live.history, row, rounds, evaluation.model, found.moves.is_telling),
        waiting=live.waiting.at[places].set(jnp.dstack(found.draws), mode="drop"),
        written=counts[:, -1],
    )
