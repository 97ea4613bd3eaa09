"""The draws on the host, written once into arrays that the result can take over."""

import math
from typing import NamedTuple

import jax
import numpy as np

from prlmc_jax.sampler.round import Draw

_ALIGNMENT = 64  # bytes; JAX on a processor takes an array so aligned without copying it


class Store(NamedTuple):
    """Adding draws changes none that are there, so an interrupt finds the older store intact."""

    room: Draw  # with leading axes (chain, draw)
    num_draws: int
    is_resumed: bool  # whether it began with draws, which the user expects back

    @classmethod
    def of(cls, earlier: Draw) -> "Store":
        count = earlier.logdensity.shape[1]
        return cls(earlier, count, count > 0)

    def draws(self) -> Draw:
        return jax.tree.map(lambda part: part[:, : self.num_draws], self.room)  # type: ignore[no-any-return]

    def plus(self, block: Draw, count: int, goal: int) -> "Store":
        """With the first `count` draws of a block. If room is short, it is made for the `goal`."""
        room, end = self.room, self.num_draws + count
        if room.logdensity.shape[1] < end:
            room = jax.tree.map(lambda part: _lengthened(part, goal), self.draws())
        for whole, part in zip(jax.tree.leaves(room), jax.tree.leaves(block), strict=True):
            whole[:, self.num_draws : end] = np.asarray(part)[:, :count]
        return self._replace(room=room, num_draws=end)


def _lengthened(part: np.ndarray, length: int) -> np.ndarray:
    """A copy with more draws, which take no memory until they are written."""
    shape = len(part), length, *part.shape[2:]
    size = math.prod(shape) * part.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    longer = raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(part.dtype).reshape(shape)
    longer[:, : part.shape[1]] = part
    return longer
