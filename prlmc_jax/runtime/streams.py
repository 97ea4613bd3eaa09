"""Random numbers from a key of JAX's."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prlmc_jax.runtime import callbacks
from prlmc_jax.runtime.arrays import Array, fetch
from prlmc_jax.runtime.checks import is_traced


def key_data(key: jax.Array) -> Any:
    """A key of any implementation as two numbers, which seed NumPy and which a file can hold."""
    if str(jax.random.key_impl(key)) == "threefry2x32":  # This way compiles nothing.
        return fetch(jax.random.key_data(key))
    return fetch(jax.random.bits(key, (2,), jnp.uint32))


def uniform(data: Array, stream: int, like: Array) -> Any:
    """Numbers in ±1 from a key's `data`, which are the same whether or not that is traced."""

    def drawn(stream: Any, data: Array) -> Array:
        rng = np.random.default_rng([*data.tolist(), int(stream)])
        return rng.uniform(-1, 1, like.shape).astype(like.dtype)

    if is_traced(data):
        return callbacks.call(drawn, like, jnp.int32(stream), data)
    return drawn(stream, data)


def normals(key: jax.Array, dtype: Any, *shapes: tuple[int, ...]) -> list[Any]:
    """Standard normal arrays, cut from one flat draw, which compiles several times faster."""
    sizes = [math.prod(shape) for shape in shapes]
    pieces = jnp.split(jax.random.normal(key, (sum(sizes),), dtype), np.cumsum(sizes[:-1]))
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]
