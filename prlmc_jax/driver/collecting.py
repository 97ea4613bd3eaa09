"""Take draws out of the device's ring, as the position's leaves or what `keep` makes of it."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from prlmc_jax.engine import ring as rings
from prlmc_jax.engine.round import Draw
from prlmc_jax.model.batching import Batching
from prlmc_jax.runtime.anywhere import Array, integer
from prlmc_jax.runtime.batches import in_any_run


def collected(
    recorder: Partial, room: Draw, ring: Array, numbers: Array, origins: Array, batching: Batching
) -> Draw:
    """The flat `room`, with draw i of chain c at `origins[c] + i`, for i between the two `numbers`.

    A draw whose place lies beyond the room is dropped. `keep` gets one draw of each chain at a
    time, and so needs no more memory than a round of gradients, which `batch_size` bounds.
    """
    first, last = numbers

    def with_next(carry: tuple[jax.Array, Draw]) -> tuple[jax.Array, Draw]:
        number, room = carry
        draw = rings.draw(ring[: len(origins)], number)
        size = min(batching.batch_size or len(origins), len(origins))
        leaves = lax.map(recorder, draw.position, batch_size=size)
        places = jnp.where(number < last, origins + number, integer(len(room.logdensity)))
        return number + 1, jax.tree.map(
            lambda old, new: old.at[places].set(new, mode="drop"),
            room,
            draw._replace(position=leaves),
        )

    return lax.while_loop(lambda carry: in_any_run(carry[0] < last), with_next, (first, room))[1]
