"""The tuned sampler one draw at a time, for a loop that belongs to another library.

Such a loop can neither stop early nor warn. So every call ends within a budget of rounds, and a
draw that cannot be trusted is marked as diverging. Between calls, its owner may change the key, the
position or the data, and what the sampler had worked out ahead must then be dropped.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from prlmc_jax.model.anywhere import Array, select, when
from prlmc_jax.model.batching import Setup
from prlmc_jax.model.streams import key_data
from prlmc_jax.sampler import bias, relay, retune
from prlmc_jax.sampler.relay import Relay
from prlmc_jax.sampler.review import LONGEST_WARMUP
from prlmc_jax.sampler.round import Draw
from prlmc_jax.sampler.snapshot import Snapshot, searched, unsearched
from prlmc_jax.sampler.stages import Run
from prlmc_jax.sampler.tuning import Kernel

_SHORTEST_EVIDENCE = 100.0  # simulated time


class Stepper(NamedTuple):
    relay: Relay
    max_rounds: Array  # for one draw
    position: Array  # the last draw, as its owner was given it
    checksum: Array  # of the potential that the tuning is for
    started: Array  # whether the search has been run
    settled: Array  # whether warm-up has ended, and not just for lack of time
    has_given_up: Array

    @property
    def rounds(self) -> Array:
        return self.relay.read(lambda run: run.rounds)


def setups(num_chains: int, num_midpoints: int, kernel: Kernel) -> tuple[Setup, ...]:
    """Those of a stepper's runs. Its owner takes draws in turn, so each chain is one walker."""
    window = Setup(num_chains, num_midpoints)
    return (window,) if kernel is Kernel.PICARD else (window, Setup(num_chains, 1, exact=True))


def unstarted(
    setups: tuple[Setup, ...], kernel: Kernel, starts: Array, target_bias: float, max_rounds: int
) -> Stepper:
    """The search waits for the first draw, so that one program does it all."""
    snapshot = unsearched(np.zeros(2, np.uint32), setups[0], starts, target_bias, 1, kernel)
    state, no = relay.start(setups, snapshot), np.False_
    return Stepper(state, np.int32(max_rounds), snapshot.positions, np.uint32(0), no, no, no)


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
    data, before = key_data(key), stepper.relay.snapshot(setups)

    def search(_: Snapshot) -> Snapshot:
        tuning = before.tuning
        first = unsearched(data, setups[0], positions, tuning.target_bias, 1, tuning.kernel)
        return searched(potential, setups[0], first, positions, stepper.max_rounds)

    is_new = ~stepper.started | (checksum != stepper.checksum)
    is_changed = (data != before.key).any() | (positions != stepper.position).any()
    restarts = is_new | (is_changed & ~before.is_hopeless)
    snapshot = when(is_new, search, before._replace(key=data, positions=positions))
    active = stepper.relay.active * ~is_new
    state = when(restarts, lambda _: relay.start(setups, snapshot, active), stepper.relay)
    last_round = jnp.where(is_new, 0, before.rounds) + stepper.max_rounds
    may_try = restarts | ~stepper.has_given_up

    def goes_on(attempt: _Attempt) -> Any:
        return may_try & ~attempt.found & attempt.relay.may_go_on(last_round)

    def more(attempt: _Attempt) -> _Attempt:
        wanted = [1] * len(setups)
        old, blocks, ready = relay.advance(potential, setups, attempt.relay, wanted, last_round)
        new = relay.reviewed_if_due(potential, setups, old, last_round, may_drop=False)
        draw = old.chosen([jax.tree.map(lambda part: part[:, 0], block) for block in blocks])
        passed = old.chosen(list(map(_has_passed, setups, old.runs, new.runs)))
        settled = new.read(lambda run: run.reviewed.warm) & (attempt.settled | passed)
        return _Attempt(new, settled, draw, sum(ready) > 0)

    first = _Attempt(state, stepper.settled & ~is_new, state.read(_stuck), jnp.array(False))
    state, settled, draw, found = lax.while_loop(goes_on, more, first)
    draw, snapshot = select(found, draw, state.read(_stuck)), state.snapshot(setups)
    is_suspect = ~settled | snapshot.is_hopeless | _is_biased(snapshot)
    after = Stepper(state, stepper.max_rounds, draw.position, checksum, np.True_, settled, ~found)
    return after, draw._replace(diverging=draw.diverging | is_suspect)


class _Attempt(NamedTuple):
    relay: Relay
    settled: Array
    draw: Draw
    found: Array


def _has_passed(setup: Setup, old: Run, new: Run) -> Array:
    """Whether a review has just shown that warm-up is over, and has not merely run out of time."""
    before, after = old.reviewed.tuning, new.reviewed
    change = jnp.abs(jnp.log(after.tuning.frame.scale / before.frame.scale)).max()
    is_over = _was_in_time(after) | retune.is_over(setup, before, old.live.stage, change)
    return (old.rounds == old.stage_end) & is_over


def _was_in_time(snapshot: Snapshot) -> Array:
    return snapshot.warmup_rounds - snapshot.stages[0, 0] <= LONGEST_WARMUP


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
