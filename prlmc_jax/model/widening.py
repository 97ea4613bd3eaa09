"""Evaluate a traced program of 32 bits in 64, from within a program of 32.

To trace the user's function again would not do: it may cast, and JAX would remember the wide types
of the NumPy arrays that it reads, in the user's own later traces. So the trace is rewritten. It is
then exported, which seals its types against a caller who has 64 bits switched off. Numbers cross
that border as the sum of two of 32 bits.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jax.tree_util import Partial

from prlmc_jax.model.batching import Batching
from prlmc_jax.runtime import programs
from prlmc_jax.runtime.arrays import Array

_WIDER: dict[Any, Any] = {
    np.dtype(np.float32): np.dtype(np.float64),
    np.dtype(np.complex64): np.dtype(np.complex128),
}
_NO_MESH = jax.sharding.AbstractMesh((), ())


def is_possible(potential: Partial, like: Array, device: Any) -> bool:
    """Not on a TPU, nor for a program that depends on its types, as one with a callback does."""
    if like.dtype != np.float32 or device.platform == "tpu" or programs.callbacks(potential):
        return False
    point = jax.ShapeDtypeStruct(like.shape[-1:], like.dtype)
    try:
        jax.eval_shape(widened(potential), point, point)
    except Exception:  # JAX has no one error for a clash of types.
        return False
    return True


def evaluated(potential: Partial, batching: Batching, high: jax.Array, low: jax.Array) -> Any:
    """The values and the gradients of a round, each as a pair that is `split`."""
    count, size = high.shape
    # Half as many gradients at once need the same memory.
    halved = dataclasses.replace(batching, batch_size=max((batching.batch_size or count) // 2, 1))

    def packed(wide: Partial, both: jax.Array) -> Any:
        (value, small_value), gradient = wide(both[:size], both[size:])
        return value, jnp.hstack([small_value, *gradient])

    values, rest = halved.evaluate(Partial(packed, widened(potential)), jnp.hstack([high, low]))
    return (values, rest[:, 0]), tuple(jnp.split(rest[:, 1:], 2, axis=1))


def widened(potential: Partial) -> Partial:
    """The function from a `split` position to its `split` value and gradient."""
    program = programs.program_of(potential)
    wide = programs.Program(_widened(program.jaxpr), program.output)

    def evaluate(constants: Any, high: jax.Array, low: jax.Array) -> Any:
        return tuple(map(split, wide(constants, high.astype(np.float64) + low.astype(np.float64))))

    return Partial(_in_64_bits(evaluate), *potential.args)


def split(wide: Any) -> tuple[Any, Any]:
    high = wide.astype(np.float32)
    if isinstance(high, jax.Array):  # A compiler may otherwise skip the rounding.
        high = jax.lax.optimization_barrier(high)
    return high, (wide - high.astype(np.float64)).astype(np.float32)


def joined(pairs: Any) -> list[Array]:
    return [np.where(np.isfinite(high), high + low.astype(np.float64), high) for high, low in pairs]


def _in_64_bits(fn: Callable[..., Any]) -> Callable[..., Any]:
    @jax.custom_batching.custom_vmap
    def call(*args: Any) -> Any:
        shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), args)
        with jax.enable_x64(True), jax.sharding.use_abstract_mesh(_NO_MESH):
            exported = jax.export.export(jax.jit(fn))(*shapes)
        return exported.call(*args)

    @call.def_vmap
    def batched(_: int, are_batched: list[Any], *args: Any) -> Any:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(are_batched))
        found = _in_64_bits(jax.vmap(fn, axes))(*args)
        return found, jax.tree.map(lambda _: True, found)

    return call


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
