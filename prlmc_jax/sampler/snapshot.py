"""Where a run stands between stages, and how it gets there from the user's key and start."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from prlmc_jax.geometry import bend as bends
from prlmc_jax.geometry import frame as frames
from prlmc_jax.geometry import laplace, search
from prlmc_jax.geometry.search import Modes
from prlmc_jax.model.anywhere import Array, fetch, namespace, typed_like
from prlmc_jax.model.batching import Setup, in_batches
from prlmc_jax.model.layout import epsilon
from prlmc_jax.sampler import tally
from prlmc_jax.sampler.round import Kernel, Tuning
from prlmc_jax.sampler.tally import Tally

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
    rounds: Array
    warmup_rounds: Array  # 0 until warm-up is over
    stage_length: Array
    kept: Tally  # the sums since warm-up
    stages: Array  # a row for each stage: its last round, step size and heat; then zeros
    modes: Modes
    next_look: Array  # the round from which a review may try a new bend

    @property
    def warm(self) -> Array:
        return self.warmup_rounds > 0

    @property
    def grain(self) -> Array:
        """About how far apart the values are that the log density can take here."""
        return epsilon(self.logdensities.dtype) * abs(self.logdensities).max()

    @property
    def has_bad_start(self) -> Array:
        return (self.logdensities == -np.inf).any()

    @property
    def is_hopeless(self) -> Array:
        """Whether the start is bad, or the frame has run away or been flattened by rounding."""
        frame = self.tuning.frame
        is_flat = frame.stretch.min() < epsilon(frame.stretch.dtype) ** 0.75
        has_run_away = laplace.has_run_away(self.tuning.widths(), self.logdensities)
        return self.has_bad_start | is_flat | has_run_away


def key_data(key: jax.Array) -> Array:
    """A key of any implementation as the data of a threefry key."""
    if str(jax.random.key_impl(key)) == "threefry2x32":  # This way compiles nothing.
        return fetch(jax.random.key_data(key))
    return fetch(jax.random.bits(key, (2,), jnp.uint32))


def key_of(data: jax.Array, round_number: Array) -> jax.Array:
    """Threefry's streams are independent even for related keys, and `fold_in` compiles slowly."""
    offset = jnp.uint32(round_number + 1) * np.array([0x9E3779B9, 0], np.uint32)
    return jnp.asarray(jax.random.wrap_key_data(data + offset, impl="threefry2x32"))


def unsearched(
    key: Array, setup: Setup, starts: Array, target_bias: float, thinning: int, kernel: Kernel
) -> Snapshot:
    """A snapshot at `starts`, shape (p,) or (chains, p)."""
    xp = namespace(key, starts)
    first = xp.atleast_2d(starts)[0]
    numbers = FIRST_STEP, MOST_FRICTION, target_bias, SPACING * thinning
    step_size, friction, bias, spacing = (xp.asarray(number, first.dtype) for number in numbers)
    frame, hottest = frames.unit(first), xp.full_like(first, len(first) ** -0.5)
    bend = bends.straight(first)
    return Snapshot(
        key=key,
        tuning=Tuning(frame, step_size, friction, bias, spacing, hottest, bend, kernel),
        positions=_dealt(xp.atleast_2d(starts), setup),
        logdensities=xp.zeros(setup.num_chains, first.dtype),
        rounds=np.int32(0),
        warmup_rounds=np.int32(0),
        stage_length=np.int32(FIRST_STAGE),
        kept=tally.empty(first),
        stages=xp.zeros((_MOST_STAGES, 3), first.dtype),
        modes=Modes.unknown(first),
        next_look=np.int32(0),
    )


def searched(
    potential: Partial, setup: Setup, snapshot: Snapshot, starts: Array, max_rounds: Array
) -> Snapshot:
    """Search from one row of `starts`, or one for each chain, and put the chains at the mass."""
    xp = namespace(snapshot, starts)
    noise = _noise(snapshot.key, search.noise_shape(starts, setup.width)).astype(starts.dtype)
    evaluate = functools.partial(in_batches, potential, setup)
    found = search.search(evaluate, setup.width, starts, noise, max_rounds - 1)
    values = xp.where(xp.isfinite(found.values).all(), found.values, np.inf)
    values = xp.where(found.rounds > 0, values, np.nan)
    # A chain in another mode feels the pull of the frame's center, which a short step can balance.
    furthest = xp.nan_to_num(xp.abs(found.frame.coordinates(found.positions)).max())
    step_size = xp.clip(1 / xp.maximum(furthest, 1), 1e-3, snapshot.tuning.step_size)
    after = snapshot._replace(
        tuning=snapshot.tuning._replace(frame=found.frame, step_size=step_size),
        positions=_dealt(found.positions, setup),
        logdensities=_dealt(-values, setup),
        rounds=snapshot.rounds + found.rounds,
        modes=found.modes,
    )
    return typed_like(snapshot, after)


def with_chains(snapshot: Snapshot, setup: Setup) -> Snapshot:
    """The snapshot with as many chains as `setup` has. Further ones are copies."""
    positions, logdensities = (
        _dealt(part, setup) for part in (snapshot.positions, snapshot.logdensities)
    )
    return snapshot._replace(positions=positions, logdensities=logdensities)


def _dealt(rows: Array, setup: Setup) -> Array:
    return rows[np.arange(setup.num_chains) % len(rows)]


def _noise(key: Array, shape: tuple[int, int]) -> Array:
    """Uniform numbers in ±1, by the finaliser of MurmurHash3. Starts need no better, and JAX's
    generator takes longer to compile than the whole search does to run.
    """
    xp = namespace(key)
    bits = xp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    for word in key[0], key[1]:
        bits = bits + word
        for shift, factor in (16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1):
            bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    return (bits.astype(np.float32) + 0.5) / np.float32(2**31) - 1
