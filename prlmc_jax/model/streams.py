"""Independent streams of random numbers from one key, with as little compiling as can be.

A round's stream has that round's number. The search and the starts have negative ones.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from prlmc_jax.model.anywhere import Array, fetch, namespace

SEARCH = -1
STARTS = -2  # and downwards, one for each attempt


def key_data(key: jax.Array) -> Array:
    """A key of any implementation as the data of a threefry key."""
    if str(jax.random.key_impl(key)) == "threefry2x32":  # This way compiles nothing.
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


def _shifted(data: Array, stream: Array) -> Array:
    count = namespace(stream).asarray(stream + 1).astype(np.uint32)
    return data + count * np.array([0x9E3779B9, 0], np.uint32)
