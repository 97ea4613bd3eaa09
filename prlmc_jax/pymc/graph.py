"""Expressions of a PyMC model as JAX functions of its unconstrained variables.

`pymc.sampling.jax` is not used. It writes `pm.Data` into the program, drops the checks on
parameters that `pm.sample` keeps, and changes `XLA_FLAGS` when it is imported.
"""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import SharedVariable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from prlmc_jax.pymc import trial
from prlmc_jax.pymc.operations import Converter

Arrays: TypeAlias = dict[str, jax.Array]
Function: TypeAlias = Callable[[Mapping[str, Any]], Arrays]

# What JAX and PyTensor raise when a shape or a mask depends on a value that is traced.
_NOT_TRACEABLE = (NotImplementedError, TypeError, IndexError)


def logdensity(model: Any, example: Mapping[str, Any]) -> Callable[[Mapping[str, Any]], jax.Array]:
    """The log density of a position like `example`, with the Jacobians of the transforms."""
    logp = total(model)
    trial.check(model, {"logp": logp}, example, lambda: terms(model))
    outputs = {"logp": rewrite_pregrad(logp)}  # as in pm.sample, which it makes more stable
    try:
        function = _function(model, outputs, example, is_density=True)
    except _NOT_TRACEABLE as error:
        raise _refusal(model, terms(model), example, "use pm.sample", True) or error from error
    except ValueError as error:
        if "Reverse-mode differentiation does not work" not in str(error):
            raise
        # The model has a while_loop in JAX, so the sampler will use forward mode. There a switch
        # drops the derivative of its unused branch by itself.
        function = _function(model, outputs, example, is_density=False)
    return lambda position: function(position)["logp"]


def total(model: Any) -> Any:
    # pm.sample_posterior_predictive can leave a variable listed twice, which model.logp() trips on.
    return model.logp(list(dict.fromkeys(model.basic_RVs + model.potentials)))


def terms(model: Any) -> dict[str, Any]:
    """Each variable's part of the log density."""
    return {term.name: model.logp(term) for term in model.basic_RVs + model.potentials}


def values(model: Any, outputs: Mapping[str, Any], example: Mapping[str, Any]) -> Function:
    """The values of named expressions in the model's value variables."""
    trial.check(model, outputs, example)
    try:
        return _function(model, outputs, example, is_density=False)
    except _NOT_TRACEABLE as error:
        refusal = _refusal(model, outputs, example, "leave it out of var_names", False)
        raise refusal or error from error


def _refusal(
    model: Any, parts: Mapping[str, Any], example: Mapping[str, Any], remedy: str, is_density: bool
) -> Exception | None:
    """An error that names the first part that JAX cannot run."""
    for name, part in parts.items():
        try:
            _function(model, {name: part}, example, is_density)
        except _NOT_TRACEABLE as error:
            cause = str(error).strip().partition("\n")[0].rstrip(".")
            return NotImplementedError(
                f"JAX cannot compute {name!r}. {cause}. Write it with other PyTensor operations, "
                f"or in JAX under pytensor.wrap_jax, or {remedy}."
            )
    return None


def _function(
    model: Any, outputs: Mapping[str, Any], example: Mapping[str, Any], is_density: bool
) -> Function:
    """Data are inputs, so that the program does not depend on their values, where that can be.

    If `is_density`, the one output is a scalar that will be differentiated in reverse mode.
    """
    shared = [each for each in graph_inputs(outputs.values()) if isinstance(each, SharedVariable)]
    if any(isinstance(each.type, RandomType) for each in shared):
        raise NotImplementedError("It draws random numbers, as pm.Minibatch or a bare .dist() does")
    lengths = set(model.dim_lengths.values())
    data = [each for each in shared if each not in lengths and isinstance(each.type, pt.TensorType)]
    if data:
        try:
            return _converted(model, outputs, example, shared, data, is_density)
        except _NOT_TRACEABLE:
            pass  # Some of the data set a shape or a mask.
    return _converted(model, outputs, example, shared, [], is_density)


def _converted(
    model: Any,
    outputs: Mapping[str, Any],
    example: Mapping[str, Any],
    shared: list[Any],
    data: list[Any],
    is_density: bool,
) -> Function:
    """Convert with the `shared` variables at their present values, as constants unless `data`."""
    arrays = [each.get_value() for each in data]
    inputs = [each.type() for each in data]
    replacements = {
        each: pt.specify_shape(stand_in, array.shape)
        for each, stand_in, array in zip(data, inputs, arrays, strict=True)
    }
    for each in shared:
        if each not in replacements:
            replacements[each] = each.type.make_constant(each.get_value())
    replaced = clone_replace(list(outputs.values()), replace=replacements)
    graph = FunctionGraph([*model.value_vars, *inputs], replaced, clone=True)
    converter = Converter(model.check_bounds, absorbs_zeros=is_density)
    converted = converter.graph(converter.rewritten(graph))
    names = [variable.name for variable in model.value_vars]

    def function(position: Mapping[str, Any]) -> Arrays:
        # JAX would write a scalar into the program, so each array goes in as a vector.
        given = (jnp.asarray(np.ravel(array)).reshape(array.shape) for array in arrays)
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            results = converted(*(position[name] for name in names), *given)
        results = results if len(outputs) > 1 else [results]
        return dict(zip(outputs, map(jnp.asarray, results), strict=True))

    gradient = jax.grad(lambda position: sum(function(position).values()))
    jax.eval_shape(gradient if is_density else function, example)
    return function
