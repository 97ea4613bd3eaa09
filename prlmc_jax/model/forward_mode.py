"""Gradients by forward mode, for a function that JAX cannot differentiate in reverse."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from prlmc_jax.model.layout import PyTree


def in_forward_mode(fn: Callable[[PyTree], jax.Array]) -> Callable[[PyTree], jax.Array]:
    """The same scalar function, on which `jax.grad` takes one forward pass for each input."""

    def along(points: tuple[PyTree], directions: tuple[PyTree]) -> tuple[jax.Array, Any]:
        gradient, value = jax.jacfwd(lambda point: (fn(point),) * 2, has_aux=True)(*points)
        slopes = jax.tree.map(lambda slope, step: jnp.sum(slope * step), gradient, *directions)
        return value, sum(jax.tree.leaves(slopes))

    wrapped = jax.custom_jvp(fn)
    wrapped.defjvp(along)
    return wrapped
