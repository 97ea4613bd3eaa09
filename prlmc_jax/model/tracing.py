"""Trace a user's function as it is now, and lift the data that it reads out of the program."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, primitives
from jax.tree_util import Partial

from prlmc_jax.runtime import checks, programs

# JAX remembers the trace of a loop's body or a jitted helper, and so the globals that it read.
# Its caches are keyed on this context, which takes a new value for each of our traces.
_occasion = jax.make_user_context(default_value=0)
_occasions = itertools.count(1)

_CUSTOM_DERIVATIVES = primitives.custom_jvp_call_p, primitives.custom_vjp_call_p


def stage(fn: Callable[..., Any], *example: Any) -> Partial:
    """Return `fn` as a pytree whose leaves are the data that it reads, for `programs.call`.

    It is traced on every call. Equal traces give one program, and so share their compiled code.
    That program is only for evaluating: it has lost any custom derivative.
    """
    traced, output = _trace(fn, example)
    if checks.is_traced(traced.consts):  # The caller may yet differentiate by them.
        return _unshared(traced, output)
    jaxpr, numbers = _without_numbers(_without_rules(traced.jaxpr))
    return Partial(programs.shared(jaxpr, output), (numbers, list(traced.consts)))


def lift(fn: Callable[..., Any], *example: Any) -> Partial:
    """Like `stage`, but the program is shared with no other, and can be differentiated."""
    return _unshared(*_trace(fn, example))


def with_leading(staged: Partial, arrays: list[Any]) -> Partial:
    """Fix the first arguments of a staged function."""
    ((numbers, constants),) = staged.args
    return Partial(staged.func, (numbers, [*constants, *arrays]))


def check_integers(name: str, array: Any) -> None:
    """Raise if JAX would wrap some of these numbers around."""
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    if array.dtype.kind in "iu" and dtype != array.dtype and (array.astype(dtype) != array).any():
        raise ValueError(
            f"{name} holds integers up to {abs(array).max():,}, which do not fit in JAX's 32 bits. "
            'Convert them to floats, or call jax.config.update("jax_enable_x64", True) first.'
        )


def full_precision() -> Any:
    """A context that traces matrix products at full precision, unless the user chose another.

    In a batch, the product of a matrix and a vector becomes one of two matrices. By default an
    accelerator rounds that to 11 bits or fewer, which would make the density a staircase.
    """
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return jax.default_matmul_precision(chosen or "highest")


def _unshared(traced: Any, output: Any) -> Partial:
    return Partial(programs.Program(traced.jaxpr, output), (None, list(traced.consts)))


def _trace(fn: Callable[..., Any], example: tuple[Any, ...]) -> tuple[Any, Any]:
    example = jax.tree.map(_off_mesh, example)
    with _occasion(next(_occasions)), full_precision():
        # JAX's caches hold a trace for as long as its function lives, which a lambda does not.
        traced, output = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*example)
    if _hides_arrays(traced):
        traced = jax.make_jaxpr(functools.partial(_inlined, traced))(*jax.tree.leaves(example))
    return traced, jax.tree.structure(output)


def _off_mesh(leaf: Any) -> Any:
    """Forget where an array was placed: a trace that names a mesh cannot run inside `pmap`."""
    kind = jax.typeof(leaf)
    if kind.sharding.mesh.empty or not kind.sharding.mesh.are_all_axes_auto:
        return leaf
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _hides_arrays(traced: Any) -> bool:
    """Whether the trace calls a jitted function that keeps arrays of its own as constants."""
    return any(map(_calls_with_arrays, traced.jaxpr.eqns))


def _calls_with_arrays(equation: Any) -> bool:
    return any(body.consts or _hides_arrays(body) for body in _bodies(equation))


def _bodies(equation: Any) -> list[Any]:
    """What a `jit`, a `cond` or a `checkpoint` calls. A loop lifts its body's arrays by itself."""
    if equation.primitive is primitives.remat_p:
        return [ClosedJaxpr(equation.params["jaxpr"], ())]
    if equation.primitive is primitives.cond_p:
        return list(equation.params["branches"])
    return [equation.params["jaxpr"]] if equation.primitive is primitives.jit_p else []


def _inlined(traced: Any, *args: Any) -> list[Any]:
    """Evaluate a trace, with the body of each such function in place of its call."""
    program = traced.jaxpr
    values = dict(zip([*program.constvars, *program.invars], [*traced.consts, *args], strict=True))

    def read(variables: Any) -> list[Any]:
        return [each.val if isinstance(each, Literal) else values[each] for each in variables]

    for equation in program.eqns:
        primitive, inputs = equation.primitive, read(equation.invars)
        bodies = [functools.partial(_inlined, body) for body in _bodies(equation)]
        if not _calls_with_arrays(equation):
            outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
        elif primitive is primitives.cond_p:
            outputs = lax.switch(inputs[0], bodies, *inputs[1:])
        else:  # The barrier keeps a checkpoint's work apart from the same work outside it.
            is_apart = primitive is primitives.remat_p
            outputs = bodies[0](*(lax.optimization_barrier(inputs) if is_apart else inputs))
        outputs = outputs if primitive.multiple_results else [outputs]
        values.update(zip(equation.outvars, outputs, strict=True))
    return read(program.outvars)


def _without_rules(value: Any) -> Any:
    """A program, or an equation's parameter, with plain calls in place of custom derivatives.

    The gradient has been taken by now. What is left of a rule is a closure, which could not be
    compared with another, and which would keep the user's data alive.
    """
    if isinstance(value, tuple) and any(isinstance(item, Jaxpr | ClosedJaxpr) for item in value):
        return getattr(value, "_make", tuple)(map(_without_rules, value))
    if not isinstance(value, Jaxpr | ClosedJaxpr):
        return value
    if not isinstance(value, Jaxpr):
        return ClosedJaxpr(_without_rules(value.jaxpr), value.consts)

    def plain(equation: Any) -> Any:
        params = {name: _without_rules(param) for name, param in equation.params.items()}
        if equation.primitive in _CUSTOM_DERIVATIVES:
            call = {"call_jaxpr": params["call_jaxpr"]}
            return equation.replace(primitive=primitives.closed_call_p, params=call)
        return equation.replace(params=params)

    return value.replace(eqns=list(map(plain, value.eqns)))


def _without_numbers(jaxpr: Jaxpr) -> tuple[Jaxpr, np.ndarray]:
    """Turn a program's floating-point literals into its first inputs, for they may be data.

    An exponent stays, because the compiler makes much of knowing it.
    """
    lifted: dict[Var, float] = {}

    def variable(atom: Any) -> Any:
        is_float = hasattr(atom, "val") and jnp.issubdtype(atom.aval.dtype, jnp.floating)
        if not is_float or np.ndim(atom.val) or not np.isfinite(atom.val):
            return atom
        new = Var(atom.aval)
        lifted[new] = float(atom.val)
        return new

    def rewritten(equation: Any) -> Any:
        if equation.primitive is primitives.pow_p:
            return equation
        return equation.replace(invars=list(map(variable, equation.invars)))

    equations = list(map(rewritten, jaxpr.eqns))
    is_wide = any(new.aval.dtype == np.float64 for new in lifted)  # type: ignore[attr-defined]
    numbers = np.array(list(lifted.values()), np.float64 if is_wide else np.float32)
    inputs = [*lifted, *jaxpr.constvars, *jaxpr.invars]
    return jaxpr.replace(constvars=[], invars=inputs, eqns=equations), numbers
