"""Where a run stands between stages."""

from typing import NamedTuple

import numpy as np

from prlmc_jax.engine import statistics
from prlmc_jax.engine.statistics import Statistics
from prlmc_jax.engine.tuning import Tuning
from prlmc_jax.model.batching import Point
from prlmc_jax.model.layout import epsilon
from prlmc_jax.runtime.anywhere import FALSE, Array, constant, integer, middle, namespace
from prlmc_jax.runtime.checks import is_traced
from prlmc_jax.search import laplace
from prlmc_jax.search.sites import Modes
from prlmc_jax.transport import bend as bends
from prlmc_jax.transport import frame as frames

# Draws this far apart in time are nearly independent when the target is close to Gaussian.
SPACING = 2.0
# A longer step would often hold two draws, and would reach the end of the oscillator's series.
FIRST_STEP, LONGEST_STEP = 0.6, 1.4
# Less friction crosses a wide direction faster, but drains the heat of the midpoints more slowly.
MOST_FRICTION, LEAST_FRICTION = 0.8, 0.25

FIRST_STAGE = 6
MOST_ROUNDS = 2**30  # Rounds are counted in 32 bits.
_MOST_STAGES = 64


class Snapshot(NamedTuple):
    """All that a run needs to go on. This is what a saved file holds, besides the draws."""

    key: Array  # the data of a threefry key
    tuning: Tuning
    positions: Array  # (chains, p)
    logdensities: Array  # (chains,): -inf marks a bad start, and NaN one not yet evaluated
    gradients: Array  # (chains, p): the potential's, or NaN where they are not known
    rounds: Array
    warmup_rounds: Array  # 0 until warm-up is over
    stage_length: Array
    kept: Statistics  # the sums since warm-up
    stages: Array  # a row for each stage: its last round, step size and heat; then zeros
    modes: Modes
    next_look: Array  # the round from which a review may try a new bend

    @property
    def points(self) -> Point:
        return Point(self.positions, -self.logdensities, self.gradients)

    def at(self, points: Point) -> "Snapshot":
        """The snapshot with its chains at these points of the model."""
        position, value, gradient = points
        return self._replace(positions=position, logdensities=-value, gradients=gradient)

    def afresh(self, start: Array) -> "Snapshot":
        """One that has spent the same rounds, and has learnt nothing."""
        fresh = unsearched(self.key, len(self.positions), start, self.tuning.target_bias, 1)
        tuning = fresh.tuning._replace(spacing=self.tuning.spacing)
        return fresh._replace(tuning=tuning, rounds=self.rounds)

    def located(self) -> tuple[Array, Array]:
        """The chains' coordinates in the frame, and their modes."""
        # Multiples of the golden ratio are evenly spread, even among neighbouring chains.
        uniform = np.arange(1, len(self.positions) + 1) * (5**0.5 - 1) / 2 % 1
        return self.tuning.located(self.positions, constant(uniform, self.positions.dtype))

    @property
    def warm(self) -> Array:
        return self.warmup_rounds > 0

    @property
    def grain(self) -> Array:
        """About how far apart the values are that the log density can take here."""
        usual = abs(middle(self.logdensities))
        return namespace(self).maximum(epsilon(self.logdensities.dtype) * usual, self.tuning.blur)

    @property
    def has_bad_start(self) -> Array:
        return (self.logdensities == -np.inf).any()

    @property
    def is_hopeless(self) -> Array:
        """Whether the start is bad, or the frame has run away or been flattened by rounding."""
        has_run_away = laplace.has_run_away(self.tuning.widths(), self.logdensities)
        return self.has_bad_start | self.tuning.frame.is_flat | has_run_away


def unsearched(
    key: Array, num_chains: int, starts: Array, target_bias: Array | float, thinning: int
) -> Snapshot:
    """A snapshot at `starts`, shape (p,) or (chains, p)."""
    xp = namespace(key, starts)
    first = xp.atleast_2d(starts)[0]
    numbers = FIRST_STEP, MOST_FRICTION, target_bias, SPACING * thinning
    step_size, friction, bias, spacing = (xp.asarray(number, first.dtype) for number in numbers)
    frame, hottest = frames.unit(first), xp.full_like(first, len(first) ** -0.5)
    bend, blur = bends.straight(first), constant(0, first.dtype)
    tuning = Tuning(frame, step_size, friction, bias, spacing, hottest, bend, blur, FALSE)
    positions = dealt(xp.atleast_2d(starts), num_chains)
    return Snapshot(
        key=key,
        tuning=tuning,
        positions=positions,
        logdensities=xp.zeros(num_chains, first.dtype),
        gradients=xp.full_like(positions, np.nan),
        rounds=integer(0),
        warmup_rounds=integer(0),
        stage_length=integer(FIRST_STAGE),
        kept=statistics.empty(first),
        stages=xp.zeros((_MOST_STAGES, 3), first.dtype),
        modes=Modes.unknown(first),
        next_look=integer(0),
    )


def with_chains(snapshot: Snapshot, num_chains: int) -> Snapshot:
    return snapshot.at(Point(*(dealt(part, num_chains) for part in snapshot.points)))


def without_idle_mixture(snapshot: Snapshot) -> Snapshot:
    """If it is known that there is one mode, the snapshot for which no jumps need be compiled."""
    mixture = snapshot.tuning.mixture
    if mixture is None or is_traced(mixture) or mixture.is_used.any():
        return snapshot
    return snapshot._replace(tuning=snapshot.tuning._replace(mixture=None))


def dealt(rows: Array, count: int) -> Array:
    """`count` rows, taken evenly from these and in their order. Copies lie side by side."""
    return rows if count == len(rows) else rows[np.arange(count) * len(rows) // count]
