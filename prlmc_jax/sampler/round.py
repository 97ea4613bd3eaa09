"""One round of the tuned sampler: every chain's window, around one batch of gradients."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from prlmc_jax.geometry.frame import Frame
from prlmc_jax.model.batching import Setup
from prlmc_jax.picard import dynamics, slots, window
from prlmc_jax.picard.window import Settled, Window


class Tuning(NamedTuple):
    """All that a round needs from warm-up. Times are in the frame, where a swing takes 2π."""

    frame: Frame
    step_size: jax.Array
    friction: jax.Array
    target_bias: jax.Array
    spacing: jax.Array  # the time between draws


class Draw(NamedTuple):
    """A settled midpoint. The density has been evaluated there, so it lies in the support."""

    position: jax.Array
    logdensity: jax.Array
    diverging: jax.Array  # whether the chain diverged since its previous draw
    step_size: jax.Array


class Chains(NamedTuple):
    """Every field has a leading axis of chains."""

    windows: Window
    clock: jax.Array  # the time since the last draw, in units of the spacing
    position: jax.Array  # the last settled midpoint inside the support
    logdensity: jax.Array  # there
    diverging: jax.Array  # since the last draw


class Round(NamedTuple):
    """What a round found, with leading axes (chain, slot)."""

    settled: Settled
    durations: jax.Array  # the length of each slot that settled inside the support, else 0
    points: jax.Array  # the midpoints in the frame
    gradients: jax.Array  # the gradients there in the frame, softened as the forces are
    draws: Draw
    is_draw: jax.Array


def begin(setup: Setup, frame: Frame, positions: jax.Array, logdensities: jax.Array) -> Chains:
    """Chains at `positions`, shape (chains, p)."""
    windows = jax.vmap(lambda x: window.empty(x, setup.num_midpoints))(frame.coordinates(positions))
    clock = jnp.zeros_like(logdensities)
    return Chains(windows, clock, positions, logdensities, jnp.zeros(len(positions), bool))


def reframe(chains: Chains, old: Frame, new: Frame) -> Chains:
    """The same chains in another frame. They keep their velocities and noise."""
    windows = chains.windows
    x, last_point = new.coordinates(
        old.position(jnp.stack([windows.start[:, 0], windows.last_point]))
    )
    windows = windows._replace(start=windows.start.at[:, 0].set(x), last_point=last_point)
    return chains._replace(windows=windows)


def one_round(
    key: jax.Array,
    potential: Partial,
    setup: Setup,
    tuning: Tuning,
    chains: Chains,
    room: jax.Array,
) -> tuple[Chains, Round]:
    """Advance every chain, each by no more than its `room` for draws."""
    flow = dynamics.oscillator(tuning.friction, stiffness=float(setup.split))
    guessed = jax.vmap(functools.partial(window.guess, flow))(chains.windows)
    points = guessed.points
    positions = tuning.frame.position(points)
    values, gradients = setup.batching.evaluate(potential, positions.reshape(setup.width, -1))
    values = values.reshape(points.shape[:2])
    harmonic = points if setup.split else 0
    forces = tuning.frame.gradient(gradients.reshape(points.shape)) - harmonic
    forces = jnp.where(jnp.isfinite(values)[..., None], forces, jnp.nan)

    # Draws are evenly spaced in time. Rounds are not: they crowd where the target is hard.
    lengths = guessed.slots.length
    clocks = jnp.cumsum(jnp.column_stack([chains.clock, lengths / tuning.spacing]), axis=1)
    draws_due = jnp.floor(clocks)
    is_due = draws_due[:, 1:] > draws_due[:, :-1]
    most = jnp.sum(draws_due[:, :-1] < room[:, None], axis=1, dtype=jnp.int32)
    # An error in a midpoint reaches the path only through its force, but reaches a draw in full.
    tolerance = jnp.sqrt(tuning.target_bias / 8) * jnp.where(is_due, 0.4, jnp.ones_like(lengths))
    windows, settled = jax.vmap(window.slide)(
        chains.windows, guessed, forces, tolerance, most, *_fresh(key, setup, tuning)
    )

    outside = settled.left_support[:, None]
    diverging = chains.diverging | settled.diverged
    draws = Draw(
        position=jnp.where(outside[..., None], chains.position[:, None], positions),
        logdensity=jnp.where(outside, chains.logdensity[:, None], -values),
        diverging=diverging[:, None] & (draws_due[:, :-1] == 0),
        step_size=lengths,
    )
    is_settled = jnp.arange(setup.num_midpoints, dtype=jnp.int32) < settled.length[:, None]
    is_draw = is_settled & is_due
    chains = Chains(
        windows=windows,
        clock=_at_head(settled.length, chains.clock, (clocks - draws_due)[:, 1:]),
        position=_at_head(settled.length, chains.position, draws.position),
        logdensity=_at_head(settled.length, chains.logdensity, draws.logdensity),
        diverging=diverging & ~is_draw.any(axis=1),
    )
    durations = jnp.where(is_settled & ~outside, lengths, 0)
    return chains, Round(settled, durations, points, settled.forces + harmonic, draws, is_draw)


@jax.vmap
def _at_head(count: jax.Array, before: jax.Array, by_slot: jax.Array) -> jax.Array:
    """The value at the last of `count` settled slots, or the one from before if there is none."""
    return jnp.where(count > 0, by_slot[count - 1], before)


def _fresh(key: jax.Array, setup: Setup, tuning: Tuning) -> tuple[jax.Array, jax.Array]:
    """The seeds of a window's worth of new slots, and a new velocity, for each chain."""
    size, dtype = len(tuning.frame.center), tuning.frame.center.dtype
    leading = setup.num_chains, setup.num_midpoints
    shapes = (*leading, window.num_normals(size)), (setup.num_chains, size)
    normals, velocities = slots.normals(key, dtype, *shapes)
    lengths = jnp.full((*leading, 1), tuning.step_size)
    return jnp.concatenate([lengths, normals], axis=2), velocities
