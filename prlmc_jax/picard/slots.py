"""A row of time slots, each with one gradient, and the path that those gradients imply."""

import enum
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from prlmc_jax.picard.dynamics import Dynamics
from prlmc_jax.runtime.arrays import Array, namespace, uniform_from

# Up to this many slots a plain loop compiles and runs faster than a parallel prefix sum. On a
# processor it does so for any number of slots, if they have this many coordinates.
_LONGEST_LOOP, _WIDE = 16, 128
_UNROLLED = 4  # slots that are crossed with no loop, which spares copies of the whole path


class Grid(enum.Enum):
    """Where in its slot the gradient is taken."""

    RANDOM = enum.auto()
    LEFT = enum.auto()


class Slots(NamedTuple):
    """R slots of one Brownian path, for a state z of shape (d, p).

    The `lead` fields carry z from a slot's start to its midpoint, and the others across it.
    Many chains may share the arrays, along a second axis.
    """

    length: Array  # (R,)
    drift: Array  # (R, d, d)
    noise: Array  # (R, d, p)
    hold: Array  # (R, d): the weight of a gradient held over the slot
    kick: Array  # (R, d): its weight in the grid's own quadrature rule
    lead_drift: Array  # (R, 1, d)
    lead_noise: Array  # (R, p)
    lead_hold: Array  # (R, 1)


def build(dynamics: Dynamics, grid: Grid, length: Array, timing: Array, noise: Array) -> Slots:
    """Slots of `length` () or (R,), from standard normals: `timing` (R,), `noise` (2, R, d, p)."""
    xp = namespace(timing)
    fraction = uniform_from(timing) if grid is Grid.RANDOM else xp.zeros_like(timing)
    flows = dynamics(length * xp.stack([fraction, 1 - fraction, xp.ones_like(fraction)]))
    lead, rest, whole = (jax.tree.map(lambda part, i=i: part[i], flows) for i in range(3))
    # The noise before the midpoint also reaches the slot's end: both lie on one path.
    before, after = _times(flows.noise[:2], noise)
    return Slots(
        length=xp.broadcast_to(length, timing.shape),
        drift=whole.drift,
        noise=before + _times(rest.drift, before) + after,
        hold=whole.hold,
        kick=length[..., None] * rest.impulse if grid is Grid.RANDOM else whole.hold,
        lead_drift=lead.drift[..., :1, :],
        lead_noise=before[..., 0, :],
        lead_hold=lead.hold[..., :1],
    )


def path(slots: Slots, start: Array, forces: Array, weights: Array) -> Array:
    """The state at every slot boundary, shape (R + 1, d, p), in O(R·p) work.

    `forces`, shape (R, p), enter with `weights`: either `slots.hold` or `slots.kick`.
    """
    pushes = slots.noise - weights[..., None] * forces[..., None, :]
    spans = slots.drift, pushes
    if namespace(pushes) is np:
        return np.array([*itertools.accumulate(zip(*spans, strict=True), _cross, initial=start)])
    if len(pushes) <= _LONGEST_LOOP:
        ends = _in_turn(start, spans)
    else:
        on_cpu = _in_turn if start.shape[-1] >= _WIDE else _by_prefix_sum
        ends = lax.platform_dependent(start, spans, cpu=on_cpu, default=_by_prefix_sum)
    return namespace(ends).concatenate([start[None], ends])


def midpoints(slots: Slots, boundaries: Array, forces: Array) -> Array:
    """The position at each slot's midpoint, shape (R, p), on a `path`."""
    starts = boundaries[:-1]
    coasting = starts[..., 0, :] + _times(slots.lead_drift, starts)[..., 0, :]
    return coasting + slots.lead_noise - slots.lead_hold * forces


def _in_turn(start: Array, spans: tuple[Array, Array]) -> Any:
    is_short = len(spans[0]) <= _UNROLLED
    return lax.scan(lambda z, span: (_cross(z, span),) * 2, start, spans, unroll=is_short)[1]


def _by_prefix_sum(start: Array, spans: tuple[Array, Array]) -> Any:
    return _cross(start, lax.associative_scan(_join, spans))


def _cross(z: Array, span: tuple[Array, Array]) -> Array:
    drift, push = span
    return z + (_times(drift, z) + push)


def _join(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    """The drift and push of two spans of time in a row."""
    return _cross(first[0], (second[0], second[0])), _cross(first[1], second)


def _times(matrix: Array, z: Array) -> Array:
    """matrix @ z for one or two columns, written out so that it fuses at full precision."""
    terms = [matrix[..., :, j, None] * z[..., None, j, :] for j in range(z.shape[-2])]
    return sum(terms[1:], terms[0])
