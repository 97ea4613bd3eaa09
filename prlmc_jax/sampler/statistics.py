"""Sums over the steps of all chains, from which the tuning and the diagnostics follow."""

import operator
from typing import Any, NamedTuple

import numpy as np

from prlmc_jax.model.point import Point, rounding
from prlmc_jax.runtime.arrays import Array, namespace
from prlmc_jax.runtime.linalg import dot, inner
from prlmc_jax.transport.mixture import MOST_MODES

# With a jump in one of this many steps, unadjusted draws may be far off. A smooth density has none.
_EVER = 1000
_BY_COORDINATE = "heat heat_direction kinetic virial virial_squared exit_speeds jumps gaps"


class Statistics(NamedTuple):
    """Those of shape (p,) are in the learnt coordinates, and most are over time.

    A kernel leaves at zero what does not concern it. The heat is the relative excess of variance
    that a step with no Metropolis test is estimated to cause.
    """

    time: Any = 0
    chain_rounds: Any = 0
    slots: Any = 0  # the steps that were finished
    divergences: Any = 0
    exits: Any = 0  # unadjusted divergences where the density or its gradient was not finite
    heat: Any = 0  # (p,)
    worst_heat: Any = 0  # along the direction that was the hottest until then
    heat_direction: Any = 0  # (p,): a power iteration for that direction
    kinetic: Any = 0  # (p,): v²
    virial: Any = 0  # (p,): x·∂f
    virial_squared: Any = 0  # (p,)
    exit_speeds: Any = 0  # (p,): v² summed over exits, which is largest across the bound
    jumps: Any = 0  # (p,): moves over which f defied its gradient, shared among the coordinates
    worst_virial: Any = 0  # x·∂f - 1 along the hottest direction
    worst_virial_squared: Any = 0
    rejections: Any = 0  # the probability of one
    gaps: Any = 0  # (p,), by θ: points in the mass where the model's gradient was not finite
    visits: Any = 0  # (MOST_MODES,): the time in each mode
    losses: Any = 0  # (MOST_MODES,): and that lost there, to rejections and to finer paths

    @classmethod
    def empty(cls, size: int) -> "Statistics":
        shapes = dict.fromkeys(_BY_COORDINATE.split(), size)
        shapes |= {"visits": MOST_MODES, "losses": MOST_MODES}
        return cls(*(np.zeros(shapes.get(name, ())) for name in cls._fields))

    def plus(self, other: "Statistics") -> "Statistics":
        return Statistics(*map(operator.add, self, other))

    def mean(self, total: Any) -> Any:
        return total / max(self.time, 1e-30)

    def has_met_jumps(self, once_in: int = _EVER) -> bool:
        """Whether steps met what the gradient does not show: a wall, a jump or a gap."""
        return bool(once_in * (self.jumps.sum() + self.gaps.max() + self.exits) > self.slots)

    def largest_heat(self) -> float:
        return float(self.mean(np.maximum(self.heat.max(), self.worst_heat)))


def count_jumps(start: Point, end: Point, is_watched: Array, round_off: Array) -> Array:
    """How many of these moves changed f by more than its gradient explains.

    Each one is shared among the coordinates, by how far they moved.
    """
    xp, moves = namespace(end.value), end.position - start.position
    unexplained = abs(end.value - start.value - inner(start.gradient + end.gradient, moves) / 2)
    unexplained -= 0.25 + rounding(start.value) + 4 * round_off
    is_jump = is_watched & ~(unexplained <= 0)
    if xp is np:  # Few rows are left, and usually none.
        if not len(rows := np.flatnonzero(is_jump)):
            return np.zeros(moves.shape[1])
        start, end = start.at(rows), end.at(rows)
        moves, unexplained, is_jump = moves[rows], unexplained[rows], is_jump[rows]
    # The trapezoid rule is exact for the force of N(0, I), and errs only through the rest.
    rest = abs(start.gradient - start.position) + abs(end.gradient - end.position)
    is_jump &= ~(unexplained <= inner(rest, abs(moves)))
    return dot(xp.where(is_jump, 1 / inner(moves, moves), 0), xp.nan_to_num(moves * moves))
