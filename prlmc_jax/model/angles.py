"""Sample an angle as the direction of a point in the plane.

On the whole line an angle's density is periodic, and so improper. On an interval its ends cut one
mode in two. In the plane, with a radius that is independent of everything else, the density is
proper and has no seam.
"""

import math
from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate

from prlmc_jax.runtime import checks

_RING_WIDTH = 0.35  # A narrower ring needs shorter steps, and a wider one reaches the centre.


def to_plane(values: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
    """Give each of the named angles a last axis of length 2: its cosine and its sine."""
    xp = jnp if checks.is_traced(values) else np
    points = {name: xp.stack([xp.cos(values[name]), xp.sin(values[name])], -1) for name in names}
    return {**values, **points}


def from_plane(position: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
    """Turn each of the named points into its angle, between -π and π."""
    angles = {name: jnp.arctan2(position[name][..., 1], position[name][..., 0]) for name in names}
    return {**position, **angles}


def potential(position: Mapping[str, Any], names: Collection[str]) -> jax.Array | float:
    """Hold each point near the unit circle, and off the centre, where the angle turns quickly."""
    radii = (jnp.linalg.norm(position[name], axis=-1) for name in names)
    return sum(jnp.sum(((r - 1) / _RING_WIDTH) ** 2 / 2 - jnp.log(r)) for r in radii)


def log_mass(count: int) -> float:
    """What `potential` adds to the log of the density's integral, for this many angles."""
    mass, _ = scipy.integrate.quad(
        lambda r: r * r * math.exp(-(((r - 1) / _RING_WIDTH) ** 2) / 2), 0, 10
    )
    return count * math.log(mass)
