"""What a result keeps of its NumPyro model: plates, observations and the pointwise likelihood."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import jax
import numpy as np
from jax.tree_util import Partial
from numpyro import handlers

from prlmc_jax.model import tracing
from prlmc_jax.model.layout import PyTree
from prlmc_jax.numpyro import discrete
from prlmc_jax.numpyro.model import ModelFunctions
from prlmc_jax.numpyro.sites import FixedKey, Kind, Site, Sites, read
from prlmc_jax.results.variables import Axis, Variables
from prlmc_jax.runtime import checks, memory, programs

_BATCH = 16  # draws at once: no more than a round holds by default


def variables_of(
    sites: Sites,
    functions: ModelFunctions,
    args: tuple[Any, ...],
    kwargs: Mapping[str, Any],
    keep: Callable[[PyTree], PyTree] | None,
    draws_discrete: bool = True,
) -> Variables:
    """They describe the model and its data as they are now, whatever becomes of them later."""
    constrain = functions.constrain(*args, **kwargs)
    if draws_discrete and discrete.drawable(sites):
        constrain = discrete.with_draws(constrain, sites, args, kwargs)
    return Variables(
        constrain=constrain,
        keep=keep,
        axes=_axes(sites),
        observed=_observed(sites, args, kwargs),
        log_likelihood=_log_likelihood(sites, args, kwargs, keep is not None),
    )


def _axes(sites: Sites) -> dict[str, tuple[Axis, ...]]:
    """Each site's axes. A plate that has two sizes, as when it is subsampled, names none."""
    axes = {name: _site_axes(site) for name, site in sites.by_name.items()}
    distinct = [axis.name for axis in set().union(*axes.values())]
    return {
        name: tuple(axis if distinct.count(axis.name) == 1 else Axis(axis.size) for axis in each)
        for name, each in axes.items()
    }


def _site_axes(site: Site) -> tuple[Axis, ...]:
    """A deterministic site is taken to have the fewest event axes with which it fits its plates."""
    rank = len(site.shape)
    names: dict[int, str] = {}
    for event_dim in range(rank) if site.event_dim is None else [site.event_dim]:
        places = {rank - event_dim + plate.dim: plate for plate in site.plates}
        fit = {i: p.name for i, p in places.items() if i >= 0 and site.shape[i] == p.size}
        names = max(names, fit, key=len)
    return tuple(Axis(size, names.get(i)) for i, size in enumerate(site.shape))


def _observed(sites: Sites, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> dict[str, Any]:
    values = {name: sites.by_name[name].data for name in sites.of_kind(Kind.OBSERVED)}
    if computed := [name for name, value in values.items() if value is None]:
        values |= read(
            lambda t: {name: t[name]["value"] for name in computed}, sites.model, args, kwargs
        )
    return {} if checks.is_traced(values) else jax.device_get(values)


def _log_likelihood(
    sites: Sites, args: tuple[Any, ...], kwargs: Mapping[str, Any], has_keep: bool
) -> Callable[[PyTree], dict[str, np.ndarray]]:
    observed, summed = sites.of_kind(Kind.OBSERVED), sites.of_kind(Kind.DISCRETE)
    if has_keep:
        return _refusal("the run used keep, and so did not store the sites. Run without it")
    if summed and not discrete.drawable(sites):
        return _refusal(f"NumPyro cannot draw {summed} from a scan. Write that loop in Python")
    if not observed:
        return _refusal("no site is observed. Give the data to numpyro.sample as obs")

    def pointwise(latent: dict[str, jax.Array]) -> dict[str, jax.Array]:
        if summed:
            return discrete.log_likelihood(sites, latent, args, kwargs)
        model = handlers.substitute(FixedKey(sites.model), latent)
        trace = handlers.trace(model).get_trace(*args, **kwargs)
        return {name: trace[name]["fn"].log_prob(trace[name]["value"]) for name in observed}

    example = {
        name: jax.ShapeDtypeStruct(sites.by_name[name].shape, like.dtype)
        for name, like in sites.unconstrained.items()
    } | {name: jax.ShapeDtypeStruct(sites.by_name[name].shape, np.int32) for name in summed}
    staged = tracing.stage(pointwise, example)
    if checks.is_traced(staged):
        return _refusal("the run was made under jit or vmap. Call sample outside them")
    staged = jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, staged)
    return functools.partial(_in_batches, staged, example)


def _in_batches(staged: Partial, example: Mapping[str, Any], draws: Any) -> dict[str, np.ndarray]:
    if missing := [name for name in example if name not in draws]:
        _refusal(f"the run began before {missing} were stored. Sample again")(draws)
    latent = {name: np.asarray(draws[name], like.dtype) for name, like in example.items()}
    leading = next(iter(latent.values())).shape[:2]
    count, outputs = math.prod(leading), jax.eval_shape(staged, example)
    size = count * sum(output.size * output.dtype.itemsize for output in outputs.values())
    memory.require(size, "The log likelihood", "Ask for fewer draws and more thinning")
    tables = {name: np.empty(leading + out.shape, out.dtype) for name, out in outputs.items()}
    staged = jax.device_put(staged)
    for first in range(0, count, _BATCH):
        # The last batch repeats a draw, so that one program serves them all.
        rows = np.unravel_index(np.minimum(first + np.arange(_BATCH), count - 1), leading)
        batch = {name: values[rows] for name, values in latent.items()}
        for name, values in programs.call(_mapped, staged, batch).items():
            tables[name][rows] = values
    return tables


def _mapped(staged: Partial, batch: PyTree) -> Any:
    return jax.vmap(staged)(batch)


def _refusal(reason: str) -> Callable[[PyTree], NoReturn]:
    def refuse(_: PyTree) -> NoReturn:
        raise ValueError(f"There is no pointwise log likelihood, because {reason}.")

    return refuse
