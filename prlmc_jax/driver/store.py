"""The draws on the host, and how those of the chains that run become the result's chains.

The chains that run, here called walkers for either kernel, follow the width. Those of the result
are as many as were asked for, so each holds the draws of several walkers, one after another.
Interleaved draws would hide their correlation from any estimate of the ESS.
"""

import math
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from prlmc_jax.engine.round import Draw
from prlmc_jax.runtime.anywhere import Array, integer, namespace

Count = TypeVar("Count", int, Array)

_ALIGNMENT = 64  # bytes; JAX on a processor takes an array so aligned without copying it


def draws_per_walker(num_walkers: int, num_chains: int, num_draws: int) -> int:
    return -(-num_chains * num_draws // num_walkers)


def draws_per_chain(num_walkers: int, num_chains: int, taken: Count) -> Count:
    return num_walkers * taken // num_chains


def end_to_end(num_walkers: int, stride: int, shape: tuple[int, int], count: Array) -> Array:
    """For the first `count` draws of chains of this `shape`, their places in a flat array.

    There the draws of walker w begin at w · `stride`. Their shares differ by at most one draw.
    """
    xp, (num_chains, length) = namespace(count), shape
    walkers, (each, spare) = xp.arange(num_walkers), divmod(num_chains * count, num_walkers)
    firsts = walkers * each + walkers * spare // num_walkers
    wanted = xp.arange(num_chains)[:, None] * count + xp.arange(length)
    owners = xp.searchsorted(firsts, wanted, side="right") - 1
    return owners * stride + wanted - firsts[owners]


class Store(NamedTuple):
    """Adding draws changes none that are there, so an interrupt finds the older store intact."""

    earlier: Draw  # of the run that is resumed, with leading axes (chain, draw)
    room: Draw  # with leading axes (walker, draw)
    taken: int  # how many draws each walker has put there
    most: float  # the draws that a chain may have, with the earlier ones

    @property
    def is_resumed(self) -> bool:
        """Whether it began with draws, which the user expects back."""
        return bool(self.earlier.logdensity.size)

    @property
    def num_draws(self) -> int:
        num_chains, before = self.earlier.logdensity.shape
        added = draws_per_chain(len(self.room.logdensity), num_chains, self.taken)
        return int(min(before + added, self.most))

    def needed(self, goal: int) -> int:
        """The draws that each walker must give in all, for chains of this length."""
        num_chains, before = self.earlier.logdensity.shape
        return draws_per_walker(len(self.room.logdensity), num_chains, goal - before)

    def by_walker(self) -> Draw:
        return jax.tree.map(lambda part: part[:, : self.taken], self.room)

    def draws(self) -> Draw:
        """The result's chains: the earlier draws, and then the new ones."""
        num_chains, before = self.earlier.logdensity.shape
        (num_walkers, stride), count = self.room.logdensity.shape, self.num_draws - before
        places = end_to_end(num_walkers, stride, (num_chains, count), integer(count))

        def joined(earlier: np.ndarray, room: np.ndarray) -> np.ndarray:
            if before == 0 and places.size == num_walkers * stride:
                return room.reshape(num_chains, count, *room.shape[2:])
            whole = _lengthened(earlier, before + count)
            flat = room.reshape(num_walkers * stride, *room.shape[2:])
            for chain, rows in zip(whole, places, strict=True):
                chain[before:] = flat[rows]
            return whole

        return jax.tree.map(joined, self.earlier, self.room)

    def plus(self, block: Draw, count: int, goal: int) -> "Store":
        """With the first `count` draws of a block. If room is short, it is made for the `goal`."""
        room, end = self.room, self.taken + count
        if room.logdensity.shape[1] < end:
            length = self.needed(goal)
            room = jax.tree.map(lambda part: _lengthened(part, length), self.by_walker())
        for whole, part in zip(jax.tree.leaves(room), jax.tree.leaves(block), strict=True):
            whole[:, self.taken : end] = np.asarray(part)[:, :count]
        return self._replace(room=room, taken=end)


def _lengthened(part: np.ndarray, length: int) -> np.ndarray:
    """A copy with more draws, which take no memory until they are written."""
    shape = len(part), length, *part.shape[2:]
    size = math.prod(shape) * part.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    longer = raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(part.dtype).reshape(shape)
    longer[:, : part.shape[1]] = part
    return longer
