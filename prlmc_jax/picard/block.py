"""The paper's Picard schedule: Q rounds on a fixed block of R slots."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from prlmc_jax.picard.slots import Slots, midpoints, path


def step(
    gradients: Callable[[Any], Any], slots: Slots, start: Any, num_rounds: int
) -> tuple[Any, jax.Array]:
    """Cross the block from `start`, shape (d, p).

    Returns the state at its end, and the most that a midpoint's coordinate moved in the last
    Picard iteration.
    """

    def iterate(carry: tuple[Any, Any], _: None) -> tuple[tuple[Any, Any], jax.Array]:
        previous, forces = carry
        points = midpoints(slots, path(slots, start, forces, slots.hold), forces)
        return (points, gradients(points)), jnp.max(jnp.abs(points - previous))

    # Every midpoint begins at the start, so the first round needs only one gradient.
    shape = slots.lead_noise.shape
    first: Any = jnp.broadcast_to(start[:1], shape), jnp.broadcast_to(gradients(start[:1]), shape)
    (_, forces), corrections = lax.scan(iterate, first, length=num_rounds - 1)
    last_correction = corrections[-1] if num_rounds > 1 else jnp.zeros((), start.dtype)
    return path(slots, start, forces, slots.kick)[-1], last_correction
