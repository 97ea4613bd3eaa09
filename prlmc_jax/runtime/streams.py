"""Independent streams of random numbers from one key.

A round's stream has that round's number. The search and the starts have negative ones.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prlmc_jax.runtime import compiling
from prlmc_jax.runtime.anywhere import Array, fetch, integer

SEARCH = -1
STARTS = -2  # and downwards, one for each attempt

NOISE = np.float32
"""Normals of 32 bits reach 5.4 sd. They miss 10⁻⁷ of the law, at half the cost of 64."""

_FEWEST_UNIFORMS = 4096  # Small models all draw this many, and so share one compiled program.


def key_data(key: jax.Array) -> Array:
    """A key of any implementation as the data of a threefry key, which a file can hold."""
    if str(jax.random.key_impl(key)) == "threefry2x32":  # This way compiles nothing.
        return fetch(jax.random.key_data(key))
    return fetch(jax.random.bits(key, (2,), jnp.uint32))


def key_of(data: Array, stream: Array) -> jax.Array:
    key = jax.random.wrap_key_data(jnp.asarray(data), impl="threefry2x32")
    return jax.random.fold_in(key, jnp.asarray(stream).astype(jnp.uint32))


def uniform(data: Array, stream: Array | int, shape: tuple[int, ...]) -> Array:
    """Numbers in ±1: NumPy's, unless the key is traced."""
    count = math.prod(shape)
    found = _uniforms(max(count, _FEWEST_UNIFORMS))(data, stream + integer(0))
    return fetch(found)[:count].reshape(shape)


def normals(key: jax.Array, dtype: Any, *shapes: tuple[int, ...]) -> list[jax.Array]:
    """Standard normal arrays, cut from one flat draw, which compiles several times faster."""
    sizes = [math.prod(shape) for shape in shapes]
    pieces = jnp.split(jax.random.normal(key, (sum(sizes),), dtype), np.cumsum(sizes[:-1]))
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]


@functools.lru_cache
def _uniforms(count: int) -> Any:
    def uniforms(data: Array, stream: Array) -> jax.Array:
        return jax.random.uniform(key_of(data, stream), (count,), NOISE, -1, 1)

    return compiling.seldom_called(uniforms)
