"""A row of time slots, each with one gradient, and the path that those gradients imply."""

import enum
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from prlmc_jax.picard.dynamics import Dynamics

# Up to this many slots a plain loop compiles and runs faster than a parallel prefix sum.
_LONGEST_LOOP = 16
_UNROLLED = 4  # slots that are crossed with no loop, which spares copies of the whole path


class Grid(enum.Enum):
    """Where in its slot the gradient is taken."""

    RANDOM = enum.auto()
    LEFT = enum.auto()


class Slots(NamedTuple):
    """R slots of one Brownian path, for a state z of shape (d, p).

    The `lead` fields carry z from a slot's start to its midpoint, and the others across it.
    """

    length: jax.Array  # (R,)
    drift: jax.Array  # (R, d, d)
    noise: jax.Array  # (R, d, p)
    hold: jax.Array  # (R, d): the weight of a gradient held over the slot
    kick: jax.Array  # (R, d): its weight in the grid's own quadrature rule
    lead_drift: jax.Array  # (R, 1, d)
    lead_noise: jax.Array  # (R, p)
    lead_hold: jax.Array  # (R, 1)


def build(
    dynamics: Dynamics, grid: Grid, length: jax.Array, timing: jax.Array, noise: jax.Array
) -> Slots:
    """Slots of `length` () or (R,), from standard normals: `timing` (R,), `noise` (2, R, d, p)."""
    uniform = (1 + lax.erf(timing / math.sqrt(2))) / 2
    fraction = uniform if grid is Grid.RANDOM else jnp.zeros_like(timing)
    flows = dynamics(length * jnp.stack([fraction, 1 - fraction, jnp.ones_like(fraction)]))
    lead, rest, whole = (jax.tree.map(lambda part, i=i: part[i], flows) for i in range(3))
    # The noise before the midpoint also reaches the slot's end: both lie on one path.
    before, after = _times(flows.noise[:2], noise)
    return Slots(
        length=jnp.broadcast_to(length, timing.shape),
        drift=whole.drift,
        noise=before + _times(rest.drift, before) + after,
        hold=whole.hold,
        kick=length[..., None] * rest.impulse if grid is Grid.RANDOM else whole.hold,
        lead_drift=lead.drift[:, :1],
        lead_noise=before[:, 0],
        lead_hold=lead.hold[:, :1],
    )


def path(slots: Slots, start: jax.Array, forces: jax.Array, weights: jax.Array) -> jax.Array:
    """The state at every slot boundary, shape (R + 1, d, p), in O(R·p) work.

    `forces`, shape (R, p), enter with `weights`: either `slots.hold` or `slots.kick`.
    """
    pushes = slots.noise - weights[:, :, None] * forces[:, None, :]
    if len(pushes) <= _LONGEST_LOOP:
        spans = slots.drift, pushes
        _, ends = lax.scan(lambda z, span: (_cross(z, span),) * 2, start, spans, unroll=_UNROLLED)
    else:
        ends = _cross(start, lax.associative_scan(_join, (slots.drift, pushes)))
    return jnp.concatenate([start[None], ends])


def midpoints(slots: Slots, boundaries: jax.Array, forces: jax.Array) -> jax.Array:
    """The position at each slot's midpoint, shape (R, p), on a `path`."""
    starts = boundaries[:-1]
    coasting = starts[:, 0] + _times(slots.lead_drift, starts)[:, 0]
    return coasting + slots.lead_noise - slots.lead_hold * forces


def _cross(z: jax.Array, span: tuple[jax.Array, jax.Array]) -> jax.Array:
    drift, push = span
    return z + (_times(drift, z) + push)


def _join(
    first: tuple[jax.Array, jax.Array], second: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """The drift and push of two spans of time in a row."""
    return _cross(first[0], (second[0], second[0])), _cross(first[1], second)


def _times(matrix: jax.Array, z: jax.Array) -> jax.Array:
    """matrix @ z for one or two columns, written out so that it fuses at full precision."""
    terms = [matrix[..., :, j, None] * z[..., None, j, :] for j in range(z.shape[-2])]
    return sum(terms[1:], terms[0])
