"""Evaluate a model's expressions once in PyTensor, to raise the errors that JAX would not.

JAX reads the nearest element where an index is out of range, and cannot raise an assertion. Both
depend on the data and seldom on the position, so one evaluation finds them.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pytensor
from pymc.logprob.utils import CheckParameterValue, ParameterValueError
from pytensor.compile import get_mode
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import subtensor


def check(
    model: Any,
    outputs: Mapping[str, Any],
    point: Mapping[str, Any],
    parts: Callable[[], Mapping[str, Any]] | None = None,
) -> None:
    """Raise what PyMC would raise for `outputs` at `point`.

    The error names the output that fails, or the one of their `parts`, which are built only then.
    """
    if _failure(model, list(outputs.values()), point) is None:
        return
    for name, part in (parts() if parts else outputs).items():
        error = _failure(model, [part], point)
        if isinstance(error, AssertionError):
            # In a log density PyMC may have made a slice of evenly spaced indices, so that only its
            # length is wrong. The variable as it was written still has the indices.
            written = _failure(model, [model[name]], {})
            error = written if isinstance(written, IndexError) else error
        # An operation may exist only in JAX, and a bad start is drawn again.
        if isinstance(error, NotImplementedError | np.linalg.LinAlgError | ParameterValueError):
            continue
        if isinstance(error, IndexError):
            raise IndexError(_out_of_range(name, error, _indices(model, part, point))) from error
        if error is not None:
            error.add_note(f"PyMC cannot compute {name!r}. Check the data that it reads.")
            raise error


def _failure(model: Any, outputs: list[Any], point: Mapping[str, Any]) -> Exception | None:
    """NumPy does the work, since compiling would take far longer than one evaluation."""
    if not (outputs := list(filter(_can_fail, outputs))):
        return None
    inputs = [variable for variable in model.value_vars if variable.name in point]
    mode = get_mode("FAST_COMPILE").including("local_remove_check_parameter")
    mode = mode.excluding("local_adv_idx_to_slice")  # A slice would stop quietly at the end.
    # An index into a constant fails while it is folded too, which would log a long traceback.
    flags = pytensor.config.change_flags(mode="FAST_COMPILE", on_opt_error="ignore")
    try:
        with flags, np.errstate(all="ignore"):
            function = pytensor.function(
                inputs, outputs, mode=mode, on_unused_input="ignore", allow_input_downcast=True
            )
            function(*(point[variable.name] for variable in inputs))
    except Exception as error:  # An assertion may have any type.
        return error
    return None


def _can_fail(expression: Any) -> bool:
    """Whether it has anything that PyTensor checks and JAX does not."""
    ops = (getattr(node.op, "core_op", node.op) for node in toposort([expression]))
    return any(
        _is_indexing(op) or isinstance(op, CheckAndRaise | HasInnerGraph)
        for op in ops
        if not isinstance(op, CheckParameterValue)
    )


def _is_indexing(op: Any) -> bool:
    return bool(type(op).__module__ == subtensor.__name__)


def _indices(model: Any, expression: Any, point: Mapping[str, Any]) -> list[str]:
    """The names of the `pm.Data` from which the first failing index in `expression` is made."""
    for node in toposort([expression]):
        if _is_indexing(node.op) and isinstance(_failure(model, node.outputs, point), IndexError):
            read = set(ancestors(node.inputs[1:]))
            return [each.name for each in model.data_vars if each in read]
    return []


def _out_of_range(name: str, error: IndexError, data: list[str]) -> str:
    cause = str(error).strip().partition("\n")[0].rstrip(".")
    where = f"the values of {data}" if data else "its indices"
    return (
        f"An index in {name!r} is out of range: {cause}. Check {where}: they count from 0, as the "
        "codes of pandas.factorize do."
    )
