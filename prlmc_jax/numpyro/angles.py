"""The sites of a NumPyro model that `prlmc_jax.model.angles` samples in the plane."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints

from prlmc_jax.model import angles
from prlmc_jax.numpyro import partly_observed
from prlmc_jax.numpyro.sites import Kind, Sites
from prlmc_jax.runtime import checks


def find(sites: Sites) -> list[str]:
    return unwrapped(sites) + wrapped(sites)


def unwrapped(sites: Sites) -> list[str]:
    """The latent sites that `CircularReparam` has made. NumPyro has them on the whole line."""
    factors = sites.of_kind(Kind.FACTOR)
    return [
        f"{name}_unwrapped"
        for name in sites.of_kind(Kind.DETERMINISTIC)
        if f"{name}_unwrapped" in sites.unconstrained and f"{name}_factor" in factors
    ]


def wrapped(sites: Sites) -> list[str]:
    """The latent sites with a circular support. NumPyro maps the line to (-π, π) for them."""
    masked = partly_observed.latent(sites)
    return [
        name
        for name in sites.of_kind(Kind.LATENT)
        if sites.by_name[name].support is type(constraints.circular) and name not in masked
    ]


def as_intervals(sites: Sites) -> Sites:
    """The same sites, with the `wrapped` ones left to NumPyro's map."""
    plain = {name: sites.by_name[name]._replace(support=None) for name in wrapped(sites)}
    return sites._replace(by_name=sites.by_name | plain)


def to_plane(unconstrained: Mapping[str, Any], sites: Sites) -> dict[str, Any]:
    """The sampler's position for NumPyro's unconstrained values."""
    xp = jnp if checks.is_traced(unconstrained) else np
    mapped = {name: xp.pi * xp.tanh(unconstrained[name] / 2) for name in wrapped(sites)}
    return angles.to_plane({**unconstrained, **mapped}, find(sites))
