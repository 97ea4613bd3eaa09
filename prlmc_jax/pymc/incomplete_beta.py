"""The derivatives of the regularised incomplete beta function in its shape parameters.

JAX has none. PyTensor's take seconds to compile, and overflow to NaN for a small parameter.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

_MOST_PAIRS = 2000  # The terms needed grow as the root of the larger parameter.


def slope(place: int, a: jax.Array, b: jax.Array, x: jax.Array) -> jax.Array:
    """The derivative of I_x(a, b) in `a` if `place` is 0, and in `b` if it is 1.

    It differentiates I_x(a, b) = x^a (1 - x)^b / (a B(a, b) g), where g is the continued fraction
    1 + d_1 / (1 + d_2 / ...) of DLMF 8.17.22. That converges quickly below about the mean, so
    above it I_x(a, b) = 1 - I_{1-x}(b, a) is used.
    """
    flips = x > (a + 1) / (a + b + 2)

    def ordered(first: Any, second: Any) -> tuple[jax.Array, jax.Array]:
        return jnp.where(flips, second, first), jnp.where(flips, first, second)

    shapes, logs = ordered(a, b), ordered(jnp.log(x), jnp.log1p(-x))
    direction = ordered(jnp.full_like(a, place == 0), jnp.full_like(a, place == 1))

    def log_front(a: jax.Array, b: jax.Array) -> jax.Array:
        return a * logs[0] + b * logs[1] - gammaln(a + 1) - gammaln(b) + gammaln(a + b)

    front, front_slope = jax.jvp(log_front, shapes, direction)
    fraction, fraction_slope = _log_fraction(shapes, direction, ordered(x, 1 - x)[0])
    found = jnp.exp(front - fraction) * (front_slope - fraction_slope)
    return jnp.where((x == 0) | (x == 1), 0, jnp.where(flips, -found, found))


def _log_fraction(shapes: Any, direction: Any, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """log g and its derivative along `direction`, by Lentz's method, two terms at a time."""
    tolerance = 8 * np.finfo(x.dtype).eps

    def advance(m: jax.Array, a: jax.Array, b: jax.Array, above: Any, below: Any) -> Any:
        odd = -(a + m) / (a + 2 * m) * (a + b + m) / (a + 2 * m + 1) * x
        even = (m + 1) / (a + 2 * m + 1) * (b - m - 1) / (a + 2 * m + 2) * x
        factor = 1.0
        for term in odd, even:
            above, below = 1 + term / above, 1 / (1 + term * below)
            factor = factor * above * below
        return (above, below), jnp.log(factor)

    def step(carry: Any) -> Any:
        m, is_open, ratios, ratio_slopes, total, total_slope = carry
        (ratios, gain), (ratio_slopes, gain_slope) = jax.jvp(
            lambda *args: advance(m, *args), (*shapes, *ratios), (*direction, *ratio_slopes)
        )
        # Each element stops by itself, so that its result does not depend on the others.
        total += jnp.where(is_open, gain, 0)
        total_slope += jnp.where(is_open, gain_slope, 0)
        # For a whole number b the fraction ends early, but its derivative in b goes on.
        is_open &= (abs(gain) > tolerance) | (abs(gain_slope) > tolerance * (1 + abs(total_slope)))
        return m + 1, is_open, ratios, ratio_slopes, total, total_slope

    zero = jnp.zeros_like(x)
    first = jnp.zeros((), x.dtype), jnp.ones(x.shape, bool), (zero + 1, zero), (zero, zero)
    *_, total, total_slope = jax.lax.while_loop(
        lambda carry: (carry[0] < _MOST_PAIRS) & carry[1].any(), step, (*first, zero, zero)
    )
    return total, total_slope
