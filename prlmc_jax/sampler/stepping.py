"""The tuned sampler one draw at a time, for a loop that belongs to another library.

Such a loop can neither stop early nor warn. So every call ends within a budget of rounds, and a
draw that cannot be trusted is marked as diverging. Between calls, its owner may change the key, the
position or the data, and what the sampler had worked out ahead must then be dropped.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from prlmc_jax.model.anywhere import Array, select, when
from prlmc_jax.model.batching import Setup
from prlmc_jax.model.streams import key_data
from prlmc_jax.sampler import bias, retune, stages
from prlmc_jax.sampler.round import Draw
from prlmc_jax.sampler.snapshot import Snapshot, searched, unsearched
from prlmc_jax.sampler.stages import Run
from prlmc_jax.sampler.tuning import Kernel

_SHORTEST_EVIDENCE = 100.0  # simulated time


class Stepper(NamedTuple):
    runs: tuple[Run, ...]  # one for each kernel: the window's, and perhaps the walkers'
    active: Array  # which of them is under way
    max_rounds: Array  # for one draw
    position: Array  # the last draw, as its owner was given it
    checksum: Array  # of the potential that the tuning is for
    started: Array  # whether the search has been run
    settled: Array  # whether warm-up has ended, and not just for lack of time
    has_given_up: Array

    @property
    def rounds(self) -> Array:
        return self.of_active(lambda run: run.rounds)

    def of_active(self, read: Callable[[Run], Any]) -> Any:
        return select(self.active == 0, read(self.runs[0]), read(self.runs[-1]))

    def with_run(self, index: int, run: Run) -> "Stepper":
        return self._replace(runs=(*self.runs[:index], run, *self.runs[index + 1 :]))


def setups(num_chains: int, num_midpoints: int, kernel: Kernel) -> tuple[Setup, ...]:
    """Those of a stepper's runs. Its owner takes draws in turn, so each chain is one walker."""
    window = Setup(num_chains, num_midpoints)
    return (window,) if kernel is Kernel.PICARD else (window, Setup(num_chains, 1, exact=True))


def unstarted(
    setups: tuple[Setup, ...], kernel: Kernel, starts: Array, target_bias: float, max_rounds: int
) -> Stepper:
    """The search waits for the first draw, so that one program does it all."""
    snapshot = unsearched(np.zeros(2, np.uint32), setups[0], starts, target_bias, 1, kernel)
    runs, no = tuple(stages.start(setup, snapshot) for setup in setups), np.False_
    counts = np.int32(0), np.int32(max_rounds)
    return Stepper(runs, *counts, snapshot.positions, np.uint32(0), no, no, no)


def next_draw(
    potential: Partial,
    checksum: jax.Array,
    key: jax.Array,
    setups: tuple[Setup, ...],
    stepper: Stepper,
    positions: jax.Array,
) -> tuple[Stepper, Draw]:
    """A draw for each chain, from `positions`.

    The first call searches and warms up, and so does the first with another potential. The key
    may be the same in every call. Once `max_rounds` have passed without a draw, or the target is
    hopeless, the chains stay where they are and every draw is marked.
    """
    data, before = key_data(key), stepper.of_active(stages.snapshot_of)

    def search(stepper: Stepper) -> Stepper:
        tuning = before.tuning
        first = unsearched(data, setups[0], positions, tuning.target_bias, 1, tuning.kernel)
        first = searched(potential, setups[0], first, positions, stepper.max_rounds)
        fresh = np.int32(0), stepper.max_rounds, positions, checksum, np.True_, np.False_, np.False_
        return Stepper(stepper.runs, *fresh).with_run(0, stages.start(setups[0], first))

    def restart(stepper: Stepper) -> Stepper:
        snapshot = before._replace(key=data, positions=positions)
        runs = tuple(stages.start(setup, snapshot) for setup in setups)
        return stepper._replace(runs=runs, has_given_up=np.False_)

    is_new = ~stepper.started | (checksum != stepper.checksum)
    is_changed = (data != before.key).any() | (positions != stepper.position).any()
    stepper = when(is_changed & ~is_new & ~before.is_hopeless, restart, stepper)
    stepper = when(is_new, search, stepper)
    last_round = jnp.where(is_new, 0, before.rounds) + stepper.max_rounds

    attempt = _Attempt(stepper, _stuck(stepper.runs[0]), jnp.array(False))
    for index, setup in enumerate(setups):
        if index:
            attempt = attempt._replace(stepper=_handed_over_if_due(setups, attempt.stepper))
        attempt = _attempted(potential, setup, index, attempt, last_round)
    stepper, draw, found = attempt
    draw = select(found, draw, stepper.of_active(_stuck))
    snapshot = stepper.of_active(stages.snapshot_of)
    is_suspect = ~stepper.settled | snapshot.is_hopeless | _is_biased(snapshot)
    stepper = stepper._replace(position=draw.position, has_given_up=~found)
    return stepper, draw._replace(diverging=draw.diverging | is_suspect)


