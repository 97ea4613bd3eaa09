"""The tuned Picard schedule: a window of R slots that slides along one chain's path.

It works in a frame, on the residual force g(x) = ∇f(x) - x that the oscillator leaves over. Each
round refines the whole window, settles the slots at its head that have stopped moving, and takes
in new ones at its tail. A slot keeps its noise until it settles, so when it settles cannot bias
the path.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from prlmc_jax.slots import Slots, midpoints, path

# The velocity is N(0, I) whatever the target, so a larger coordinate marks a divergence.
_FASTEST = 7.0
_HARDEST_KICK = 6.0
# After a midpoint that moved this far, the gradients are no guide to the next round's.
_LOST = 1.0
# A new slot's force is first guessed as the last slot's, fading at this rate.
_FADING = 0.7


class Path(NamedTuple):
    boundaries: jax.Array  # (R + 1, 2, p): position and velocity between the slots
    points: jax.Array  # (R, p): the midpoints


class Window(NamedTuple):
    start: jax.Array  # (2, p): position and velocity where the window begins
    slots: Slots
    forces: jax.Array  # (R, p): the latest guess at each slot's force
    last_point: jax.Array  # (p,): the last settled midpoint with a finite gradient
    last_force: jax.Array  # (p,): the force there

    def trace(self) -> Path:
        """The path that the forces imply. The next round evaluates its midpoints."""
        boundaries = path(self.slots, self.start, self.forces, self.slots.kick)
        # On the way to a midpoint, the force is between the last midpoint's and its own.
        leading = (self.earlier(self.forces) + self.forces) / 2
        return Path(boundaries, midpoints(self.slots, boundaries, leading))

    def earlier(self, forces: jax.Array) -> jax.Array:
        """For each slot, the force of the slot before it."""
        return jnp.concatenate([self.last_force[None], forces[:-1]])


class Settled(NamedTuple):
    """A round's findings for each slot. Only the first `length` slots are final."""

    length: jax.Array
    forces: jax.Array  # (R, p)
    force_changes: jax.Array  # (R, p): from the slot before
    velocities: jax.Array  # (R, p): at the slot's end
    diverged: jax.Array  # whether the first slot settled although it was bad
    left_support: jax.Array  # whether that was for a density or gradient that is not finite


def empty(x: jax.Array, num_slots: int) -> Window:
    """A window of slots with no length. Its first round evaluates x and draws a velocity."""

    def zeros(*shape: int) -> jax.Array:
        return jnp.zeros((num_slots, *shape), x.dtype)

    size = len(x)
    slots = Slots(
        zeros(), zeros(2, 2), zeros(2, size), zeros(2), zeros(2), zeros(1, 2), zeros(size), zeros(1)
    )
    return Window(jnp.stack([x, 0 * x]), slots, zeros(size), x, 0 * x)


def slide(
    window: Window,
    guessed: Path,
    forces: jax.Array,
    tolerance: jax.Array,
    most: jax.Array,
    fresh_slots: Slots,
    fresh_velocity: jax.Array,
) -> tuple[Window, Settled]:
    """Take in the `forces` at the `guessed` midpoints, and settle between 1 and `most` slots.

    A slot settles once its midpoint moves less than its `tolerance`.
    A force that is not finite marks a point outside the target's support.
    """
    slots = window.slots
    largest = jnp.max(jnp.abs(forces), axis=1)
    finite = jnp.isfinite(forces).all(axis=1)
    softening = jnp.minimum(1, _HARDEST_KICK / (slots.length * largest))
    forces = jnp.where(finite[:, None], softening[:, None] * forces, 0)
    changes = jnp.where(finite[:, None], forces - window.earlier(forces), 0)
    braked = forces + _brake(slots.length[:, None], changes, guessed.boundaries[:-1, 1])

    boundaries, refined = window._replace(forces=braked).trace()
    velocities = boundaries[1:, 1]
    moved = _distance(refined - guessed.points)
    good = finite & (jnp.max(jnp.abs(velocities), axis=1) <= _FASTEST)
    count = jnp.minimum(jnp.maximum(_leading(good & (moved < tolerance)), 1), most)

    diverged, left_support = (count > 0) & ~good[0], (count > 0) & ~finite[0]
    position, velocity = boundaries[count]
    velocity = jnp.where(diverged | (slots.length[0] == 0), fresh_velocity, velocity)
    # Outside the support, turn back. A new velocity would cool the chain, and crowd the bound.
    turned = jnp.stack([window.last_point, -window.start[1]])
    start = jnp.where(left_support, turned, jnp.stack([position, velocity]))

    index = jnp.arange(len(forces), dtype=count.dtype)
    trusted = _leading(good & (moved < _LOST))
    guesses = jnp.where((index < trusted)[:, None], braked, 0)
    last = jnp.where(left_support, 0, count)
    tail = guesses[-1] * jnp.exp(-_FADING * jnp.cumsum(fresh_slots.length))[:, None]

    def shifted(old: jax.Array, new: jax.Array) -> jax.Array:
        return jax.lax.dynamic_slice_in_dim(jnp.concatenate([old, new]), count, len(old))

    slid = Window(
        start=start,
        slots=jax.tree.map(shifted, slots, fresh_slots),
        forces=shifted(guesses, tail),
        last_point=jnp.concatenate([window.last_point[None], guessed.points])[last],
        last_force=jnp.concatenate([window.last_force[None], forces])[last],
    )
    return slid, Settled(count, forces, changes, velocities, diverged, left_support)


def _brake(length: jax.Array, changes: jax.Array, velocities: jax.Array) -> jax.Array:
    """The friction that belongs with the noise of a kick at a random time.

    Noise of variance s² in a velocity leaves N(0, 1) intact only if a share s²/2 of the velocity
    is lost with it. Here s² is δ²Δg²/14 for a short slot, and more for one so long that Δg misses
    part of the force's variation. The constants minimise the bias on laws of one variable.
    """
    rate = length * changes**2 * (1 + 1.5 * length) / 36
    return velocities * rate / (1 + length * rate)


def _distance(difference: jax.Array) -> jax.Array:
    """The root mean square of each row, or a third of its largest entry if that is more."""
    typical = jnp.sqrt(jnp.mean(difference**2, axis=1))
    return jnp.maximum(typical, jnp.max(jnp.abs(difference), axis=1) / 3)


def _leading(flags: jax.Array) -> jax.Array:
    """How many flags hold before the first that does not."""
    index = jnp.arange(len(flags), dtype=jnp.int32)
    return jnp.min(jnp.where(flags, len(flags), index))
