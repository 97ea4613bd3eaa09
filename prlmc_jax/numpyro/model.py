"""A NumPyro model as an unconstrained log density, a start, and the way back to its sites."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
from numpyro import handlers
from numpyro.infer.util import constrain_fn, potential_energy

from prlmc_jax.driver.starts import flatten
from prlmc_jax.model import angles as plane
from prlmc_jax.model.batching import Batching
from prlmc_jax.model.forward_mode import in_forward_mode
from prlmc_jax.model.layout import PyTree
from prlmc_jax.model.model import opened
from prlmc_jax.model.potential import LogDensity
from prlmc_jax.numpyro import angles, discrete, edges, partly_observed, starts
from prlmc_jax.numpyro.sites import FixedKey, Kind, Sites, sites_of
from prlmc_jax.numpyro.sites import Model as Model
from prlmc_jax.runtime import checks


class ModelFunctions(NamedTuple):
    """Each field takes the model's arguments, and gives a function of the position."""

    potential: Callable[..., Callable[[PyTree], jax.Array]]
    constrain: Callable[..., Callable[[PyTree], PyTree]]

    def logdensity_fn(self, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> LogDensity:
        """The arguments are closed over, not traced: models often use NumPy on their data."""
        potential = self.potential(*args, **kwargs)
        return lambda position: -potential(position)


def initialize(
    keys: jax.Array,
    model: Model,
    init_strategy: Callable[..., Any],
    args: tuple[Any, ...],
    kwargs: Mapping[str, Any],
    *,
    forward_mode_differentiation: bool = False,
) -> tuple[PyTree, ModelFunctions]:
    """An unconstrained start, or one for each of a batch of keys, and the model's functions."""
    sites = sites_of(model, tuple(args), dict(kwargs))
    functions = functions_of(sites, forward_mode_differentiation)
    source = starts.random(keys.reshape(-1)[0], keys.size, sites, init_strategy, args, kwargs)
    layout, rows = flatten(source.first, True, None)
    with opened(functions.logdensity_fn(args, kwargs), layout, (), None, Batching()) as found:
        if not (checks.is_inside_transformation() or found.is_traced or checks.is_traced(rows)):
            rows = source.finite(found.target(len(rows)).evaluate, rows)
    partly_observed.announce(sites, args, kwargs)
    return layout.unflatten(rows.reshape(*keys.shape, -1)), functions


def functions_of(sites: Sites, forward_mode_differentiation: bool) -> ModelFunctions:
    """They hold no data, and so serve any arguments that give the same sites."""
    checks.flag("forward_mode_differentiation", forward_mode_differentiation)
    circular, masked = angles.find(sites), partly_observed.find(sites)
    summed = sites.of_kind(Kind.DISCRETE)
    wrapped, at_edges = angles.wrapped(sites), edges.find(sites)

    def placed(position: PyTree) -> tuple[Model, dict[str, jax.Array]]:
        """The model with the sites that we map ourselves filled in, and the values of the rest."""
        values = plane.from_plane(position, circular)
        model = handlers.substitute(FixedKey(sites.model), {n: values.pop(n) for n in wrapped})
        model = edges.evaluated(model, {name: values.pop(name) for name in at_edges})
        return discrete.enumerated(model, sites) if summed else model, values

    def potential(*args: Any, **kwargs: Any) -> Callable[[PyTree], jax.Array]:
        def energy(position: PyTree) -> Any:
            model, values = placed(position)
            with handlers.trace() as trace:
                total = potential_energy(model, args, kwargs, values, enum=bool(summed))
            total += plane.potential(position, circular)
            return total + partly_observed.potential(position, trace, masked)

        return in_forward_mode(energy) if forward_mode_differentiation else energy

    def constrain(*args: Any, **kwargs: Any) -> Callable[[PyTree], PyTree]:
        def constrained(position: PyTree) -> PyTree:
            model, values = placed(position)
            values = constrain_fn(model, args, kwargs, values, return_deterministic=True)
            values = {name: value for name, value in values.items() if name not in summed}
            values |= plane.from_plane({name: position[name] for name in wrapped}, wrapped)
            return partly_observed.filled(values, masked)

        return constrained

    return ModelFunctions(potential, constrain)
