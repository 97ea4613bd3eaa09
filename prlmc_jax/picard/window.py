"""The tuned Picard schedule: a window of R slots that slides along one chain's path.

It works in a frame, on the residual force g(x) = ∇f(x) - x that the oscillator leaves over. Each
round refines the whole window, settles the slots at its head that have stopped moving, and takes
in new ones at its tail. A slot keeps its noise until it settles, so when it settles cannot bias
the path.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from prlmc_jax.picard.dynamics import Dynamics
from prlmc_jax.picard.slots import Grid, Slots, build, midpoints, path
from prlmc_jax.runtime.anywhere import Array, namespace
from prlmc_jax.runtime.streams import NOISE

# The velocity is N(0, I) whatever the target, so a larger coordinate marks a divergence.
_FASTEST = 7.0
_HARDEST_KICK = 6.0
# After a midpoint that moved this far, the gradients are no guide to the next round's.
_LOST = 1.0
# A new slot's force is first guessed as the last slot's, fading at this rate.
_FADING = 0.7
# With the heat at its target, a kick's usual error is 3.6 times the tolerance and the step's root.
# A chain that meets one four times as large takes shorter slots.
_WILDEST = 15.0

SHORTEST = 0.01
"""For some targets no slot is short enough. This floor lets their runs end, with a warning."""


class Window(NamedTuple):
    start: jax.Array  # (2, p): position and velocity where the window begins
    lengths: jax.Array  # (R,)
    normals: jax.Array  # (R, 1 + 4p), of type NOISE: for each slot's timing, and then its noise
    forces: jax.Array  # (R, p): the latest guess at each slot's force
    last_point: jax.Array  # (p,): the last settled midpoint with a finite gradient
    last_force: jax.Array  # (p,): the force there


class Path(NamedTuple):
    slots: Slots
    boundaries: jax.Array  # (R + 1, 2, p): position and velocity between the slots
    points: jax.Array  # (R, p): the midpoints


class Settled(NamedTuple):
    """A round's findings for each slot. Only the first `length` slots are final."""

    length: jax.Array
    forces: jax.Array  # (R, p)
    force_changes: jax.Array  # (R, p): from the slot before
    velocities: jax.Array  # (R, p): at the slot's end, or on the way out if the chain turned back
    diverged: jax.Array  # whether the first slot settled although it was bad
    turned_back: jax.Array  # whether the chain then stayed out of it
    left_support: jax.Array  # whether that was for a density or gradient that is not finite


def num_normals(size: int) -> int:
    """How many standard normals a slot takes."""
    return 1 + 4 * size


def empty(x: Array, num_slots: int) -> Window:
    """Windows of slots with no length, at rows x. A round evaluates x and draws a velocity."""
    xp, (count, size) = namespace(x), x.shape
    normals = xp.zeros((count, num_slots, num_normals(size)), NOISE)
    forces, zero = xp.zeros((count, num_slots, size), x.dtype), xp.zeros_like(x)
    return Window(xp.stack([x, zero], axis=1), forces[..., 0], normals, forces, x, zero)


def guess(dynamics: Dynamics, window: Window) -> Path:
    """The path that the window's forces imply. The next round evaluates its midpoints."""
    normals = window.normals.astype(window.lengths.dtype)
    noise = normals[:, 1:].reshape(len(normals), 2, 2, -1).swapaxes(0, 1)
    slots = build(dynamics, Grid.RANDOM, window.lengths, normals[:, 0], noise)
    return _traced(window, slots, window.forces)


