"""Independent streams of random numbers from one key, with as little compiling as can be.

A round's stream has that round's number. The search and the starts have negative ones.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from prlmc_jax.model.anywhere import Array, fetch, namespace

SEARCH = -1
STARTS = -2  # and downwards, one for each attempt


def key_data(key: jax.Array) -> Array:
    """A key of any implementation as the data of a threefry key."""
    if _is_threefry(key):  # This way compiles nothing.
        return fetch(jax.random.key_data(key))
    return fetch(jax.random.bits(key, (2,), jnp.uint32))


def key_of(data: Array, stream: Array) -> jax.Array:
    """Threefry's streams are independent even for related keys, and `fold_in` compiles slowly."""
    return jnp.asarray(jax.random.wrap_key_data(_shifted(data, stream), impl="threefry2x32"))


def uniform(data: Array, stream: Array, shape: tuple[int, ...]) -> Array:
    """Numbers in ±1, by the finaliser of MurmurHash3.

    Starts need no better, and JAX's generator takes longer to compile than the whole search to run.
    """
    words = _shifted(data, stream)
    bits = namespace(words).arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    for word in words[0], words[1]:
        bits = bits + word
        for shift, factor in (16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1):
            bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    return (bits.astype(np.float32) + 0.5) / np.float32(2**31) - 1


def normals(key: jax.Array, dtype: Any, *shapes: tuple[int, ...]) -> list[jax.Array]:
    """Standard normal arrays, cut from one flat draw, which compiles several times faster."""
    sizes = [math.prod(shape) for shape in shapes]
    if _is_threefry(key) and np.dtype(dtype) == np.float32 and sum(sizes) < 2**32:
        flat = _as_normals(_threefry(jax.random.key_data(key), sum(sizes)))
    else:
        flat = jax.random.normal(key, (sum(sizes),), dtype)
    pieces = jnp.split(flat, np.cumsum(sizes[:-1]))
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]


def _threefry(data: jax.Array, count: int) -> jax.Array:
    """The words of `jax.random.bits`, by Threefry-2x32 (Salmon, Moraes, Dror and Shaw, 2011).

    On a processor JAX keeps its 20 rounds as a loop over memory, which takes half of our own
    round's time. Written out, they stay in registers and take a third as long.
    """
    keys = data[0], data[1], data[0] ^ data[1] ^ np.uint32(0x1BD11BDA)
    a, b = keys[0], keys[1] + jnp.arange(count, dtype=jnp.uint32)
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            a = a + b
            b = a ^ ((b << turn) | (b >> (32 - turn)))
        a, b = a + keys[group % 3], b + keys[(group + 1) % 3] + np.uint32(group)
    return a ^ b


def _as_normals(words: jax.Array) -> jax.Array:
    """The quantiles of each word's top 23 bits, which are spread evenly over (-1, 1)."""
    even = (words >> 9).astype(jnp.float32) * np.float32(2**-22) - np.float32(1 - 2**-24)
    return np.float32(math.sqrt(2)) * lax.erf_inv(even)


def _is_threefry(key: jax.Array) -> bool:
    return str(jax.random.key_impl(key)) == "threefry2x32"


def _shifted(data: Array, stream: Array) -> Array:
    count = namespace(stream).asarray(stream + 1).astype(np.uint32)
    return data + count * np.array([0x9E3779B9, 0], np.uint32)
