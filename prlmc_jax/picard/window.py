"""The tuned Picard schedule: a window of R slots that slides along each chain's path.

It works in the learnt coordinates, on the residual force g(x) = ∇f(x) - x that the oscillator
leaves over. Each round refines the whole window, settles the slots at its head that have stopped
moving, and takes in new ones at its tail. A slot keeps its noise until it settles, so when it
settles cannot bias the path.

Arrays lead with (slot, chain), or with chains.
"""

from typing import NamedTuple

import numpy as np

from prlmc_jax.picard.dynamics import Dynamics
from prlmc_jax.picard.slots import Grid, Slots, build, midpoints, path
from prlmc_jax.runtime.arrays import Array, namespace, select
from prlmc_jax.runtime.linalg import dot

# The velocity is N(0, I) whatever the target, so a larger coordinate marks a divergence.
_FASTEST = 7.0
_HARDEST_KICK = 6.0
# After a midpoint that moved this far, the gradients are no guide to the next round's.
_LOST = 1.0
# A new slot's force is first guessed as the last slot's, fading at this rate.
_FADING = 0.7
# With the bias at its target, a kick's usual error is 3.6 times the tolerance and the step's root.
# A chain that meets one four times as large takes shorter slots.
_WILDEST = 15.0

SHORTEST = 0.01
"""For some targets no slot is short enough. This floor lets their runs end, with a warning."""


class Window(NamedTuple):
    start: Array  # (C, 2, p): position and velocity where the window begins
    lengths: Array  # (R, C)
    normals: Array  # (R, C, 1 + 4p): for each slot's timing, and then its noise
    forces: Array  # (R, C, p): the latest guess at each slot's force
    last_point: Array  # (C, p): the last settled midpoint with a finite gradient
    last_force: Array  # (C, p): the force there


class Path(NamedTuple):
    slots: Slots
    boundaries: Array  # (R + 1, C, 2, p): position and velocity between the slots
    points: Array  # (R, C, p): the midpoints


class Settled(NamedTuple):
    """A round's findings for each slot. Only the first `length` slots of a chain are final."""

    length: Array
    forces: Array  # (R, C, p)
    force_changes: Array  # (R, C, p): from the slot before
    velocities: Array  # (R, C, p): at the slot's end, or on the way out if the chain turned back
    diverged: Array  # whether the first slot settled although it was bad
    turned_back: Array  # whether the chain then stayed out of it
    left_support: Array  # whether that was for a density or gradient that is not finite


def num_normals(size: int) -> int:
    """How many standard normals a slot takes."""
    return 1 + 4 * size


def begun(x: Array, velocity: Array, force: Array, length: Array, normals: Array) -> Window:
    """Windows at rows x, with slots of this `length`. Slots of none only evaluate x."""
    xp = namespace(x)
    lengths = xp.broadcast_to(length, normals.shape[:2])
    return Window(
        xp.stack([x, velocity], axis=1), lengths, normals, _faded(force, lengths), x, force
    )


def guess(dynamics: Dynamics, window: Window) -> Path:
    """The path that the window's forces imply. The next round evaluates its midpoints."""
    xp, normals = namespace(window.normals), window.normals
    noise = xp.moveaxis(normals[..., 1:].reshape(*normals.shape[:2], 2, 2, -1), 2, 0)
    slots = build(dynamics, Grid.RANDOM, window.lengths, normals[..., 0], noise)
    return _traced(window, slots, window.forces)


