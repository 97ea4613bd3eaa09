"""Start each chain as `pm.sample` does: at the model's initial point, with jitter."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from pymc.initial_point import make_initial_point_fn
from pymc.util import get_untransformed_name, is_transformed_name

from prlmc_jax.driver.random_starts import RandomStarts
from prlmc_jax.model.layout import PyTree
from prlmc_jax.pymc import graph, trial
from prlmc_jax.pymc.target import Target

Values = dict[str, np.ndarray]
InitialValues = Mapping[Any, Any] | Sequence[Mapping[Any, Any] | None] | None


def drawers(model: Any, initvals: InitialValues, num_chains: int) -> list[Callable[[int], Values]]:
    """For each chain, a function from a seed to a start."""
    if initvals is None or isinstance(initvals, Mapping):
        return [_drawer(model, initvals)] * num_chains
    if not isinstance(initvals, list | tuple) or len(initvals) != num_chains:
        raise ValueError(
            f"initvals must be a dict, or a list of one dict for each of the {num_chains} chains, "
            f"but got {initvals!r}."
        )
    return [_drawer(model, values) for values in initvals]


def random(
    model: Any, target: Target, drawers: Sequence[Callable[[int], Values]], rng: np.random.Generator
) -> RandomStarts:
    """A start from each drawer, stacked along a first axis."""
    entropy = int(rng.integers(2**63))

    def draw(attempt: int) -> PyTree:
        seeds = np.random.default_rng([entropy, attempt]).integers(2**30, size=len(drawers))
        points = [drawer(seed) for drawer, seed in zip(drawers, seeds.tolist(), strict=True)]
        return target.position(jax.tree.map(lambda *leaves: np.stack(leaves), *points))

    def refusal(position: Values) -> Exception:
        point = target.point(jax.device_put(position))
        terms = graph.values(model, graph.terms(model), target.example)(point)
        culprits = [name for name, value in terms.items() if not np.isfinite(value)]
        cause = f"log density of {culprits}" if culprits else "gradient of the log density"
        return ValueError(
            f"The {cause} is not finite at the start. Check that the data are inside the support, "
            "or pass initvals. model.debug() shows the values."
        )

    return RandomStarts(draw, refusal, are_alike=len(set(drawers)) == 1)


def _drawer(model: Any, values: Mapping[Any, Any] | None) -> Callable[[int], Values]:
    if values is not None and not isinstance(values, Mapping):
        raise TypeError(f"Each item of initvals must be a dict or None, but got {values!r}.")
    free = [variable.name for variable in model.free_RVs]
    names = (str(getattr(key, "name", key)) for key in values or ())
    plain = (get_untransformed_name(name) if is_transformed_name(name) else name for name in names)
    if unknown := [name for name in plain if name not in free]:
        raise ValueError(f"initvals has {unknown}, but the model's free variables are {free}.")
    continuous = {model.values_to_rvs[value] for value in model.continuous_value_vars}
    draw = make_initial_point_fn(model=model, overrides=dict(values or {}), jitter_rvs=continuous)

    def drawer(seed: int) -> Values:
        try:
            return {name: np.array(value) for name, value in draw(seed).items()}
        except (IndexError, AssertionError):  # A draw from each prior shows whose parameters fail.
            trial.check(model, {variable.name: variable for variable in model.free_RVs}, {})
            raise

    return drawer
