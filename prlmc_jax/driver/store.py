"""The draws on the host, and how those of the chains that run become the result's chains.

The chains that run, here called walkers for either kernel, follow the width. Those of the result
are as many as were asked for, so each holds the draws of several walkers, one after another.
Interleaved draws would hide their correlation from any estimate of the ESS.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from prlmc_jax.runtime.arrays import Array
from prlmc_jax.sampler.kernel import Draw

_ALIGNMENT = 64  # bytes; JAX on a processor takes an array so aligned without copying it


class Store(NamedTuple):
    """Adding draws changes none that are there, so an interrupt finds the older store intact."""

    earlier: Draw  # of the run that is resumed, with leading axes (chain, draw)
    room: Draw  # with leading axes (walker, draw)
    counts: Array  # how many draws each walker has put there
    most: float  # the draws that a chain may have, with the earlier ones
    is_burning_in: bool  # If so, the new draws are only to be judged, and do not count.

    @classmethod
    def after(
        cls, earlier: Draw, num_walkers: int, num_draws: int | None, is_burning_in: bool = False
    ) -> "Store":
        """With no new draws yet. `num_draws` is the most that each chain is to gain."""
        room = jax.tree.map(lambda x: np.empty((num_walkers, 0, *x.shape[2:]), x.dtype), earlier)
        most = earlier.logdensity.shape[1] + (num_draws or math.inf)
        return cls(earlier, room, np.zeros(num_walkers, int), most, is_burning_in)

    @property
    def num_draws(self) -> int:
        """Of each chain of the result."""
        num_chains, before = self.earlier.logdensity.shape
        count = 0 if self.is_burning_in else len(self.counts) * self.counts.min() // num_chains
        return int(min(before + count, self.most))

    def needed(self, goal: float) -> int:
        """The draws that each walker must give in all, for chains of this length."""
        num_chains, before = self.earlier.logdensity.shape
        return -(-num_chains * int(goal - before) // len(self.counts))

    def to_judge(self) -> "Store":
        """A burn-in is judged by itself, however many draws the run is to keep."""
        if not self.is_burning_in:
            return self
        nothing = jax.tree.map(lambda part: part[:, :0], self.earlier)
        return self._replace(earlier=nothing, most=math.inf, is_burning_in=False)

    def after_burn_in(self) -> "Store":
        """Each walker loses as many draws. To cut at a round would favour where steps are slow."""
        count = self.counts.min()
        room = jax.tree.map(lambda part: part[:, count:], self.room)
        return self._replace(room=room, counts=self.counts - count, is_burning_in=False)

    def by_walker(self) -> Draw:
        return jax.tree.map(lambda part: part[:, : self.counts.min()], self.room)

    def draws(self, columns: Callable[[Draw], Draw] = lambda same: same) -> Draw:
        """The result's chains, or some `columns` of them: the earlier draws, and then the new."""
        num_chains, before = self.earlier.logdensity.shape
        (num_walkers, stride), count = self.room.logdensity.shape, self.num_draws - before
        # The walkers' shares differ by at most one draw.
        firsts = np.arange(num_walkers) * num_chains * count // num_walkers
        wanted = np.arange(num_chains * count).reshape(num_chains, count)
        owners = np.searchsorted(firsts, wanted, side="right") - 1

        def joined(earlier: Array, room: Array) -> Array:
            if before == 0 and wanted.size == room.shape[0] * room.shape[1] == num_walkers * stride:
                return room.reshape(num_chains, count, *room.shape[2:])
            whole = _lengthened(earlier, before + count)
            for chain, own, places in zip(whole, owners, wanted - firsts[owners], strict=True):
                chain[before:] = room[own, places]
            return whole

        return jax.tree.map(joined, columns(self.earlier), columns(self.room))

    def plus(self, new: Draw, is_draw: Array, record: Callable[[Array], list[Array]]) -> "Store":
        """With the rows of flat draws that are marked. They cycle through the walkers.

        `record` gives the stored leaves.
        """
        is_draw = is_draw.reshape(-1, len(self.counts))
        places = self.counts + is_draw.cumsum(axis=0) - 1
        if is_limited := self.most < math.inf and not self.is_burning_in:
            is_draw = is_draw & (places < self.needed(self.most))
        counts, room = self.counts + is_draw.sum(axis=0), self.room
        if not len(rows := np.flatnonzero(is_draw)):
            return self
        if room.logdensity.shape[1] < counts.max():
            length = self.needed(self.most) if is_limited else 2 * counts.max()
            room = jax.tree.map(lambda part: _lengthened(part, length), room)
        new = Draw(record(new.position[rows]), *(part[rows] for part in new[1:]))
        for whole, part in zip(jax.tree.leaves(room), jax.tree.leaves(new), strict=True):
            whole[rows % len(counts), places.ravel()[rows]] = part
        return self._replace(room=room, counts=counts)


def _lengthened(part: Array, length: int) -> Array:
    """A copy with more draws, which take no memory until they are written."""
    shape = len(part), length, *part.shape[2:]
    size = math.prod(shape) * part.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    longer = raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(part.dtype).reshape(shape)
    longer[:, : part.shape[1]] = part
    return longer
