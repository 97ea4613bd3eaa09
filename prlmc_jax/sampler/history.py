"""Recent points with their gradients, to which the maps are fitted."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from prlmc_jax.model.point import Point, rounding
from prlmc_jax.runtime.arrays import Array, concatenated
from prlmc_jax.sampler.rounds import Round
from prlmc_jax.transport.affine import Affine

_FEWEST_ROUNDS = 32  # Wide rounds are thinned, since more chains cannot stand in for more time.
_VISITS = 8  # of each chain, which show how fast it mixes
_LONG = 2**15  # points
_MOST_NUMBERS = 2**23  # in each of its arrays


class History(NamedTuple):
    """Arrays lead with points, the oldest first."""

    model: Point  # in the user's parameters
    seen: Point  # in the learnt coordinates of their time
    modes: Array
    chains: Array
    ages: Array  # the number of the chains' round

    @classmethod
    def empty(cls, like: Array) -> "History":
        nothing, none = Point.unevaluated(like[None][:0]), np.zeros(0, np.int32)
        return cls(nothing, nothing, none, none, none)

    @classmethod
    def of(cls, taken: Round, age: int, num_chains: int, most: int) -> "History":
        """The telling points of a round."""
        found, outcome = taken
        count = _per_round(len(found.modes), num_chains, most)
        rows = np.flatnonzero((outcome.is_telling & found.model.is_finite())[:count])
        labels = found.modes[rows], rows % num_chains, np.full(len(rows), age)
        return cls(found.model.at(rows), found.seen.at(rows), *labels)

    def at(self, index: Any) -> "History":
        """It is large, so a mask that leaves out only the oldest points copies nothing."""
        if getattr(index, "dtype", None) == np.bool_ and index[(first := (~index).sum()) :].all():
            index = np.s_[first:]
        return History(self.model.at(index), self.seen.at(index), *(x[index] for x in self[2:]))

    def plus(self, parts: Sequence["History"], most: int) -> "History":
        """With these later points, less its own oldest beyond the `most`."""
        spare = len(self.ages) + sum(len(part.ages) for part in parts) - most
        return concatenated([self.at(np.s_[max(spare, 0) :]), *parts]) if parts else self

    def ceiling(self) -> float:
        """A potential so far above the usual one that only a chain that has diverged meets it."""
        middle = np.median(self.seen.value)
        return float(middle + 50 + 5 * self.seen.position.shape[1] + rounding(middle))


def capacity(affine: Affine, num_chains: int, is_long: bool) -> int:
    """The points that a map of this size needs, or that memory allows. A flow needs a long one."""
    size = len(affine.center)
    room = _MOST_NUMBERS // size
    count = max(2048, 8 * size) if affine.is_dense else min(1024, max(64, room))
    count = max(count, is_long * min(_LONG, room // 2))
    return max(count, 2 * num_chains, min(_VISITS * num_chains, room))


def stride(window_length: int, width: int, num_chains: int, most: int) -> int:
    """One in so many rounds is kept, so that a long window leaves an even sample."""
    return -(-window_length * _per_round(width, num_chains, most) // most)


def _per_round(width: int, num_chains: int, most: int) -> int:
    """Neighbouring slots are much alike, so more are kept only when chains are few."""
    return min(width, max(num_chains, most // _FEWEST_ROUNDS))
