"""Call Python from a traced program, and keep a batch from paying for branches that it skips."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.experimental.buffer_callback import buffer_callback


def call(fn: Callable[..., Any], like: Any, first: jax.Array, *rest: Any) -> Any:
    """`fn` of NumPy's arrays, once for each run of a batch. It must use no JAX.

    `first` is a scalar, and the result has the shapes and types of `like`.
    """
    examples, structure = jax.tree.flatten(like)
    kinds = [
        jax.ShapeDtypeStruct(x.shape, jax.dtypes.canonicalize_dtype(x.dtype)) for x in examples
    ]
    inputs, arguments = jax.tree.flatten((first, *rest))

    def fill(outputs: list[np.ndarray], inputs: list[np.ndarray]) -> None:
        for run in np.ndindex(inputs[0].shape):
            found = fn(*jax.tree.unflatten(arguments, [each[run].copy() for each in inputs]))
            for output, value in zip(outputs, jax.tree.leaves(found), strict=True):
                output[run] = value

    way = _in_place if jax.default_backend() == "cpu" else _by_copies
    return jax.tree.unflatten(structure, way(fill, kinds, inputs))


def if_any(flag: jax.Array, fn: Callable[..., Any], *args: Any) -> Any:
    """`fn(*args)` if any run of the batch has the flag, and otherwise zeros."""
    fn = jax.jit(fn)  # It is then traced only once.
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(fn, *args))
    return jax.lax.cond(_in_any_run(flag), fn, lambda *_: zeros, *args)


def _in_place(fill: Any, kinds: list[Any], inputs: list[Any]) -> Any:
    """Ten times quicker than a `pure_callback`, which on one core can also wait for ever."""

    def callback(_: Any, outputs: list[Any], *buffers: Any) -> None:
        fill([*map(np.asarray, outputs)], [*map(np.asarray, buffers)])

    return buffer_callback(callback, kinds, vmap_method="broadcast_all")(*inputs)


def _by_copies(fill: Any, kinds: list[Any], inputs: list[Any]) -> Any:
    """The callback's thread may not have 64 bits enabled, so such numbers travel as pairs."""
    types = [each.dtype for each in inputs]

    def callback(*packed: Any) -> list[np.ndarray]:
        given = [np.asarray(x).view(dtype)[..., 0] for x, dtype in zip(packed, types, strict=True)]
        outputs = [np.empty(given[0].shape + each.shape, each.dtype) for each in kinds]
        fill(outputs, given)
        return [*map(_packed, outputs)]

    like = jax.eval_shape(functools.partial(jax.tree.map, _packed), kinds)
    found = jax.pure_callback(callback, like, *map(_packed, inputs), vmap_method="broadcast_all")
    return [x.view(each.dtype)[..., 0] for x, each in zip(found, kinds, strict=True)]


def _packed(array: Any) -> Any:
    return array[..., None].view(np.uint32) if array.dtype.itemsize >= 8 else array[..., None]


@custom_vmap
def _in_any_run(flag: jax.Array) -> jax.Array:
    return flag


@_in_any_run.def_vmap
def _along_batch(_: int, is_batched: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return _in_any_run(flags.any()), False
