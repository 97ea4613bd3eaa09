"""Where PyTensor would raise at some positions, a converted graph gives NaN at those positions.

JAX raises no assertion, reads the nearest element for an index out of range, and drops such a
write. `trial` checks the start, but an index that moves with the parameters may leave its range
later. So each value carries a flag for whether PyTensor could have computed it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import walk
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.shape import Shape, Shape_i

# From a node's inputs, their flags and its outputs to the flag of those. True means no check.
Flagger = Callable[[Sequence[Any], Sequence[Any], Sequence[Any]], Any]

_READS = {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"}
_WRITES = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}


def flagger(node: Any, is_inner: bool) -> Flagger:
    """In an inner graph, such as a loop's body, even a whole-number input may move."""
    op = getattr(node.op, "core_op", node.op)
    kind = type(op).__name__  # The classes, and their modules, vary by release.
    first = 1 + (kind in _WRITES)  # The indices follow the array, and what is written to it.
    if kind == "IfElse":  # PyTensor computes only the branch that it takes.
        return _of_branch
    if isinstance(op, HasInnerGraph):
        return lambda _, flags, outputs: _all([*flags, *map(_is_unmarked, outputs)])
    if isinstance(op, CheckAndRaise) and may_move(node.inputs[1:], is_inner):
        return lambda inputs, flags, _: _all([*flags, *map(jnp.all, inputs[1:])])
    if kind in _READS | _WRITES and may_move(node.inputs[first:], is_inner):
        in_range: Callable[..., Any] = functools.partial(_in_range, op, first)
        if isinstance(node.op, Blockwise):
            in_range = jnp.vectorize(in_range, signature=node.op.signature.split("->")[0] + "->()")
        return lambda inputs, flags, _: _all([*flags, in_range(*inputs).all()])
    return lambda _, flags, __: _all(flags)


def marked(value: Any, flag: Any) -> Any:
    """NaN unless the flag is set. A whole number has no NaN, so it gets its type's lowest value."""
    mark = None if flag is True else _mark(value)
    return value if mark is None else jnp.where(flag, value, mark)


def may_move(variables: Sequence[Any], is_inner: bool) -> bool:
    """Whether a floating-point input, as every parameter is, sets more than a shape in them."""

    def sources(variable: Any) -> list[Any]:
        node = variable.owner
        return [] if node is None or isinstance(node.op, Shape | Shape_i) else list(node.inputs)

    roots = (each for each in walk(variables, sources) if each.owner is None)
    return any((is_inner or is_real(each)) and not isinstance(each, Constant) for each in roots)


def is_real(variable: Any) -> bool:
    return str(getattr(variable.type, "dtype", "")).startswith("float")


def _in_range(op: Any, first: int, *inputs: Any) -> Any:
    indices = subtensor.indices_from_subtensor(inputs[first:], getattr(op, "idx_list", None))
    inside = jnp.ones(jnp.shape(inputs[0]), bool)
    return inside.at[tuple(indices)].get(mode="fill", fill_value=False).all()


def _of_branch(inputs: Sequence[Any], flags: Sequence[Any], outputs: Sequence[Any]) -> Any:
    if _all(flags) is True:
        return True
    first, second = _all(flags[1 : 1 + len(outputs)]), _all(flags[1 + len(outputs) :])
    return flags[0] & jnp.where(inputs[0], first, second)


def _mark(value: Any) -> Any:
    dtype = jnp.result_type(value)
    if dtype.kind == "i" and dtype.itemsize >= 4:
        return dtype.type(np.iinfo(dtype).min)
    return dtype.type(np.nan) if dtype.kind == "f" else None


def _is_unmarked(value: Any) -> Any:
    """A NaN needs no flag, for it spreads by itself."""
    mark = _mark(value)
    return True if mark is None or np.isnan(mark) else jnp.all(value != mark)


def _all(flags: Sequence[Any]) -> Any:
    """True itself if they all are, so that a graph with nothing to check gains no operation."""
    distinct = list({id(flag): flag for flag in flags if flag is not True}.values())
    return functools.reduce(jnp.logical_and, distinct) if distinct else True
