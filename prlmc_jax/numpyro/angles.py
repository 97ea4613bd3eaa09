"""Sample the angle of a `CircularReparam` as the direction of a point in the plane.

NumPyro puts it on the whole line, where its density is periodic and so improper. In the plane,
with a radius that is independent of everything else, the density is proper and has no seam.
"""

import math
from collections.abc import Collection, Mapping

import jax
import jax.numpy as jnp
import scipy.integrate

from prlmc_jax.numpyro.sites import Kind, Sites
from prlmc_jax.runtime.arrays import namespace

_RING_WIDTH = 0.35  # A narrower ring needs shorter steps, and a wider one reaches the centre.


def find(sites: Sites) -> list[str]:
    """The latent sites that `CircularReparam` has made."""
    factors, angles = sites.of_kind(Kind.FACTOR), sites.of_kind(Kind.DETERMINISTIC)
    return [
        f"{name}_unwrapped"
        for name in angles
        if f"{name}_unwrapped" in sites.unconstrained and f"{name}_factor" in factors
    ]


def to_plane(values: Mapping[str, jax.Array], names: Collection[str]) -> dict[str, jax.Array]:
    """Give each angle a last axis of length 2."""
    xp = namespace(values)
    points = {name: xp.stack([xp.cos(values[name]), xp.sin(values[name])], -1) for name in names}
    return {**values, **points}


def from_plane(position: Mapping[str, jax.Array], names: Collection[str]) -> dict[str, jax.Array]:
    angles = {name: jnp.arctan2(position[name][..., 1], position[name][..., 0]) for name in names}
    return {**position, **angles}


def potential(position: Mapping[str, jax.Array], names: Collection[str]) -> jax.Array | float:
    """Hold each point near the unit circle, and off the centre, where the angle turns quickly."""
    radii = (jnp.linalg.norm(position[name], axis=-1) for name in names)
    return sum(jnp.sum(((r - 1) / _RING_WIDTH) ** 2 / 2 - jnp.log(r)) for r in radii)


def log_mass(sites: Sites) -> float:
    """What `potential` adds to the log of the density's integral."""
    mass, _ = scipy.integrate.quad(
        lambda r: r * r * math.exp(-(((r - 1) / _RING_WIDTH) ** 2) / 2), 0, 10
    )
    return sum(sites.unconstrained[name].size for name in find(sites)) * math.log(mass)
