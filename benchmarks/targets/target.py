"""What every benchmark target offers."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

Moments = tuple[np.ndarray, np.ndarray]
"""The mean and the standard deviation of each compared quantity."""


def _unconstrained(position: jax.Array) -> jax.Array:
    return position


@dataclass(frozen=True, eq=False)
class Target:
    """A posterior over a flat, unconstrained vector, and the means to judge draws from it.

    Attributes:
        name: what `load` calls it.
        logdensity: `logdensity(position, *args)`, up to a constant.
        args: the data.
        start: zeros, of shape (p,). The benchmarks begin at `random_start` instead.
        find_reference: computes or reads the reference moments of this target.
        quantities: maps one position to the flat vector of compared quantities.
    """

    name: str
    logdensity: Callable[..., jax.Array]
    args: tuple[jax.Array, ...]
    start: jax.Array
    find_reference: Callable[["Target"], Moments]
    quantities: Callable[[jax.Array], jax.Array] = _unconstrained

    def random_start(self, seed: int) -> jax.Array:
        """A position uniform in ±2, where Stan and NumPyro start by default."""
        values = np.random.default_rng(seed).uniform(-2, 2, self.start.size)
        return jax.device_put(values.astype(self.start.dtype))

    def reference(self) -> Moments:
        """The true mean and standard deviation of `quantities`."""
        return self.find_reference(self)

    def errors(self, draws: ArrayLike) -> tuple[float, float]:
        """The largest |mean error| / sd and |sd ratio - 1| of draws shaped (chain, draw, p)."""
        if np.ndim(draws) != 3 or np.shape(draws)[2] != self.start.size:
            raise ValueError(
                f"draws must have shape (chain, draw, {self.start.size}), got {np.shape(draws)}."
            )
        positions = jnp.asarray(draws).reshape(-1, self.start.size)
        values = np.asarray(jax.vmap(self.quantities)(positions), dtype=np.float64)
        mean, sd = self.reference()
        return (
            float(np.max(np.abs(values.mean(axis=0) - mean) / sd)),
            float(np.max(np.abs(values.std(axis=0) / sd - 1))),
        )


def exp_last(count: int) -> Callable[[jax.Array], jax.Array]:
    """The quantities of a position that ends in the logs of `count` scales."""
    return lambda position: position.at[-count:].set(jnp.exp(position[-count:]))


def on_device(*arrays: ArrayLike) -> tuple[jax.Array, ...]:
    """The data as JAX arrays of the default floating type."""
    return tuple(jnp.asarray(array, dtype=float) for array in arrays)
