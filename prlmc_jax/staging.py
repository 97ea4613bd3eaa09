"""Trace a user's function once, and lift the arrays that it closes over out of the program."""

import functools
import inspect
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal
from jax.extend.core.primitives import jit_p
from jax.tree_util import Partial

from prlmc_jax import checks

_CACHE_SIZE = 16
_cache: OrderedDict[Hashable, tuple[list[Any], Partial]] = OrderedDict()
_lock = threading.Lock()


def stage(
    fn: Callable[..., Any],
    *example: Any,
    identity: tuple[Any, ...],
    place: Callable[[Partial], Partial] | None = None,
) -> Partial:
    """Return `fn` as a pytree whose leaves are the arrays that it closes over.

    Passed to a jitted function, those arrays are arguments rather than constants. Calls with
    equal `identity` and equal shapes in `example` share one trace, and so one compilation.
    `identity[0]` is the user's function: rebinding an array that it reads starts a new trace.
    `place` moves the arrays, once for each trace.
    """
    leaves, structure = jax.tree.flatten(example)
    types = tuple(map(jax.typeof, leaves))
    context = jax.config.read("jax_enable_x64"), jax.sharding.get_abstract_mesh()
    key = (identity, structure, types, context, place)
    try:
        hash(key)
    except TypeError:
        return lift(fn, *example)

    with _lock:
        was_read, staged = _cache.pop(key, ([], None))
    if staged is None or list(map(id, was_read)) != list(map(id, _data_read_by(identity[0]))):
        staged = lift(fn, *example)
        staged = staged if place is None else place(staged)
    if not checks.is_traced(staged):
        with _lock:
            _cache[key] = (list(_data_read_by(identity[0])), staged)
            if len(_cache) > _CACHE_SIZE:
                _cache.popitem(last=False)
    return staged


def lift(fn: Callable[..., Any], *example: Any) -> Partial:
    """Like `stage`, but trace anew."""
    example = jax.tree.map(_off_mesh, example)
    # The lambda is new each time, so JAX's own cache cannot answer with a stale trace.
    traced, output = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*example)
    if _hides_arrays(traced):
        traced = jax.make_jaxpr(functools.partial(_inlined, traced))(*jax.tree.leaves(example))
    program, structure = traced.jaxpr, jax.tree.structure(output)

    def call(constants: list[Any], *args: Any) -> Any:
        outputs = jax.core.eval_jaxpr(program, constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(structure, outputs)

    return Partial(call, list(traced.consts))


def _off_mesh(leaf: Any) -> Any:
    """Forget where an array was placed: a trace that names a mesh cannot run inside `pmap`."""
    kind = jax.typeof(leaf)
    if kind.sharding.mesh.empty or not kind.sharding.mesh.are_all_axes_auto:
        return leaf
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _hides_arrays(traced: Any) -> bool:
    """Whether the trace calls a jitted function that keeps arrays of its own as constants."""
    return any(map(_is_jit_with_arrays, traced.jaxpr.eqns))


def _is_jit_with_arrays(equation: Any) -> bool:
    if equation.primitive is not jit_p:
        return False
    return bool(equation.params["jaxpr"].consts) or _hides_arrays(equation.params["jaxpr"])


def _inlined(traced: Any, *args: Any) -> list[Any]:
    """Evaluate a trace, with the body of each such function in place of its call."""
    program = traced.jaxpr
    values = dict(zip([*program.constvars, *program.invars], [*traced.consts, *args], strict=True))

    def read(variables: Any) -> list[Any]:
        return [each.val if isinstance(each, Literal) else values[each] for each in variables]

    for equation in program.eqns:
        primitive, inputs = equation.primitive, read(equation.invars)
        if _is_jit_with_arrays(equation):
            outputs = _inlined(equation.params["jaxpr"], *inputs)
        else:
            outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
        outputs = outputs if primitive.multiple_results else [outputs]
        values.update(zip(equation.outvars, outputs, strict=True))
    return read(program.outvars)


def _data_read_by(value: Any, depth: int = 3) -> Iterator[Any]:
    """The arrays, floats and functions that a function reaches through globals and closures."""
    if isinstance(value, np.ndarray | jax.Array | float):
        yield value
    elif depth > 0:
        for part in jax.tree.leaves(_parts(value), is_leaf=lambda node: isinstance(node, dict)):
            if inspect.isfunction(part):
                yield part
            yield from _data_read_by(part, depth - 1)


def _parts(value: Any) -> list[Any]:
    if value is _cache:  # A kernel's `step` reaches it, and each entry would then list all others.
        return []
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if inspect.ismethod(value):
        return [value.__func__, getattr(value.__self__, "__dict__", None)]
    if inspect.isfunction(value):
        try:
            variables = inspect.getclosurevars(value)
        except ValueError:  # A variable of the closure is not assigned yet.
            return []
        return [*variables.nonlocals.values(), *variables.globals.values()]
    return []
