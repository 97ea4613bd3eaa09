"""A chain rule in which zero times anything is zero, even an infinity or a NaN.

PyMC writes a density's edge cases with switches, whose unused branch may hold `log(0)` or the root
of a negative number. The gradient reaches that branch as a zero, which `jax.grad` multiplies by the
branch's infinite or undefined slope, and gets NaN. PyTensor avoids this by rewriting the gradient's
graph. The rule here gives the same gradient with no second graph to rewrite and convert.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def elementwise(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same elementwise function, with that chain rule. It then has no forward mode."""

    def call(*args: Any) -> Any:
        places = [place for place, arg in enumerate(args) if _may_vary(arg)]
        if not places:
            return function(*args)
        fixed = [None if place in places else arg for place, arg in enumerate(args)]

        def of_varying(*varying: Any) -> Any:
            return function(*_filled(fixed, varying))

        # After broadcasting, each element is cleared before it is summed with the others.
        shape = jnp.broadcast_shapes(*map(jnp.shape, args))
        return _absorbing(of_varying)(*(jnp.broadcast_to(args[place], shape) for place in places))

    return call


def reduction(function: Callable[[Any], Any], axes: tuple[int, ...]) -> Callable[[Any], Any]:
    """The same for a function such as a maximum or a product, which removes `axes`."""
    kept = _absorbing(lambda array: jnp.expand_dims(function(array), axes))
    return lambda array: kept(array).squeeze(axes) if _may_vary(array) else function(array)


def _absorbing(function: Callable[..., Any]) -> Callable[..., Any]:
    """Each element of an argument must reach only the output element that it broadcasts with."""

    def forward(*args: Any) -> tuple[jax.Array, list[jax.Array | None]]:
        fixed = [None if arg.perturbed else arg.value for arg in args]
        output, pull_back = jax.vjp(
            lambda *varying: function(*_filled(fixed, varying)),
            *(arg.value for arg in args if arg.perturbed),
        )
        slopes = iter(pull_back(jnp.ones_like(output)))
        return output, [next(slopes) if arg.perturbed else None for arg in args]

    def backward(slopes: list[jax.Array | None], weight: Any) -> tuple[jax.Array | None, ...]:
        if isinstance(weight, jax.custom_derivatives.SymbolicZero):
            return (None,) * len(slopes)
        return tuple(None if slope is None else _product(weight, slope) for slope in slopes)

    wrapped = jax.custom_vjp(lambda *args: function(*args))
    wrapped.defvjp(forward, backward, symbolic_zeros=True)
    return wrapped


def _product(weight: jax.Array, slope: jax.Array) -> jax.Array:
    return jnp.where((weight == 0) | (slope == 0), 0, weight * slope).astype(slope.dtype)


def _may_vary(arg: Any) -> bool:
    """A function with a custom derivative may not close over a traced value."""
    return isinstance(arg, jax.core.Tracer)


def _filled(fixed: list[Any], others: tuple[Any, ...]) -> list[Any]:
    rest = iter(others)
    return [next(rest) if arg is None else arg for arg in fixed]
