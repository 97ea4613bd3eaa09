"""The draws on the host, and how those of the chains that run become the result's chains.

The chains that run, here called walkers for either kernel, follow the width. Each gives draws at a
pace of its own, and none waits for another. The result's chains are as many as were asked for, so
the walkers' draws are laid end to end, and then cut into equal parts. Interleaved draws would hide
their correlation from any estimate of the ESS.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from prlmc_jax.runtime.arrays import Array
from prlmc_jax.sampler.kernel import Draw

_ALIGNMENT = 64  # bytes; JAX on a processor takes an array so aligned without copying it
_SORTED_AT_ONCE = 2**22  # numbers


class Store(NamedTuple):
    """Adding draws changes none that are there, so an interrupt finds the older store intact."""

    earlier: Draw  # of the run that is resumed, with leading axes (chain, draw)
    room: Draw  # with leading axes (1, draw), in the order of their arrival
    owners: Array  # (1, draw): the walker that gave each
    num_new: int  # how much of the room is filled
    num_walkers: int
    most: float  # the draws that a chain may have, with the earlier ones

    @classmethod
    def after(cls, earlier: Draw, num_walkers: int, num_draws: int | None) -> "Store":
        """With no new draws yet. `num_draws` is the most that each chain is to gain."""
        most = earlier.logdensity.shape[1] + (num_draws or math.inf)
        room, owners = _none_like(earlier, 1), np.empty((1, 0), np.int32)
        return cls(earlier, room, owners, 0, num_walkers, most)

    @property
    def num_draws(self) -> int:
        """Of each chain of the result."""
        num_chains, before = self.earlier.logdensity.shape
        return before + self.num_new // num_chains

    def needed(self, goal: float) -> float:
        """The new draws that the walkers must give in all, for chains of this length."""
        num_chains, before = self.earlier.logdensity.shape
        return num_chains * (goal - before)

    def arrived(self) -> Draw:
        return jax.tree.map(lambda part: part[:, : self.num_new], self.room)

    def recut(self, num_chains: int) -> "Store":
        """The new draws alone, for so many chains."""
        return self._replace(earlier=_none_like(self.room, num_chains))

    def later_half(self) -> "Store":
        """Without the first half of the new draws."""
        first = self.num_new // 2
        room, owners = jax.tree.map(lambda x: x[:, first : self.num_new], (self.room, self.owners))
        return self._replace(room=room, owners=owners, num_new=owners.size)

    def draws(
        self, columns: Callable[[Draw], Draw] = lambda same: same, is_last: bool = False
    ) -> Draw:
        """The result's chains, or some `columns` of them: the earlier draws, and then the new.

        If this use of the store `is_last`, the room is sorted where it lies, to save memory.
        """
        num_chains, before = self.earlier.logdensity.shape
        count = self.num_draws - before
        order = self.owners[0, : num_chains * count].argsort(stable=True)

        def joined(earlier: Array, room: Array) -> Array:
            if is_last and not before:
                rows = _sorted_in_place(room[0, : len(order)], order)
                return rows.reshape(num_chains, count, *room.shape[2:])
            whole = _lengthened(earlier, before + count)
            for chain, places in zip(whole, order.reshape(num_chains, count), strict=True):
                chain[before:] = room[0, places]
            return whole

        return jax.tree.map(joined, columns(self.earlier), columns(self.arrived()))

    def plus(self, new: Draw, is_draw: Array, record: Callable[[Array], list[Array]]) -> "Store":
        """With the rows of flat draws that are marked. They cycle through the walkers.

        `record` gives the stored leaves.
        """
        rows, most = np.flatnonzero(is_draw), self.needed(self.most)
        rows = rows[: int(min(most - self.num_new, len(rows)))]
        if not len(rows):
            return self
        kept, total = (self.room, self.owners), self.num_new + len(rows)
        if self.owners.size < total:
            length = int(most) if most < math.inf else 2 * total
            kept = jax.tree.map(lambda part: _lengthened(part[:, : self.num_new], length), kept)
        new = Draw(record(new.position[rows]), *(part[rows] for part in new[1:]))
        added = jax.tree.leaves((new, rows % self.num_walkers))
        for whole, part in zip(jax.tree.leaves(kept), added, strict=True):
            whole[0, self.num_new : total] = part
        return self._replace(room=kept[0], owners=kept[1], num_new=total)


def _none_like(draws: Draw, num_chains: int) -> Draw:
    return jax.tree.map(lambda x: np.empty((num_chains, 0, *x.shape[2:]), x.dtype), draws)


def _sorted_in_place(rows: Array, order: Array) -> Array:
    table = rows.reshape(len(rows), math.prod(rows.shape[1:]))
    count = max(_SORTED_AT_ONCE // max(len(rows), 1), 1)
    for first in range(0, table.shape[1], count):
        table[:, first : first + count] = table[order, first : first + count]
    return rows


def _lengthened(part: Array, length: int) -> Array:
    """A copy with more draws, which take no memory until they are written."""
    shape = len(part), length, *part.shape[2:]
    size = math.prod(shape) * part.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    longer = raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(part.dtype).reshape(shape)
    longer[:, : part.shape[1]] = part
    return longer
