"""A PyMC model as an unconstrained log density, and the way back to its variables."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

import jax
import numpy as np
import pymc as pm
import pytensor
from pymc.backends.arviz import find_observations
from pymc.util import is_transformed_name

from prlmc_jax.model.layout import PyTree
from prlmc_jax.pymc import bambi, graph
from prlmc_jax.pymc.target import Target
from prlmc_jax.results.variables import Axis, Variables


def resolve(model: Any) -> tuple[Any, Any]:
    """The PyMC model, and the Bambi model or None, for what a user passes as `model`."""
    if bambi.is_model(model):
        return bambi.pymc_model(model), model
    if model is not None and not hasattr(model, "value_vars"):
        raise TypeError(f"model must be a PyMC or Bambi model, but got {model!r}.")
    try:
        return pm.modelcontext(model), None
    except TypeError as error:
        raise TypeError("There is no model. Call this in `with model:`, or pass model=.") from error


@contextlib.contextmanager
def settings() -> Iterator[None]:
    """JAX takes PyTensor's precision. PyTensor needs no C for the little that it evaluates."""
    with jax.enable_x64(pytensor.config.floatX == "float64"), pytensor.config.change_flags(cxx=""):
        yield


def reported(
    model: Any,
    formula: Any,
    var_names: Sequence[str] | None,
    include_transformed: bool,
    **of_fit: bool,
) -> list[str]:
    """The names of the variables to store, in PyMC's order.

    `formula` is a Bambi model or None, and `of_fit` has the arguments of its `fit` that add names.
    """
    known = list(dict.fromkeys(variable.name for variable in model.unobserved_value_vars))
    if var_names is None:
        known = [name for name in known if include_transformed or not is_transformed_name(name)]
        if formula is None:
            return known
        return [name for name in known if bambi.is_reported(formula, name, **of_fit)]
    if isinstance(var_names, str) or not all(isinstance(name, str) for name in var_names):
        raise TypeError(f"var_names must be a list of names, but got {var_names!r}.")
    if unknown := [name for name in var_names if name not in known]:
        raise ValueError(f"var_names has {unknown}, but the model can report only {known}.")
    # What those arguments add to the default, they add to var_names too.
    added = {*reported(model, formula, None, False, **of_fit)} - {
        *reported(model, formula, None, False)
    }
    return [name for name in known if name in {*var_names, *added}]


def variables_of(
    model: Any,
    formula: Any,
    names: Sequence[str],
    target: Target,
    keep: Callable[[PyTree], PyTree] | None,
) -> Variables:
    """They describe the model and its data as they are now, whatever becomes of them later."""
    expressions = {variable.name: variable for variable in model.unobserved_value_vars}
    if formula is not None:
        expressions |= bambi.intercepts(formula, expressions)
    free = {model.rvs_to_values[variable].name: variable.name for variable in model.free_RVs}
    needed = {name: expressions[name] for name in [*names, *free.values()]}
    example, leaves = target.example, target.position(target.example)
    values = graph.values(model, needed, example)
    observed = {name: np.array(value) for name, value in find_observations(model).items()}
    shapes = {name: x.shape for name, x in (jax.eval_shape(values, example) | observed).items()}

    def constrain(position: PyTree) -> PyTree:
        return {name: x for name, x in values(target.point(position)).items() if name in names}

    return Variables(
        constrain=constrain,
        keep=keep,
        axes={name: _axes(model, name, shape) for name, shape in shapes.items()},
        observed=observed,
        log_likelihood=_no_log_likelihood,
        aliases={leaf: free[leaf] for leaf, x in leaves.items() if x.shape == shapes[free[leaf]]},
    )


def _axes(model: Any, name: str, shape: tuple[int, ...]) -> tuple[Axis, ...]:
    dims = [*model.named_vars_to_dims.get(name, ()), *[None] * len(shape)]

    def axis(size: int, dim: str | None) -> Axis:
        labels = model.coords.get(dim)
        return Axis(size, dim, labels) if labels is None or len(labels) == size else Axis(size)

    return tuple(map(axis, shape, dims))


def _no_log_likelihood(_: PyTree) -> NoReturn:
    raise ValueError(
        "For a PyMC model, call prlmc_jax.pymc.to_inference_data(result, log_likelihood=True)."
    )
