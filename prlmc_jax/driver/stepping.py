"""The tuned sampler one draw at a time, for a loop that belongs to another library.

A short run tunes it, and the draws then come from one endless stage. Such a loop can neither stop
early nor warn. So every call ends within a budget of rounds, and a draw that cannot be trusted is
marked as diverging. Between calls, its owner may change the key, the position or the data.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from prlmc_jax.adaptation import bias, warmup
from prlmc_jax.driver import fields, loop
from prlmc_jax.driver.field_search import Seeker
from prlmc_jax.driver.searching import searched
from prlmc_jax.engine import ring, stage
from prlmc_jax.engine.round import Draw
from prlmc_jax.engine.setup import Choice, Setup
from prlmc_jax.engine.snapshot import MOST_ROUNDS, Snapshot, unsearched, with_chains
from prlmc_jax.engine.stage import Run
from prlmc_jax.model.batching import Batching
from prlmc_jax.runtime import programs
from prlmc_jax.runtime.anywhere import (
    FALSE,
    Array,
    constant,
    integer,
    namespace,
    select,
    typed_like,
    when,
)
from prlmc_jax.runtime.checks import is_traced
from prlmc_jax.search.sites import NOTICEABLE
from prlmc_jax.transport.mixture import Mixture

_FEWEST_TUNING_DRAWS = 2000  # of all chains together: enough for a bend and its refinements
_SHORTEST_EVIDENCE = 100.0  # simulated time


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """What is known of a stepper before any of its steps is traced."""

    num_chains: int
    num_midpoints: int
    choice: Choice

    def setup(self, num_walkers: int | None = None) -> Setup:
        return Setup.of(self.num_chains, self.num_midpoints, self.choice, Batching(), num_walkers)

    @property
    def drawing(self) -> Setup:
        """The owner takes draws in turn, so each of its chains is one walker."""
        setup = self.setup(self.num_chains)
        is_sure = self.choice is Choice.EXACT
        return dataclasses.replace(setup, kernels=setup.kernels[-1:]) if is_sure else setup


class Tuned(NamedTuple):
    """What a run of tuning leaves."""

    snapshot: Snapshot
    checksum: Array  # of the potential that it is for
    is_settled: Array  # whether warm-up has ended, and not just for lack of time


class Stepper(NamedTuple):
    plan: Plan
    run: Run
    num_warmup: Array  # draws of each chain to tune on
    max_rounds: Array  # for the tuning, and for one draw
    shown: Array  # (chains, p): the positions that the owner was last given
    origins: Array  # the chains' own: the same, once they have given a draw
    checksum: Array
    is_settled: Array
    has_given_up: Array

    def given(self, tuned: Tuned, shown: Array) -> "Stepper":
        snapshot = tuned.snapshot
        return self._replace(
            run=_endless(self.plan, snapshot),
            shown=shown,
            origins=snapshot.positions,
            checksum=tuned.checksum,
            is_settled=tuned.is_settled,
            has_given_up=~snapshot.warm | snapshot.is_hopeless,
        )


def begin(
    potential: Partial,
    plan: Plan,
    key: Array,
    starts: Array,
    target_bias: float,
    num_warmup: int,
    max_rounds: int,
) -> tuple[Stepper, Tuned | None]:
    """A stepper at `starts`, shape (chains, p), and its tuning.

    If anything is traced there is none yet, and the first draw sees to it.
    """
    first = unsearched(key, plan.num_chains, starts, target_bias, 1)
    run = _endless(
        plan, fields.if_sparse(Seeker(potential, plan.setup(), max_rounds), first, starts)
    )
    counts = integer(max(num_warmup, _FEWEST_TUNING_DRAWS // plan.num_chains)), integer(max_rounds)
    stepper = Stepper(plan, run, *counts, starts, starts, constant(0, np.uint32), FALSE, FALSE)
    if is_traced((potential, key, starts)):
        return stepper, None
    tuned = _tuned(jax.device_put(potential), stepper, programs.checksum(potential), key, starts)
    return stepper.given(tuned, starts), tuned


def next_draw(
    potential: Partial, stepper: Stepper, key: Array, positions: Array, tuned: Tuned | None
) -> tuple[Stepper, Draw]:
    """A draw for each chain, from `positions`, after a new tuning if the potential has changed.

    If it is known to be the one that `begin` has `tuned` for, no tuning need be compiled.

    The key may be the same in every call. Once `max_rounds` have passed without a draw, or the
    target is hopeless, the chains stay where they are and every draw is marked.
    """
    checksum = programs.checksum(potential)
    if tuned is not None and (is_traced(checksum) or checksum != tuned.checksum):
        tuned = None
    return programs.call(_next_draw, potential, stepper, checksum, key, positions, tuned)


@dataclasses.dataclass(frozen=True)
class _Tuner:
    """A `Watcher` that keeps no draws. It notes whether warm-up has been seen to be over."""

    setup: Setup
    num_warmup: Array

    def next_stop(self, run: Run) -> tuple[Array, Array]:
        window = self.setup.kernels[0]
        walkers_a_chain = self.setup.running(
            run.reviewed.tuning.is_exact,
            lambda kernel: integer(kernel.num_chains // window.num_chains),
        )
        return -(-self.num_warmup // walkers_a_chain), integer(MOST_ROUNDS)

    def noted(self, notes: Array, before: Run, advanced: Run, reviewed: Run) -> Array:
        old, new, xp = before.reviewed.tuning, reviewed.reviewed, namespace(reviewed.reviewed)
        change = xp.abs(xp.log(new.tuning.frame.scale / old.frame.scale)).max()
        is_over = warmup.is_over(
            self.setup, old, stage.snapshot_of(self.setup, advanced)[1], change
        )
        is_over &= advanced.rounds == advanced.stage_end
        return new.warm & (notes | is_over | ~warmup.is_overdue(new, new.warmup_rounds))


def _next_draw(
    potential: Partial,
    stepper: Stepper,
    checksum: Array,
    key: Array,
    positions: Array,
    tuned: Tuned | None,
) -> tuple[Stepper, Draw]:
    def retuned(old: Stepper) -> Stepper:
        return old.given(tuned or _tuned(potential, old, checksum, key, positions), positions)

    return _drawn(potential, when(checksum != stepper.checksum, retuned, stepper), key, positions)


def _tuned(
    potential: Partial, stepper: Stepper, checksum: Array, key: Array, starts: Array
) -> Tuned:
    plan, setup, last_round = stepper.plan, stepper.plan.setup(), stepper.max_rounds
    known = stepper.run.reviewed
    first = unsearched(key, setup.num_chains, starts, known.tuning.target_bias, 1)
    if known.tuning.field is not None:  # It gives the state its shape, so new data keep it.
        first = first._replace(tuning=first.tuning.around(known.tuning.field))
    # The rounds of the search for a field count towards the first tuning.
    first = first._replace(rounds=known.rounds * (stepper.checksum == 0))
    run = stage.start(setup, searched(potential, setup, first, starts, last_round))
    tuner = _Tuner(setup, stepper.num_warmup)
    run, is_settled = loop.drive(potential, setup, run, last_round, tuner, FALSE)
    return Tuned(
        with_chains(stage.snapshot_of(setup, run)[0], plan.num_chains), checksum, is_settled
    )


def _endless(plan: Plan, snapshot: Snapshot) -> Run:
    # All of a stepper's states must have one structure.
    if snapshot.tuning.mixture is None and snapshot.tuning.field is None:
        mixture = Mixture.idle(snapshot.tuning.hottest)
        snapshot = snapshot._replace(tuning=snapshot.tuning._replace(mixture=mixture))
    snapshot = snapshot._replace(stage_length=integer(MOST_ROUNDS) - snapshot.rounds)
    return stage.start(plan.drawing, snapshot, is_tuned=False)


def _drawn(
    potential: Partial, stepper: Stepper, key: Array, positions: Array
) -> tuple[Stepper, Draw]:
    setup, run = stepper.plan.drawing, stepper.run
    origins = jnp.where((positions != stepper.shown).any(), positions, stepper.origins)

    def restarted(run: Run) -> Run:
        """What the chains have worked out ahead no longer holds."""
        now, _ = stage.snapshot_of(setup, run)
        return typed_like(run, _endless(stepper.plan, now._replace(key=key, positions=origins)))

    run = when((key != run.reviewed.key).any() | (origins != stepper.origins).any(), restarted, run)
    last_round = run.rounds + jnp.minimum(stepper.max_rounds, MOST_ROUNDS - run.rounds)
    later = stage.advance(
        potential, setup, run, run.num_draws + 1, last_round * ~stepper.has_given_up
    )
    now, _ = stage.snapshot_of(setup, later)
    is_found, zero = later.num_draws > run.num_draws, jnp.zeros_like(now.logdensities)
    stuck = Draw(now.positions, now.logdensities, zero == 0, zero + now.tuning.step_size, zero)
    draw = select(is_found, ring.draw(later.buffers.ring, run.num_draws), stuck)
    stepper = stepper._replace(
        run=later, shown=draw.position, origins=draw.position, has_given_up=~is_found
    )
    is_partial = now.modes.missing > NOTICEABLE
    return stepper, draw._replace(
        diverging=draw.diverging | ~stepper.is_settled | is_partial | _is_biased(now)
    )


def _is_biased(snapshot: Snapshot) -> Array:
    """Whether, since warm-up, unadjusted draws have shown a large bias, or f has often jumped."""
    time, excess = snapshot.kept.time, bias.excess(snapshot.kept, snapshot.tuning.target_bias)
    # This verdict is passed at every draw and not once, so it is more lenient than a result's.
    leniency = 1 + _SHORTEST_EVIDENCE / jnp.maximum(time, _SHORTEST_EVIDENCE)
    is_fine = (excess.heat <= leniency) & (excess.virial.max() <= 1.5) & (excess.jumps <= 2)
    return ~(is_fine | (time < _SHORTEST_EVIDENCE) | snapshot.tuning.is_exact)