class _Attempt(NamedTuple):
    stepper: Stepper
    draw: Draw
    found: Array


def _attempted(
    potential: Partial, setup: Setup, index: int, attempt: _Attempt, last_round: Array
) -> _Attempt:
    """If this run is active, advance it until it gives a draw, or must stop or hand over."""

    def goes_on(attempt: _Attempt) -> Any:
        stepper = attempt.stepper
        is_wanted = ~attempt.found & ~stepper.has_given_up & (stepper.active == index)
        return is_wanted & stages.may_go_on(setup, stepper.runs[index], last_round)

    def reviewed(stepper: Stepper) -> Stepper:
        """A warm-up that merely ran out of time must pass its test in a later stage."""
        old = stepper.runs[index]
        run, tuning = stages.review(potential, setup, old, last_round), old.reviewed.tuning
        after = run.reviewed
        change = jnp.abs(jnp.log(after.tuning.frame.scale / tuning.frame.scale)).max()
        passed = _was_in_time(after) | retune.is_over(setup, tuning, old.live.stage, change)
        settled = after.warm & (stepper.settled | passed)
        return stepper.with_run(index, run)._replace(settled=settled)

    def more(attempt: _Attempt) -> _Attempt:
        stepper = attempt.stepper
        run, block, ready = stages.advance(potential, setup, stepper.runs[index], 1, last_round)
        stepper = when(run.rounds == run.stage_end, reviewed, stepper.with_run(index, run))
        return _Attempt(stepper, jax.tree.map(lambda part: part[:, 0], block), ready > 0)

    return lax.while_loop(goes_on, more, attempt)


def _handed_over_if_due(setups: tuple[Setup, ...], stepper: Stepper) -> Stepper:
    def handed_over(stepper: Stepper) -> Stepper:
        run = stages.handed_over(setups[1], stages.snapshot_of(stepper.runs[0]))
        return stepper.with_run(1, run)._replace(active=np.int32(1), settled=np.False_)

    is_due = (stepper.active == 0) & stages.must_hand_over(setups[0], stepper.runs[0].reviewed)
    return when(is_due, handed_over, stepper)


def _was_in_time(snapshot: Snapshot) -> Array:
    return snapshot.warmup_rounds - snapshot.stages[0, 0] <= stages.LONGEST_WARMUP


def _stuck(run: Run) -> Draw:
    point = run.live.chains.point
    step_size = jnp.full_like(point.value, run.reviewed.tuning.step_size)
    diverging = jnp.ones(len(step_size), bool)
    return Draw(point.position, -point.value, diverging, step_size, 0 * step_size)


def _is_biased(snapshot: Snapshot) -> Array:
    """Whether, since warm-up, the heat is far too high, x·∂f is far from 1, or f often jumps."""
    time, excess = snapshot.kept.time, bias.excess(snapshot.kept, snapshot.tuning.target_bias)
    # This verdict is passed at every draw and not once, so it is more lenient than a result's.
    leniency = 1 + _SHORTEST_EVIDENCE / jnp.maximum(time, _SHORTEST_EVIDENCE)
    is_fine = (excess.heat <= leniency) & (excess.virial.max() <= 1.5) & (excess.jumps <= 2)
    return ~(is_fine | (time < _SHORTEST_EVIDENCE) | snapshot.tuning.is_exact)
