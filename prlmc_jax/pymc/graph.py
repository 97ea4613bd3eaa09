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
from pymc.distributions import multivariate
from pytensor.compile import SharedVariable, get_mode
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import node_rewriter, out2in
from pytensor.graph.traversal import graph_inputs
from pytensor.link.jax.dispatch import jax_funcify
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import Erfcx
from pytensor.tensor.random.type import RandomType

Arrays: TypeAlias = dict[str, jax.Array]
Function: TypeAlias = Callable[[Mapping[str, Any]], Arrays]

# What JAX and PyTensor raise when a shape or a mask depends on a value that is traced.
_NOT_TRACEABLE = (NotImplementedError, TypeError, IndexError)


def logdensity(model: Any, example: Mapping[str, Any]) -> Callable[[Mapping[str, Any]], jax.Array]:
    """The log density of a position like `example`, with the Jacobians of the transforms."""
    # pm.sample_posterior_predictive can leave a variable listed twice, which model.logp() trips on.
    total = model.logp(list(dict.fromkeys(model.basic_RVs + model.potentials)))
    try:
        function = _function(model, {"logp": total}, example)
    except _NOT_TRACEABLE as error:
        raise _refusal(model, terms(model), example, "use pm.sample") or error from error
    return lambda position: function(position)["logp"]


def terms(model: Any) -> dict[str, Any]:
    """Each variable's part of the log density."""
    return {term.name: model.logp(term) for term in model.basic_RVs + model.potentials}


def values(model: Any, outputs: Mapping[str, Any], example: Mapping[str, Any]) -> Function:
    """The values of named expressions in the model's value variables."""
    try:
        return _function(model, outputs, example)
    except _NOT_TRACEABLE as error:
        raise _refusal(model, outputs, example, "leave it out of var_names") or error from error


def _refusal(
    model: Any, parts: Mapping[str, Any], example: Mapping[str, Any], remedy: str
) -> Exception | None:
    """An error that names the first part that JAX cannot run."""
    for name, part in parts.items():
        try:
            _function(model, {name: part}, example)
        except _NOT_TRACEABLE as error:
            cause = str(error).strip().partition("\n")[0].rstrip(".")
            return NotImplementedError(
                f"JAX cannot compute {name!r}. {cause}. Write it with other PyTensor operations, "
                f"or in JAX under pytensor.wrap_jax, or {remedy}."
            )
    return None


def _function(model: Any, outputs: Mapping[str, Any], example: Mapping[str, Any]) -> Function:
    """Data are inputs, so that the program does not depend on their values, where that can be."""
    shared = [each for each in graph_inputs(outputs.values()) if isinstance(each, SharedVariable)]
    if any(isinstance(each.type, RandomType) for each in shared):
        raise NotImplementedError("It draws random numbers, as pm.Minibatch or a bare .dist() does")
    lengths = set(model.dim_lengths.values())
    data = [each for each in shared if each not in lengths and isinstance(each.type, pt.TensorType)]
    if data:
        try:
            return _converted(model, outputs, example, shared, data)
        except _NOT_TRACEABLE:
            pass  # Some of the data set a shape or a mask.
    return _converted(model, outputs, example, shared, [])


def _converted(
    model: Any,
    outputs: Mapping[str, Any],
    example: Mapping[str, Any],
    shared: list[Any],
    data: list[Any],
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
    converted = jax_funcify(_rewritten(graph, model.check_bounds))
    names = [variable.name for variable in model.value_vars]

    def function(position: Mapping[str, Any]) -> Arrays:
        # JAX would write a scalar into the program, so each array goes in as a vector.
        given = (jnp.asarray(np.ravel(array)).reshape(array.shape) for array in arrays)
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            results = converted(*(position[name] for name in names), *given)
        return dict(zip(outputs, map(jnp.asarray, results), strict=True))

    jax.eval_shape(function, example)
    return function


def _rewritten(graph: Any, check_bounds: bool) -> Any:
    """As in `pm.sample`, a parameter outside its domain gives a log density of minus infinity."""
    check = (
        "local_check_parameter_to_ninf_switch" if check_bounds else "local_remove_check_parameter"
    )
    get_mode("JAX").including(check).excluding("fusion").optimizer.rewrite(graph)
    out2in(node_rewriter([CheckAndRaise])(_without_assertion)).rewrite(graph)
    return graph


def _without_assertion(_: Any, node: Any) -> list[Any] | None:
    """JAX cannot raise. An assertion that is known to fail stays, and raises on conversion."""
    value, *conditions = node.inputs
    fails = any(not np.all(getattr(condition, "data", True)) for condition in conditions)
    return None if fails else [value]


def _is_positive_definite(matrix: jax.Array) -> jax.Array:
    return jnp.isfinite(jnp.linalg.cholesky(matrix)).all(axis=(-2, -1))


# What PyMC 5 lacks for LKJCorr, and for the tails of a censored or truncated normal.
if hasattr(jax.scipy.special, "erfcx"):
    jax_funcify.register(Erfcx, lambda *_, **__: jax.scipy.special.erfcx)
if hasattr(multivariate, "PosDefMatrix"):
    jax_funcify.register(multivariate.PosDefMatrix, lambda *_, **__: _is_positive_definite)
