"""The tuned sampler one draw at a time, for a loop that belongs to another library.

Such a loop can neither stop early nor warn. So every call ends within a budget of rounds, and a
draw that cannot be trusted is marked as diverging.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from prlmc_jax.model.batching import Setup
from prlmc_jax.sampler import bias, retune, stages
from prlmc_jax.sampler.round import Draw
from prlmc_jax.sampler.stages import Run, Snapshot

_SHORTEST_EVIDENCE = 100.0  # simulated time


class Stepper(NamedTuple):
    run: Run
    max_rounds: Any  # for one draw; 0 once they have run out
    started: Any  # whether the search has been run
    settled: Any  # whether warm-up has ended, and not just for lack of time


def unstarted(setup: Setup, starts: jax.Array, max_rounds: int) -> Stepper:
    """Blank arrays. The search waits for the first draw, so that one program does it all."""
    shapes = _shapes(setup, jax.ShapeDtypeStruct(starts.shape, starts.dtype))
    run = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    return Stepper(run, np.int32(max_rounds), np.False_, np.False_)


def next_draw(
    key: jax.Array,
    potential: Partial,
    setup: Setup,
    stepper: Stepper,
    starts: jax.Array,
    target_bias: float,
) -> tuple[Stepper, Draw]:
    """A draw for each chain. The first call searches from `starts` and warms up.

    The key may be the same in every call. Once `max_rounds` have passed without a draw, or the
    target is hopeless, the chains stay where they are and every draw is marked.
    """
    max_rounds = stepper.max_rounds

    def search(stepper: Stepper) -> Stepper:
        first = stages.first_snapshot(key, potential, setup, starts, target_bias, 1, max_rounds)
        return stepper._replace(run=stages.start(setup, first), started=jnp.array(True))

    last_round = stepper.run.rounds + max_rounds
    stepper = _with_key(_when(~stepper.started, search, stepper), key)

    def goes_on(carry: tuple[Stepper, Draw, jax.Array]) -> Any:
        stepper, _, found = carry
        stops = found | stages.is_hopeless(stepper.run.reviewed)
        return ~stops & (stepper.run.rounds < last_round)

    def attempt(carry: tuple[Stepper, Draw, jax.Array]) -> tuple[Stepper, Draw, jax.Array]:
        stepper = carry[0]
        run, block, ready = stages.advance(potential, setup, stepper.run, jnp.int32(1), last_round)
        review = functools.partial(_review, setup)
        stepper = _when(run.rounds == run.stage_end, review, stepper._replace(run=run))
        return stepper, jax.tree.map(lambda part: part[:, 0], block), ready > 0

    carry = stepper, _stuck(stepper.run), jnp.array(False)
    stepper, draw, found = lax.while_loop(goes_on, attempt, carry)
    draw = jax.tree.map(functools.partial(jnp.where, found), draw, _stuck(stepper.run))
    snapshot = stages.snapshot_of(stepper.run)
    is_suspect = ~stepper.settled | stages.is_hopeless(snapshot) | _is_biased(snapshot)
    stepper = stepper._replace(max_rounds=jnp.where(found, max_rounds, 0))
    return stepper, draw._replace(diverging=draw.diverging | is_suspect)


def _with_key(stepper: Stepper, key: jax.Array) -> Stepper:
    reviewed = stepper.run.reviewed._replace(key=jax.random.bits(key, (2,), jnp.uint32))
    return stepper._replace(run=stepper.run._replace(reviewed=reviewed))


def _review(setup: Setup, stepper: Stepper) -> Stepper:
    """End a stage. A warm-up that merely ran out of time must pass its test in a later one."""
    before, run = stepper.run.reviewed.tuning, stages.review(setup, stepper.run)
    after = run.reviewed
    in_time = after.warmup_rounds - after.stages[0, 0] <= stages.LONGEST_WARMUP
    change = jnp.abs(jnp.log(after.tuning.frame.scale / before.frame.scale)).max()
    passed = in_time | retune.is_over(before, stepper.run.stage, change, after.logdensities)
    return stepper._replace(run=run, settled=stepper.settled | (after.warm & passed))


def _stuck(run: Run) -> Draw:
    logdensity = run.chains.logdensity
    step_size = jnp.full_like(logdensity, run.reviewed.tuning.step_size)
    return Draw(run.chains.position, logdensity, jnp.ones(len(logdensity), bool), step_size)


def _is_biased(snapshot: Snapshot) -> jax.Array:
    """Whether, since warm-up, the heat is far too high, x·∂f is far from 1, or f often jumps."""
    time, excess = snapshot.kept.time, bias.excess(snapshot.kept, snapshot.tuning.target_bias)
    # This verdict is passed at every draw and not once, so it is more lenient than a result's.
    leniency = 1 + _SHORTEST_EVIDENCE / jnp.maximum(time, _SHORTEST_EVIDENCE)
    is_fine = (excess.heat <= leniency) & (excess.virial.max() <= 1.5) & (excess.jumps <= 2)
    return ~jnp.logical_or(is_fine, time < _SHORTEST_EVIDENCE)


def _when(condition: jax.Array, change: Callable[[Stepper], Stepper], stepper: Stepper) -> Stepper:
    """A loop of one pass or none. Unlike `lax.cond`, it still skips the work under `vmap`."""

    def once(carry: tuple[jax.Array, Stepper]) -> tuple[jax.Array, Stepper]:
        return jnp.array(False), change(carry[1])

    return lax.while_loop(lambda carry: carry[0], once, (condition, stepper))[1]


def _shapes(setup: Setup, starts: jax.ShapeDtypeStruct) -> Any:
    key = jax.eval_shape(jax.random.key, 0)
    first = stages.first_snapshot.eval_shape(key, Partial(_any_potential), setup, starts, 1.0, 1, 1)
    return stages.start.eval_shape(setup, first)


def _any_potential(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    return x.sum(), x
