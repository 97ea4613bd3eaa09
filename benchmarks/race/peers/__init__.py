"""Other packages' samplers, each reduced to a warm-up and a step.

The data are arguments of every compiled function, so a further seed compiles nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

Args = tuple[jax.Array, ...]
GROWTH = 0.02
"""A peer's ESS is checked whenever its draws have grown by this share, which bounds overshoot."""


class Peer(NamedTuple):
    """A sampler of several chains.

    Attributes:
        warm_up: `(key, start, args) -> state`. It compiles what it needs itself.
        step: `(key, state, args) -> (state, positions of shape (chain, p))`, to be compiled.
        discard: how many of the first steps belong to the warm-up.
    """

    warm_up: Callable[[jax.Array, jax.Array, Args], Any]
    step: Callable[[jax.Array, Any, Args], tuple[Any, jax.Array]]
    discard: int = 0


def scatter(key: jax.Array, start: jax.Array, *batch: int) -> jax.Array:
    """Starting points about one unit of distance from `start`."""
    return start + jax.random.normal(key, (*batch, start.size), start.dtype) / start.size**0.5


def given(logdensity: Callable[..., jax.Array], args: Args) -> Callable[[jax.Array], jax.Array]:
    """The density as a function of the position alone."""
    return lambda position: logdensity(position, *args)
