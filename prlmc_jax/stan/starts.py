"""Start each chain as Stan does: at the user's values, and elsewhere at random within ±2."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import bridgestan
import numpy as np

from prlmc_jax.driver.random_starts import RandomStarts
from prlmc_jax.runtime import checks
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.stan import data, names, program

Inits: TypeAlias = float | data.Source | Sequence[data.Source]
_Drawer: TypeAlias = Callable[[np.random.Generator], Array]

_RADIUS, _MOST_ATTEMPTS = 2.0, 100  # Stan's


def random(
    built: program.Built, inits: Inits, num_chains: int, rng: np.random.Generator
) -> RandomStarts:
    """A start for each chain, as rows."""
    if not isinstance(inits, list | tuple):
        drawers = [_drawer(built, inits)] * num_chains
    elif len(inits) == num_chains:
        drawers = [_drawer(built, each) for each in inits]
    else:
        raise ValueError(
            f"inits has {len(inits)} items for {num_chains} chains. Give one for each."
        )
    entropy = int(rng.integers(2**63))

    def draw(attempt: int) -> Array:
        stream = np.random.default_rng([entropy, attempt])
        return np.array([drawer(stream) for drawer in drawers])

    def refusal(position: Array) -> Exception:
        fault = _fault(built.without_generated, position)
        return ValueError(
            "No start was found at which the log density and its gradient are finite. Check the "
            f"data, declare the parameters' bounds, or pass inits. {fault}"
        )

    return RandomStarts(draw, refusal, are_alike=len(set(drawers)) == 1)


def _drawer(built: program.Built, inits: Any) -> _Drawer:
    model, size = built.without_generated, built.model.param_unc_num()
    if inits is None or isinstance(inits, numbers.Real):
        radius = 0.0 if inits == 0 else checks.positive("inits", inits or _RADIUS)
        return lambda rng: rng.uniform(-radius, radius, size)
    given = _given(built.model, data.read("inits", inits))

    def drawer(rng: np.random.Generator) -> Array:
        for _ in range(_MOST_ATTEMPTS):  # A value's bounds may depend on those that are random.
            try:
                drawn = model.param_constrain(rng.uniform(-_RADIUS, _RADIUS, size))
                return model.param_unconstrain(np.where(np.isnan(given), drawn, given))
            except RuntimeError as error:
                message = program.quoted(str(error))
        raise ValueError(f"inits must meet the parameters' constraints. {message}")

    return drawer


def _given(model: bridgestan.StanModel, values: data.Values) -> Array:
    """The constrained vector, with NaN where the user gave nothing.

    They may have passed a whole draw, whose other variables are ignored.
    """
    places, given = names.places(model.param_names()), np.full(model.param_num(), np.nan)
    known = names.places(model.param_names(include_tp=True, include_gq=True))
    if faults := list(values.faults.values()):
        raise ValueError(faults[0])
    for name, array in values.arrays.items():
        if name not in known and array.size and not name.endswith("__"):
            raise ValueError(f"inits has {name!r}, but the parameters are {list(places)}.")
        if name not in places:
            continue
        if array.squeeze().shape != places[name].squeeze().shape or not np.isfinite(array).all():
            raise ValueError(
                f"inits[{name!r}] must be finite numbers of shape {places[name].shape}, but got "
                f"{array!r}."
            )
        given[places[name]] = array.reshape(places[name].shape)
    return given


def _fault(model: bridgestan.StanModel, position: Array) -> str:
    labels = np.array(names.coordinates(model))
    if not np.isfinite(position).all():
        return f"The start of {labels[~np.isfinite(position)][0]} is on a bound."
    try:
        value, gradient = model.log_density_gradient(np.array(position))
    except RuntimeError as error:
        return program.quoted(str(error))
    if not np.isfinite(value):
        return f"The log density is {value}."
    return f"The gradient by {', '.join(labels[~np.isfinite(gradient)][:5])} is not finite."
