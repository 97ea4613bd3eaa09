"""Rewrite a traced program of 32 bits to compute in 64.

To trace the user's function again would not do: it may cast, and JAX would remember the wide types
of the NumPy arrays that it reads, in the user's own later traces.
"""

import functools
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jax.tree_util import Partial

from prlmc_jax.runtime import programs

_WIDER: dict[Any, Any] = {
    np.dtype(np.float32): np.dtype(np.float64),
    np.dtype(np.complex64): np.dtype(np.complex128),
}


def widened(staged: Partial) -> Partial:
    """The staged function, on the same data. It must be called with 64 bits enabled.

    A program that depends on its types, as one with a callback does, then fails to compile.
    """
    assert isinstance(staged.func, programs.Program)
    return Partial(programs.shared(_widened(staged.func.jaxpr), staged.func.output), *staged.args)


def _widened(value: Any) -> Any:
    """A program, or a parameter of one of its equations."""
    if isinstance(value, np.dtype):
        return _WIDER.get(value, value)
    if isinstance(value, tuple) and any(isinstance(item, Jaxpr | ClosedJaxpr) for item in value):
        return getattr(value, "_make", tuple)(map(_widened, value))
    if hasattr(value, "consts") and isinstance(value, ClosedJaxpr):
        consts = [_array(each) for each in value.consts]
        return ClosedJaxpr(_program(value.jaxpr), consts)
    return _program(value) if isinstance(value, Jaxpr) else value


def _program(jaxpr: Any) -> Any:
    variable = functools.cache(lambda old: Var(_type(old.aval)))

    def atoms(olds: Any) -> list[Any]:
        return [
            Literal(_array(old.val), _type(old.aval)) if isinstance(old, Literal) else variable(old)
            for old in olds
        ]

    equations = [
        equation.replace(
            invars=atoms(equation.invars),
            outvars=atoms(equation.outvars),
            params={name: _widened(param) for name, param in equation.params.items()},
        )
        for equation in jaxpr.eqns
    ]
    ends = {name: atoms(getattr(jaxpr, name)) for name in ("constvars", "invars", "outvars")}
    return jaxpr.replace(eqns=equations, **ends)


def _type(aval: Any) -> Any:
    return aval.update(dtype=_WIDER[aval.dtype]) if getattr(aval, "dtype", 0) in _WIDER else aval


def _array(value: Any) -> Any:
    dtype = getattr(value, "dtype", np.dtype(np.float32) if isinstance(value, float) else None)
    return np.array(jax.device_get(value), _WIDER[dtype]) if dtype in _WIDER else value
