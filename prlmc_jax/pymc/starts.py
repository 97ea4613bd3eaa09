"""Start each chain as `pm.sample` does: at the model's initial point, with jitter."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from pymc.initial_point import make_initial_point_fn
from pymc.util import get_untransformed_name, is_transformed_name

from prlmc_jax.model import programs, tracing
from prlmc_jax.pymc import graph

Point = dict[str, np.ndarray]
InitialValues = Mapping[Any, Any] | Sequence[Mapping[Any, Any] | None] | None

_ATTEMPTS = 11  # As in PyMC.


def drawers(model: Any, initvals: InitialValues, num_chains: int) -> list[Callable[[int], Point]]:
    """For each chain, a function from a seed to a start."""
    if initvals is None or isinstance(initvals, Mapping):
        return [_drawer(model, initvals)] * num_chains
    if not isinstance(initvals, list | tuple) or len(initvals) != num_chains:
        raise ValueError(
            f"initvals must be a dict, or a list of one dict for each of the {num_chains} chains, "
            f"but got {initvals!r}."
        )
    return [_drawer(model, values) for values in initvals]


def finite(
    model: Any,
    logdensity_fn: Callable[[Point], jax.Array],
    drawers: Sequence[Callable[[int], Point]],
    rng: np.random.Generator,
) -> Point:
    """Starts at which the density is finite, stacked along a first axis."""
    points = [draw(_seed(rng)) for draw in drawers]
    staged = tracing.stage(logdensity_fn, points[0])
    for _ in range(_ATTEMPTS):
        stacked: Point = jax.tree.map(lambda *leaves: np.stack(leaves), *points)
        with jax.debug_nans(False):
            bad = np.flatnonzero(~np.isfinite(programs.call(_at_each, staged, stacked)))
        if not bad.size:
            return stacked
        worst = points[bad[0]]
        for chain in bad.tolist():
            points[chain] = drawers[chain](_seed(rng))
    terms = graph.values(model, graph.terms(model), worst)(jax.device_put(worst))
    culprits = [name for name, value in terms.items() if not np.isfinite(value)]
    raise ValueError(
        f"The log density of {culprits} is not finite at the start. Check that the data are inside "
        "the support, or pass initvals. model.debug() shows the values."
    )


def _drawer(model: Any, values: Mapping[Any, Any] | None) -> Callable[[int], Point]:
    if values is not None and not isinstance(values, Mapping):
        raise TypeError(f"Each item of initvals must be a dict or None, but got {values!r}.")
    free = [variable.name for variable in model.free_RVs]
    names = (str(getattr(key, "name", key)) for key in values or ())
    plain = (get_untransformed_name(name) if is_transformed_name(name) else name for name in names)
    if unknown := [name for name in plain if name not in free]:
        raise ValueError(f"initvals has {unknown}, but the model's free variables are {free}.")
    draw = make_initial_point_fn(
        model=model, overrides=dict(values or {}), jitter_rvs=set(model.free_RVs)
    )
    return lambda seed: {name: np.array(value) for name, value in draw(seed).items()}


def _at_each(logdensity_fn: Callable[[Point], jax.Array], points: Point) -> jax.Array:
    values: jax.Array = jax.lax.map(logdensity_fn, points)
    return values


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**30))
