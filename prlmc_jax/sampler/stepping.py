"""The tuned sampler one draw at a time, for a loop that belongs to another library.

Such a loop can neither stop early nor warn. So every call ends within a budget of rounds, and a
draw that cannot be trusted is marked as diverging. Between calls, its owner may change the key, the
position or the data, and what the sampler had worked out ahead must then be dropped.
"""

import functools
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
from prlmc_jax.sampler.round import Draw, Kernel
from prlmc_jax.sampler.snapshot import Snapshot, searched, unsearched
from prlmc_jax.sampler.stages import Run

_SHORTEST_EVIDENCE = 100.0  # simulated time


class Stepper(NamedTuple):
    run: Run
    max_rounds: Array  # for one draw
    position: Array  # the last draw, as its owner was given it
    checksum: Array  # of the potential that the tuning is for
    started: Array  # whether the search has been run
    settled: Array  # whether warm-up has ended, and not just for lack of time
    has_given_up: Array


def unstarted(setup: Setup, starts: Array, target_bias: float, max_rounds: int) -> Stepper:
    """The search waits for the first draw, so that one program does it all."""
    key, kernel = np.zeros(2, np.uint32), Kernel.of(setup.exact)
    snapshot = unsearched(key, setup, starts, target_bias, 1, kernel)
    run, no = stages.start(setup, snapshot), np.False_
    return Stepper(run, np.int32(max_rounds), snapshot.positions, np.uint32(0), no, no, no)


def next_draw(
    potential: Partial,
    checksum: jax.Array,
    key: jax.Array,
    setups: tuple[Setup, Setup],
    stepper: Stepper,
    positions: jax.Array,
) -> tuple[Stepper, Draw]:
    """A draw for each chain, from `positions`. `setups` are those of warm-up and of the draws.

    The first call searches and warms up, and so does the first with another potential. The key
    may be the same in every call. Once `max_rounds` have passed without a draw, or the target is
    hopeless, the chains stay where they are and every draw is marked.
    """
    (warmup, setup), data, before = setups, key_data(key), stepper.run.reviewed
    last_round = stepper.run.rounds + stepper.max_rounds

    def search(stepper: Stepper) -> Stepper:
        tuning = before.tuning
        first = unsearched(data, warmup, positions, tuning.target_bias, 1, tuning.kernel)
        first = searched(potential, warmup, first, positions, stepper.max_rounds)
        run = stages.ready_to_draw(potential, warmup, setup, first, stepper.max_rounds)
        settled = run.reviewed.warm & _was_in_time(run.reviewed)
        return Stepper(run, stepper.max_rounds, positions, checksum, np.True_, settled, np.False_)

    def restart(stepper: Stepper) -> Stepper:
        snapshot = stages.snapshot_of(stepper.run)._replace(key=data, positions=positions)
        return stepper._replace(run=stages.start(setup, snapshot), has_given_up=np.False_)

    is_new = ~stepper.started | (checksum != stepper.checksum)
    is_changed = (data != before.key).any() | (positions != stepper.position).any()
    stepper = when(is_changed & ~is_new & ~before.is_hopeless, restart, stepper)
    stepper = when(is_new, search, stepper)
    last_round = jnp.where(is_new, stepper.max_rounds, last_round)

    def goes_on(carry: tuple[Stepper, Draw, jax.Array]) -> Any:
        stepper, _, found = carry
        return ~found & ~stepper.has_given_up & stages.may_go_on(stepper.run, last_round)

    def attempt(carry: tuple[Stepper, Draw, jax.Array]) -> tuple[Stepper, Draw, jax.Array]:
        stepper = carry[0]
        run, block, ready = stages.advance(potential, setup, stepper.run, 1, last_round)
        review = functools.partial(_review, setup)
        stepper = when(run.rounds == run.stage_end, review, stepper._replace(run=run))
        return stepper, jax.tree.map(lambda part: part[:, 0], block), ready > 0

    carry = stepper, _stuck(stepper.run), jnp.array(False)
    stepper, draw, found = lax.while_loop(goes_on, attempt, carry)
    draw = select(found, draw, _stuck(stepper.run))
    snapshot = stages.snapshot_of(stepper.run)
    is_suspect = ~stepper.settled | snapshot.is_hopeless | _is_biased(snapshot)
    stepper = stepper._replace(position=draw.position, has_given_up=~found)
    return stepper, draw._replace(diverging=draw.diverging | is_suspect)


def _review(setup: Setup, stepper: Stepper) -> Stepper:
    """End a stage. A warm-up that merely ran out of time must pass its test in a later one."""
    before, run = stepper.run.reviewed.tuning, stages.review(setup, stepper.run)
    after, stage = run.reviewed, stepper.run.live.stage
    change = jnp.abs(jnp.log(after.tuning.frame.scale / before.frame.scale)).max()
    passed = _was_in_time(after) | retune.is_over(setup, before, stage, change)
    return stepper._replace(run=run, settled=after.warm & (stepper.settled | passed))


def _was_in_time(snapshot: Snapshot) -> Array:
    return snapshot.warmup_rounds - snapshot.stages[0, 0] <= stages.LONGEST_WARMUP


def _stuck(run: Run) -> Draw:
    chains = run.live.chains
    step_size = jnp.full_like(chains.logdensity, run.reviewed.tuning.step_size)
    diverging = jnp.ones(len(step_size), bool)
    return Draw(chains.position, chains.logdensity, diverging, step_size, 0 * step_size)


def _is_biased(snapshot: Snapshot) -> Array:
    """Whether, since warm-up, the heat is far too high, x·∂f is far from 1, or f often jumps."""
    if snapshot.tuning.is_exact:
        return np.False_
    time, excess = snapshot.kept.time, bias.excess(snapshot.kept, snapshot.tuning.target_bias)
    # This verdict is passed at every draw and not once, so it is more lenient than a result's.
    leniency = 1 + _SHORTEST_EVIDENCE / jnp.maximum(time, _SHORTEST_EVIDENCE)
    is_fine = (excess.heat <= leniency) & (excess.virial.max() <= 1.5) & (excess.jumps <= 2)
    return ~jnp.logical_or(is_fine, time < _SHORTEST_EVIDENCE)
