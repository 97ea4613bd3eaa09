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
import scipy.stats
from jax import lax
from jax.tree_util import Partial

from prlmc_jax import stages
from prlmc_jax.chains import Draw, Setup
from prlmc_jax.stages import Run, Snapshot

# These verdicts are passed at every draw and not once, so they are more lenient than a result's.
_SHORTEST_EVIDENCE = 100.0  # simulated time
_TOLERATED_BIAS = 5.0  # times target_bias
_FALSE_ALARMS = 1e-6


class Stepper(NamedTuple):
    run: Run
    started: Any  # whether the search has been run
    gave_up: Any


def unstarted(setup: Setup, starts: jax.Array) -> Stepper:
    """Blank arrays. The search waits for the first draw, so that there is one program to compile."""
    shapes = _shapes(setup, jax.ShapeDtypeStruct(starts.shape, starts.dtype))
    run = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    return Stepper(run, np.False_, np.False_)


def next_draw(
    key: jax.Array,
    potential: Partial,
    setup: Setup,
    stepper: Stepper,
    starts: jax.Array,
    target_bias: float,
    max_rounds: int,
) -> tuple[Stepper, Draw]:
    """A draw for each chain. The first call searches from `starts` and warms up.

    The key may be the same in every call. Once `max_rounds` have passed without a draw, or the
    target is hopeless, the chains stay where they are and every draw is marked.
    """

    def search(_: Run) -> Run:
        first = stages.first_snapshot(key, potential, setup, starts, target_bias, 1, max_rounds)
        return stages.start(setup, first)  # type: ignore[no-any-return]

    last_round = stepper.run.rounds + max_rounds
    run = _when(~stepper.started, search, stepper.run)
    run = run._replace(reviewed=run.reviewed._replace(key=jax.random.bits(key, (2,), jnp.uint32)))

    def goes_on(carry: tuple[Run, Draw, jax.Array]) -> jax.Array:
        run, _, found = carry
        stops = found | stepper.gave_up | stages.is_hopeless(run.reviewed)
        return ~stops & (run.rounds < last_round)  # type: ignore[no-any-return]

    def attempt(carry: tuple[Run, Draw, jax.Array]) -> tuple[Run, Draw, jax.Array]:
        run, block, ready = stages.advance(potential, setup, carry[0], jnp.int32(1), last_round)
        run = _when(run.rounds == run.stage_end, functools.partial(stages.review, setup), run)
        return run, jax.tree.map(lambda part: part[:, 0], block), ready > 0

    run, draw, found = lax.while_loop(goes_on, attempt, (run, _stuck(run), jnp.array(False)))
    draw = jax.tree.map(functools.partial(jnp.where, found), draw, _stuck(run))
    is_suspect = stages.is_hopeless(run.reviewed) | _is_biased(stages.snapshot_of(run))
    return Stepper(run, jnp.array(True), ~found), draw._replace(
        diverging=draw.diverging | is_suspect
    )


def _stuck(run: Run) -> Draw:
    logdensity = run.chains.logdensity
    step_size = jnp.full_like(logdensity, run.reviewed.tuning.step_size)
    return Draw(run.chains.position, logdensity, jnp.ones(len(logdensity), bool), step_size)


def _is_biased(snapshot: Snapshot) -> jax.Array:
    """Whether the heat since warm-up is far too high, or the mean of x·∂f is far from 1."""
    kept, tolerated = snapshot.kept, _TOLERATED_BIAS * snapshot.tuning.target_bias
    variance = jnp.maximum(kept.mean(kept.virial_squared) - 1, 2)
    error = jnp.sqrt(kept.mean(3 * variance))  # 3: a correlation time
    quantile = float(scipy.stats.norm.isf(_FALSE_ALARMS / len(variance)))
    balanced = jnp.abs(kept.mean(kept.virial) - 1) <= jnp.maximum(tolerated, 0.1) + quantile * error
    is_fine = (kept.largest_heat() <= tolerated) & balanced.all()
    return ~is_fine & ~(kept.time < _SHORTEST_EVIDENCE)


def _when(condition: jax.Array, change: Callable[[Run], Run], run: Run) -> Run:
    """A loop of one pass or none. Unlike `lax.cond`, it still skips the work under `vmap`."""
    return lax.while_loop(
        lambda carry: carry[0], lambda carry: (jnp.array(False), change(carry[1])), (condition, run)
    )[1]


def _shapes(setup: Setup, starts: jax.ShapeDtypeStruct) -> Any:
    key = jax.eval_shape(jax.random.key, 0)
    first = stages.first_snapshot.eval_shape(key, Partial(_any_potential), setup, starts, 1.0, 1, 1)
    return stages.start.eval_shape(setup, first)


def _any_potential(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    return x.sum(), x
