"""What the engine asks of a kernel, and what a kernel tells it of each round."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from prlmc_jax.engine.tuning import Tuning
from prlmc_jax.model.batching import Point
from prlmc_jax.model.potential import rounding
from prlmc_jax.picard.window import Settled
from prlmc_jax.runtime.anywhere import Array
from prlmc_jax.transport.frame import Frame


class Evaluation(NamedTuple):
    """The points of a round, with the potential and its gradient there."""

    model: Point  # in the user's parameters
    bent: Point  # in those on which the frame acts


class Proposal(NamedTuple):
    """The next round, as a kernel would have it. Arrays lead with (chain, slot)."""

    points: jax.Array  # to evaluate, in the frame
    lengths: jax.Array  # the time that each slot would cover
    spacing: jax.Array  # the time between two draws of this kernel
    modes: jax.Array  # (chain,): the one in which its points are meant
    path: Any = None  # whatever else the kernel has worked out, and will need again


class Moves(NamedTuple):
    """What a kernel made of a round. Arrays lead with (chain, slot), unless they say otherwise."""

    settled: Settled
    is_active: jax.Array  # (chain,): whether it had room to go on
    modes: jax.Array  # (chain,)
    durations: jax.Array  # the time that each slot adds to the run's statistics, once it settles
    points: jax.Array  # in the frame
    reached: Point  # the same, in the user's parameters
    errors: jax.Array  # in energy, as the accept step sees them; 0 if there is none
    is_telling: jax.Array  # whether the point that was evaluated belongs in the history
    jumps: jax.Array  # (p,): moves over which f defied its gradient, shared among the coordinates
    gaps: jax.Array  # (p,): points in the mass where this part of the gradient was not finite


class Kernel(Protocol):
    """Chains that each take `num_slots` gradients a round. A kernel knows no model."""

    @property
    def num_chains(self) -> int: ...

    @property
    def num_slots(self) -> int: ...

    @property
    def is_exact(self) -> bool:
        """Whether its draws pass a Metropolis step."""

    def begin(self, x: Array, modes: Array, points: Point) -> Any:
        """The state of chains at these points of the model, which are `x` in these modes."""

    def reframed(self, state: Any, old: Frame, new: Frame) -> Any:
        """The same chains in another frame. They keep their velocities and noise."""

    def propose(self, tuning: Tuning, state: Any) -> Proposal: ...

    def absorb(
        self,
        key: jax.Array,
        tuning: Tuning,
        state: Any,
        proposal: Proposal,
        evaluation: Evaluation,
        is_draw: jax.Array,
        most: jax.Array,
    ) -> tuple[Any, Moves]:
        """Advance each chain by its `most` slots or fewer. `is_draw` marks those that give one."""


def count_jumps(tuning: Tuning, start: Point, end: Point, is_watched: jax.Array) -> jax.Array:
    """How many of these moves in the frame changed f by more than its gradient explains.

    Each one is shared among the coordinates, by how far they moved.
    """
    moves = end.position - start.position
    work = jnp.sum((start.gradient + end.gradient) / 2 * moves, axis=-1)
    # The trapezoid rule is exact for the force of N(0, I), and errs only through the rest.
    rest = jnp.abs(start.gradient - start.position) + jnp.abs(end.gradient - end.position)
    slack = 0.25 + jnp.sum(rest * jnp.abs(moves), axis=-1)
    slack += rounding(start.value) + 4 * tuning.blur
    jumped = is_watched & ~(jnp.abs(end.value - start.value - work) <= slack)
    shares = moves**2 / jnp.sum(moves**2, axis=-1, keepdims=True)
    return jnp.where(jumped[..., None], shares, 0).reshape(-1, moves.shape[-1]).sum(axis=0)


def is_settled(settled: Settled) -> jax.Array:
    """For each chain and slot, whether the round has made it final."""
    return jnp.arange(settled.forces.shape[1], dtype=jnp.int32) < settled.length[:, None]
