"""Where a run stands between stages, and how it gets there from the user's key and start."""

import functools
from typing import NamedTuple

import numpy as np
from jax.tree_util import Partial

from prlmc_jax.geometry import bend as bends
from prlmc_jax.geometry import frame as frames
from prlmc_jax.geometry import laplace, search
from prlmc_jax.geometry.search import Modes
from prlmc_jax.model import streams
from prlmc_jax.model.anywhere import Array, middle, namespace, typed_like
from prlmc_jax.model.batching import Point, Setup, in_batches
from prlmc_jax.model.layout import epsilon
from prlmc_jax.sampler import tally
from prlmc_jax.sampler.tally import Tally
from prlmc_jax.sampler.tuning import Kernel, Tuning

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
    kept: Tally  # the sums since warm-up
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
    key: Array, setup: Setup, starts: Array, target_bias: float, thinning: int, kernel: Kernel
) -> Snapshot:
    """A snapshot at `starts`, shape (p,) or (chains, p)."""
    xp = namespace(key, starts)
    first = xp.atleast_2d(starts)[0]
    numbers = FIRST_STEP, MOST_FRICTION, target_bias, SPACING * thinning
    step_size, friction, bias, spacing = (xp.asarray(number, first.dtype) for number in numbers)
    frame, hottest = frames.unit(first), xp.full_like(first, len(first) ** -0.5)
    bend, blur = bends.straight(first), np.zeros((), first.dtype)
    tuning = Tuning(frame, step_size, friction, bias, spacing, hottest, bend, blur, kernel, None)
    positions = dealt(xp.atleast_2d(starts), setup.num_chains)
    return Snapshot(
        key=key,
        tuning=tuning.asking_for(kernel),
        positions=positions,
        logdensities=xp.zeros(setup.num_chains, first.dtype),
        gradients=xp.full_like(positions, np.nan),
        rounds=np.int32(0),
        warmup_rounds=np.int32(0),
        stage_length=np.int32(FIRST_STAGE),
        kept=tally.empty(first),
        stages=xp.zeros((_MOST_STAGES, 3), first.dtype),
        modes=Modes.unknown(first),
        next_look=np.int32(0),
    )


def searched(
    potential: Partial,
    setup: Setup,
    snapshot: Snapshot,
    starts: Array,
    max_rounds: Array,
    are_alike: bool = False,
) -> Snapshot:
    """Search from one row of `starts`, or one for each chain, and put the chains at the mass.

    Starts that `are_alike` differ only by chance, which is no reason to keep chains in several
    modes: their shares would mean nothing, and no one frame would suit them.
    """
    xp = namespace(snapshot, starts)
    shape = search.noise_shape(starts, setup.width)
    noise = streams.uniform(snapshot.key, streams.SEARCH, shape).astype(starts.dtype)
    evaluate = functools.partial(in_batches, potential, setup)
    budget, may_split = max_rounds - snapshot.rounds - 1, len(starts) > 1 and not are_alike
    found = search.search(evaluate, setup.width, starts, noise, budget, may_split)
    values = xp.where(xp.isfinite(found.values).all(), found.values, np.inf)
    values = xp.where(found.rounds > 0, values, np.nan)
    # A chain in another mode feels the pull of the frame's center, which a short step can balance.
    furthest = xp.nan_to_num(xp.abs(found.frame.coordinates(found.positions)).max())
    step_size = xp.clip(1 / xp.maximum(furthest, 1), 1e-3, snapshot.tuning.step_size)
    after = snapshot._replace(
        tuning=snapshot.tuning._replace(frame=found.frame, step_size=step_size),
        positions=dealt(found.positions, setup.num_chains),
        logdensities=dealt(-values, setup.num_chains),
        rounds=snapshot.rounds + found.rounds,
        modes=found.modes,
    )
    return typed_like(snapshot, after)


def with_chains(snapshot: Snapshot, setup: Setup) -> Snapshot:
    """The snapshot with as many chains as `setup` has."""
    return snapshot.at(Point(*(dealt(part, setup.num_chains) for part in snapshot.points)))


def dealt(rows: Array, count: int) -> Array:
    """`count` rows, taken evenly from these and in their order. Copies lie side by side."""
    return rows[np.arange(count) * len(rows) // count]