def slide(
    window: Window,
    guessed: Path,
    forces: Array,
    tolerance: Array,
    watched: Array,
    most: Array,
    step_size: Array,
    fresh_normals: Array,
    fresh_velocity: Array,
) -> tuple[Window, Settled]:
    """Take in the `forces` at the `guessed` midpoints, and settle between 1 and `most` slots.

    A slot settles once its midpoint moves less than its `tolerance`: in the typical coordinate, and
    along the unit vector `watched`, where a few bad directions among many would otherwise hide.
    Where the force changes fast, a small move matters more, and the tolerance shrinks to match.
    Otherwise chains would be driven out of stiff tails.
    A force that is not finite marks a point outside the target's support. New slots take the
    `fresh_normals`, and are at most `step_size` long.
    """
    xp, lengths = namespace(forces), window.lengths
    slots, chains = (np.arange(count, dtype=np.int32) for count in lengths.shape)
    finite, hardest = xp.isfinite(forces).all(axis=2), lengths * abs(forces).max(axis=2)
    # A sudden wall is treated as a bound. A chain that is already on one must slide down it.
    was_calm = lengths * abs(window.last_force).max(axis=1) < _HARDEST_KICK / 2
    is_wall = hardest > 2 * _HARDEST_KICK
    is_open = finite & ~(was_calm & is_wall)
    capped = forces * xp.minimum(1, _HARDEST_KICK / hardest)[..., None]
    forces = xp.where(is_open[..., None], capped, 0)
    changes = xp.where(is_open[..., None], forces - _earlier(window, forces), 0)
    braked = forces + _brake(lengths[..., None], changes, guessed.boundaries[:-1, :, 1])

    _, boundaries, refined = _traced(window, guessed.slots, braked)
    velocities, moved = boundaries[1:, :, 1], _distance(refined - guessed.points, watched)
    good = finite & ~is_wall & (abs(velocities).max(axis=2) <= _FASTEST)
    swings = abs(changes).max(axis=2)
    is_still = moved * xp.maximum(swings / xp.maximum(lengths, 1e-6), 1) < tolerance
    count = xp.clip(_leading(good & is_still), 1, most)

    diverged, turned_back = ~good[0], ~is_open[0]
    position, velocity = xp.moveaxis(boundaries[count, chains], 1, 0)
    velocity = select(diverged | (lengths[0] == 0), fresh_velocity, velocity)
    # Outside the support, turn back. A new velocity would cool the chain, and crowd the bound.
    turned = xp.stack([window.last_point, -window.start[:, 1]], axis=1)
    start = select(turned_back, turned, xp.stack([position, velocity], axis=1))

    num_trusted = _leading(good & (moved < _LOST))
    guesses = xp.where((slots[:, None] < num_trusted)[..., None], braked, 0)
    # The slot after the last trusted one was placed on the path by trusted forces.
    is_placed = (slots[:, None] <= num_trusted) & is_open
    swings = xp.where(is_placed, swings * xp.maximum(hardest / _HARDEST_KICK, 1), 0)
    length = _fresh_length(lengths, swings, tolerance.max(axis=0), step_size)
    fresh_lengths = xp.broadcast_to(length, lengths.shape)
    last = xp.where(turned_back, 0, count), chains

    def shifted(old: Array, new: Array) -> Array:
        return xp.concatenate([old, new])[slots[:, None] + count, chains]

    slid = Window(
        start=start,
        lengths=shifted(lengths, fresh_lengths),
        normals=shifted(window.normals, fresh_normals),
        forces=shifted(guesses, _faded(guesses[-1], fresh_lengths)),
        last_point=xp.concatenate([window.last_point[None], guessed.points])[last],
        last_force=xp.concatenate([window.last_force[None], forces])[last],
    )
    outward = (guessed.points[0] - window.last_point) / xp.maximum(lengths[0], 1e-6)[:, None]
    velocities = xp.where(turned_back[:, None], outward, velocities)
    left_support = turned_back & ~finite[0]
    return slid, Settled(count, forces, changes, velocities, diverged, turned_back, left_support)


def _fresh_length(lengths: Array, swings: Array, tolerance: Array, step_size: Array) -> Array:
    """The length of new slots: the step, unless the force has lately had too large a swing.

    A kick errs by about its slot's length times that swing, which is itself in proportion to the
    length. Shorter slots keep that error the same, which is the least bias for their number. They
    depend on the path so far and not on their own noise, so they change no law.
    """
    xp = namespace(lengths)
    allowed = _WILDEST * tolerance * xp.sqrt(step_size)
    wanted = xp.where(lengths * swings > 0, xp.sqrt(allowed * lengths / swings), step_size)
    longest = xp.where(lengths[-1] > 0, 2 * lengths[-1], step_size)
    return xp.minimum(xp.minimum(wanted.min(axis=0), longest).clip(min=SHORTEST), step_size)


def _faded(force: Array, lengths: Array) -> Array:
    """A first guess at the forces of new slots, from that of the slot before them."""
    return force * namespace(force).exp(-_FADING * lengths.cumsum(axis=0))[..., None]


def _traced(window: Window, slots: Slots, forces: Array) -> Path:
    boundaries = path(slots, window.start, forces, slots.kick)
    # On the way to a midpoint, the force is between the last midpoint's and its own.
    leading = (_earlier(window, forces) + forces) / 2
    return Path(slots, boundaries, midpoints(slots, boundaries, leading))


def _earlier(window: Window, forces: Array) -> Array:
    """For each slot, the force of the slot before it."""
    return namespace(forces).concatenate([window.last_force[None], forces[:-1]])


def _brake(length: Array, changes: Array, velocities: Array) -> Array:
    """The friction that belongs with the noise of a kick at a random time.

    Noise of variance s² in a velocity leaves N(0, 1) intact only if a share s²/2 of the velocity
    is lost with it. Here s² is δ²Δg²/14 for a short slot, and more for one so long that Δg misses
    part of the force's variation. The constants minimise the bias on laws of one variable.
    """
    rate = length * changes**2 * (1 + 1.5 * length) / 36
    return velocities * rate / (1 + length * rate)


def _distance(difference: Array, watched: Array) -> Array:
    """The root mean square of each row, or a third of its largest component if that is more."""
    xp, along = namespace(difference), abs(dot(difference, watched))
    typical = xp.sqrt((difference**2).mean(axis=-1))
    return xp.maximum(typical, xp.maximum(abs(difference).max(axis=-1), along) / 3)


def _leading(flags: Array) -> Array:
    """How many flags hold before the first that does not."""
    index = np.arange(len(flags), dtype=np.int32)[:, None]
    return namespace(flags).where(flags, len(flags), index).min(axis=0)
