"""Give a proper density to the entries that a site with `obs_mask` does not use.

NumPyro makes the site `y` from `y_observed` and a latent `y_unobserved` of the same shape. Where
`y` is observed, nothing depends on the latent entry, so its density is flat.
"""

from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prlmc_jax.numpyro.sites import Kind, Sites, Trace, read
from prlmc_jax.runtime import checks

_MOST_NAMED = 5


def find(sites: Sites) -> list[str]:
    """The sites with an `obs_mask` and a continuous distribution."""
    observed = sites.of_kind(Kind.OBSERVED)
    return [
        name
        for name in sites.of_kind(Kind.DETERMINISTIC)
        if f"{name}_unobserved" in sites.unconstrained and f"{name}_observed" in observed
    ]


def latent(sites: Sites) -> list[str]:
    """The latent sites that NumPyro has made for them."""
    return [f"{name}_unobserved" for name in find(sites)]


def _unused(trace: Trace, name: str) -> jax.Array:
    """Which events of the latent site are unused: those for which `name` took the observation."""
    whole, hidden = trace[name]["value"], trace[f"{name}_unobserved"]
    is_observed = whole == jnp.broadcast_to(
        jnp.asarray(trace[f"{name}_observed"]["value"], whole.dtype), whole.shape
    )
    shape = jnp.shape(hidden["value"])
    batch = shape[: len(shape) - hidden["fn"].event_dim]
    sizes = (1,) * (whole.ndim - len(shape)) + batch + (1,) * hidden["fn"].event_dim
    return jnp.all(is_observed, [i for i, size in enumerate(sizes) if size == 1]).reshape(batch)


def potential(
    position: Mapping[str, jax.Array], trace: Trace, names: Collection[str]
) -> jax.Array | float:
    """Make the unused entries standard normal. The law of the others does not change."""

    def pinned(name: str) -> jax.Array:
        mask, value = _unused(trace, name), position[f"{name}_unobserved"]
        squares = jnp.sum(value**2, axis=range(mask.ndim, value.ndim))
        return jnp.sum(jnp.where(mask, squares, 0)) / 2

    return sum(map(pinned, names))


def log_mass(sites: Sites, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> float:
    """What `potential` adds to the log of the density's integral."""
    if not (names := find(sites)):
        return 0.0
    masks = read(lambda trace: {n: _unused(trace, n) for n in names}, sites.model, args, kwargs)
    sizes = (np.mean(masks[n]) * sites.unconstrained[f"{n}_unobserved"].size for n in names)
    return float(sum(sizes) * np.log(2 * np.pi) / 2)


def filled(values: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
    """Report the observation in each unused entry, in place of a number that means nothing."""
    whole = {f"{name}_unobserved": values[name] for name in names}
    return {**values, **{name: v for name, v in whole.items() if v.shape == values[name].shape}}


def announce(sites: Sites, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> None:
    """Name the unused entries in a warning, if there are any and their values can be read."""
    if not (names := find(sites)):
        return
    masks = read(lambda trace: {n: _unused(trace, n) for n in names}, sites.model, args, kwargs)
    if checks.is_traced(masks):
        return
    masks = jax.device_get(masks)
    entries = [
        f"{name}_unobserved{index.tolist() or ''}"
        for name, mask in masks.items()
        for index in np.argwhere(mask)[:_MOST_NAMED]
    ]
    if not entries:
        return
    others = sum(int(mask.sum()) for mask in masks.values()) - len(entries)
    checks.warn(
        f"The model does not use {', '.join(entries)}{f' and {others} more' if others else ''}, "
        "because obs_mask marks those entries as observed. Ignore their draws: they have no "
        "effect on the rest of the posterior.",
        UserWarning,
    )
