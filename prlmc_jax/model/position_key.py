"""Random numbers for variables that are summed out, and drawn afterwards at each position."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from prlmc_jax.model.layout import PyTree


def position_key(position: PyTree) -> jax.Array:
    """A key that is a hash of the position's bits.

    Positions that differ at all get independent numbers. What a run stores is then a function of
    its position alone, so the seed fixes it, and a resumed run needs no second stream.
    """
    leaves = jax.tree.leaves(position)
    words = jnp.concatenate([lax.bitcast_convert_type(x, jnp.uint32).ravel() for x in leaves])
    odd = np.random.default_rng(0).integers(2**32, size=(2, words.size), dtype=np.uint32) | 1
    return jax.random.wrap_key_data((odd * words[None]).sum(1, jnp.uint32), impl="threefry2x32")