def slide(
    window: Window,
    guessed: Path,
    forces: jax.Array,
    tolerance: jax.Array,
    watched: jax.Array,
    most: jax.Array,
    step_size: jax.Array,
    fresh_normals: jax.Array,
    fresh_velocity: jax.Array,
) -> tuple[Window, Settled]:
    """Take in the `forces` at the `guessed` midpoints, and settle between 1 and `most` slots.

    A slot settles once its midpoint moves less than its `tolerance`: in the typical coordinate, and
    along the unit vector `watched`, where a few bad directions among many would otherwise hide.
    Where the force changes fast, a small move matters more, and the tolerance shrinks to match.
    Otherwise chains would be driven out of stiff tails.
    A force that is not finite marks a point outside the target's support. New slots take the
    `fresh_normals`, and are at most `step_size` long.
    """
    lengths = guessed.slots.length[:, None]
    finite = jnp.isfinite(forces).all(axis=1, keepdims=True)
    hardest = lengths * jnp.max(jnp.abs(forces), axis=1, keepdims=True)
    # A sudden wall is treated as a bound. A chain that is already on one must slide down it.
    was_calm = lengths * jnp.max(jnp.abs(window.last_force)) < _HARDEST_KICK / 2
    is_wall = hardest > 2 * _HARDEST_KICK
    is_open = finite & ~(was_calm & is_wall)
    forces = jnp.where(is_open, forces * jnp.minimum(1, _HARDEST_KICK / hardest), 0)
    changes = jnp.where(is_open, forces - _earlier(window, forces), 0)
    braked = forces + _brake(lengths, changes, guessed.boundaries[:-1, 1])

    _, boundaries, refined = _traced(window, guessed.slots, braked)
    velocities, moved = boundaries[1:, 1], _distance(refined - guessed.points, watched)
    good = (finite & ~is_wall)[:, 0] & (jnp.max(jnp.abs(velocities), axis=1) <= _FASTEST)
    swings = jnp.max(jnp.abs(changes), axis=1)
    stiffness = swings / jnp.maximum(lengths[:, 0], 1e-6)
    is_still = moved * jnp.maximum(stiffness, 1) < tolerance
    count = jnp.minimum(jnp.maximum(_leading(good & is_still), 1), most)

    diverged, turned_back = (count > 0) & ~good[0], (count > 0) & ~is_open[0, 0]
    position, velocity = boundaries[count]
    velocity = jnp.where(diverged | (lengths[0] == 0), fresh_velocity, velocity)
    # Outside the support, turn back. A new velocity would cool the chain, and crowd the bound.
    turned = jnp.stack([window.last_point, -window.start[1]])
    start = jnp.where(turned_back, turned, jnp.stack([position, velocity]))

    num_trusted = _leading(good & (moved < _LOST))
    is_trusted = jnp.arange(len(forces), dtype=count.dtype) < num_trusted
    guesses = jnp.where(is_trusted[:, None], braked, 0)
    # The slot after the last trusted one was placed on the path by trusted forces.
    is_placed = jnp.arange(len(forces), dtype=count.dtype) <= num_trusted
    swings *= jnp.maximum(hardest[:, 0] / _HARDEST_KICK, 1)
    swings = jnp.where(is_placed & is_open[:, 0], swings, 0)
    length = _fresh_length(window.lengths, swings, tolerance.max(), step_size)
    ahead = length * jnp.arange(1, len(forces) + 1, dtype=forces.dtype)[:, None]
    last = jnp.where(turned_back, 0, count)

    def shifted(old: jax.Array, new: jax.Array) -> jax.Array:
        return jax.lax.dynamic_slice_in_dim(jnp.concatenate([old, new]), count, len(old))

    slid = Window(
        start=start,
        lengths=shifted(window.lengths, jnp.full_like(window.lengths, length)),
        normals=shifted(window.normals, fresh_normals),
        forces=shifted(guesses, guesses[-1] * jnp.exp(-_FADING * ahead)),
        last_point=jnp.concatenate([window.last_point[None], guessed.points])[last],
        last_force=jnp.concatenate([window.last_force[None], forces])[last],
    )
    outward = (guessed.points[0] - window.last_point) / jnp.maximum(lengths[0], 1e-6)
    velocities = jnp.where(turned_back, outward, velocities)
    left_support = turned_back & ~finite[0, 0]
    return slid, Settled(count, forces, changes, velocities, diverged, turned_back, left_support)


def _fresh_length(
    lengths: jax.Array, swings: jax.Array, tolerance: jax.Array, step_size: jax.Array
) -> jax.Array:
    """The length of new slots: the step, unless the force has lately had too large a swing.

    A kick errs by about its slot's length times that swing, which is itself in proportion to the
    length. Shorter slots keep that error the same, which is the least heat for their number. They
    depend on the path so far and not on their own noise, so they change no law.
    """
    allowed = _WILDEST * tolerance * jnp.sqrt(step_size)
    wanted = jnp.where(lengths * swings > 0, jnp.sqrt(allowed * lengths / swings), step_size).min()
    longest = jnp.where(lengths[-1] > 0, 2 * lengths[-1], step_size)
    return jnp.minimum(jnp.minimum(wanted, longest).clip(min=SHORTEST), step_size)


def _traced(window: Window, slots: Slots, forces: jax.Array) -> Path:
    boundaries = path(slots, window.start, forces, slots.kick)
    # On the way to a midpoint, the force is between the last midpoint's and its own.
    leading = (_earlier(window, forces) + forces) / 2
    return Path(slots, boundaries, midpoints(slots, boundaries, leading))


def _earlier(window: Window, forces: jax.Array) -> jax.Array:
    """For each slot, the force of the slot before it."""
    return jnp.concatenate([window.last_force[None], forces[:-1]])


def _brake(length: jax.Array, changes: jax.Array, velocities: jax.Array) -> jax.Array:
    """The friction that belongs with the noise of a kick at a random time.

    Noise of variance s² in a velocity leaves N(0, 1) intact only if a share s²/2 of the velocity
    is lost with it. Here s² is δ²Δg²/14 for a short slot, and more for one so long that Δg misses
    part of the force's variation. The constants minimise the bias on laws of one variable.
    """
    rate = length * changes**2 * (1 + 1.5 * length) / 36
    return velocities * rate / (1 + length * rate)


def _distance(difference: jax.Array, watched: jax.Array) -> jax.Array:
    """The root mean square of each row, or a third of its largest component if that is more."""
    typical = jnp.sqrt(jnp.mean(difference**2, axis=1))
    along = jnp.abs(jnp.sum(difference * watched, axis=1))
    return jnp.maximum(typical, jnp.maximum(jnp.max(jnp.abs(difference), axis=1), along) / 3)


def _leading(flags: jax.Array) -> jax.Array:
    """How many flags hold before the first that does not."""
    index = jnp.arange(len(flags), dtype=jnp.int32)
    return jnp.min(jnp.where(flags, len(flags), index))
