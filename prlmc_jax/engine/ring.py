"""A ring on the device, in which each chain's draws wait to be stored.

It has axes (chain, place, p + 4), and holds draw i of a chain at place i modulo its length.
"""

import jax
import jax.numpy as jnp

from prlmc_jax.engine.round import Draw
from prlmc_jax.runtime.anywhere import Array, namespace

_MOST_NUMBERS = 2**22  # in half a ring
_LONGEST_LEAD = 64  # draws: enough that chains seldom wait, and that the host seldom has to read


def empty(num_chains: int, like: Array) -> Array:
    half = min(max(_MOST_NUMBERS // (num_chains * len(like)), 2), _LONGEST_LEAD)
    return namespace(like).zeros((num_chains, 2 * half, len(like) + 4), like.dtype)


def lead(ring: Array) -> int:
    """How far a chain may run ahead of the slowest, and that one ahead of what has been stored."""
    return int(ring.shape[1] // 2)


def with_draws(
    ring: jax.Array, counts: jax.Array, draws: Draw, is_kept: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The ring and each chain's count, after some of a round's draws, of axes (chain, slot)."""
    length, chains = ring.shape[1], jnp.arange(len(counts), dtype=jnp.int32)[:, None]
    counts = counts[:, None] + jnp.cumsum(is_kept, axis=1, dtype=jnp.int32)
    places = jnp.where(is_kept, (counts - 1) % length, length)
    return ring.at[chains, places].set(jnp.dstack(draws), mode="drop"), counts[:, -1]


def draw(ring: Array, index: Array) -> Draw:
    """The draw of every chain that has this number."""
    packed = namespace(ring, index).asarray(ring)[:, index % ring.shape[1]]
    logdensity, diverging, step_size, acceptance = packed[:, -4:].T
    return Draw(packed[:, :-4], logdensity, diverging > 0, step_size, acceptance)
