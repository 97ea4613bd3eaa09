"""One round of all chains: a kernel proposes points, and absorbs what the model says of them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from prlmc_jax.engine.kernel import Evaluation, Kernel, Moves, Proposal, is_settled
from prlmc_jax.engine.tuning import Tuning
from prlmc_jax.model.batching import Batching, Point
from prlmc_jax.runtime.anywhere import Array, namespace, select


class Draw(NamedTuple):
    """A point where the density has been evaluated, so it lies in the support."""

    position: Any  # flat, until it is stored
    logdensity: Array
    diverging: Array  # whether the chain diverged since its previous draw
    step_size: Array
    acceptance: Array  # the probability, at the step that gave the draw; 1 with no Metropolis test


class Chains(NamedTuple):
    """Every field has a leading axis of chains."""

    state: Any  # the kernel's own
    clock: Array  # the time since the last draw, in units of the spacing
    point: Point  # the last that settled inside the support with no divergence, as the user has it
    diverging: Array  # since the last draw


class Round(NamedTuple):
    """What a round brought."""

    evaluated: Point  # (width,): as the bend takes them, but with no mode's share in the potential
    moves: Moves
    draws: Draw  # (chain, slot)
    is_draw: jax.Array


def begin(kernel: Kernel, x: Array, modes: Array, points: Point) -> Chains:
    """Chains at these points of the model, one each, which `Tuning.located` has placed."""
    xp, state = namespace(x, points), kernel.begin(x, modes, points)
    return Chains(state, xp.zeros_like(points.value), points, xp.zeros(len(x), bool))


def take(
    potential: Partial,
    batching: Batching,
    kernel: Kernel,
    key: jax.Array,
    tuning: Tuning,
    chains: Chains,
    room: jax.Array,
) -> tuple[Chains, Round]:
    """Advance every chain by a round, each by no more than its `room` for draws."""
    proposal, positions = _propose(kernel, tuning, chains)
    model, seen = tuning.evaluated(functools.partial(batching.points, potential), positions)
    return _absorb(kernel, key, tuning, chains, proposal, model, seen, room)


# The two halves know no model, so as jitted functions they are traced once for all of one size.
@jax.jit
def _propose(kernel: Kernel, tuning: Tuning, chains: Chains) -> tuple[Proposal, Array]:
    proposal = kernel.propose(tuning, chains.state)
    x = proposal.points.reshape(-1, proposal.points.shape[-1])
    return proposal, tuning.position(x, jnp.repeat(proposal.modes, kernel.num_slots))


@jax.jit
def _absorb(
    kernel: Kernel,
    key: jax.Array,
    tuning: Tuning,
    chains: Chains,
    proposal: Proposal,
    model: Point,
    seen: Point,
    room: jax.Array,
) -> tuple[Chains, Round]:
    # Draws are evenly spaced in time. Rounds are not: they crowd where the target is hard.
    ticks = jnp.column_stack([chains.clock, proposal.lengths / proposal.spacing])
    clocks = jnp.cumsum(ticks, axis=1)
    draws_due = jnp.floor(clocks)
    is_due = draws_due[:, 1:] > draws_due[:, :-1]
    most = jnp.sum(draws_due[:, :-1] < room[:, None], axis=1, dtype=jnp.int32)
    unmixed = tuning.unmixed(seen, jnp.repeat(proposal.modes, kernel.num_slots))
    evaluation = Evaluation(model, tuning.bend.pulled_back(unmixed))
    state, moves = kernel.absorb(key, tuning, chains.state, proposal, evaluation, is_due, most)
    settled = moves.settled
    # A chain may go on through a point where it diverged, but that point is no draw.
    stays = settled.turned_back | settled.diverged
    points = select(stays, chains.point.at(np.s_[:, None]), moves.reached)

    diverging = chains.diverging | settled.diverged
    draws = Draw(
        position=points.position,
        logdensity=-points.value,
        diverging=diverging[:, None] & (draws_due[:, :-1] == 0),
        step_size=proposal.lengths,
        acceptance=jnp.exp(-jnp.maximum(moves.errors, 0)),
    )
    is_draw = is_settled(settled) & is_due

    def at_head(before: jax.Array, by_slot: jax.Array) -> jax.Array:
        """The value at the last settled slot, or the one from before if there is none."""
        last = by_slot[np.arange(len(before), dtype=np.int32), settled.length - 1]
        return select(settled.length > 0, last if kernel.num_slots > 1 else by_slot[:, 0], before)

    chains = Chains(
        state=state,
        clock=at_head(chains.clock, (clocks - draws_due)[:, 1:]),
        point=jax.tree.map(at_head, chains.point, points),
        diverging=diverging & ~is_draw.any(axis=1),
    )
    return chains, Round(unmixed._replace(value=seen.value), moves, draws, is_draw)
