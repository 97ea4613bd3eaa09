"""The linear part of each Langevin equation, solved exactly together with its noise.

Every sampler solves dz = A z dt - b g(x) dt + noise, where z holds the position x and, if there
is one, the velocity. A `Dynamics` maps a duration t to the `Flow` over it. It knows no target.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import polynomial

from prlmc_jax.runtime.arrays import Array, namespace
from prlmc_jax.runtime.linalg import dot


class Flow(NamedTuple):
    """What a duration t does to z, which has d = 1 or 2 rows. E(t) is exp(tA)."""

    drift: Array
    """E(t) - I, shape (..., d, d). The difference keeps its digits when t is small."""
    impulse: Array
    """E(t) b, shape (..., d): the effect of a unit kick at the start."""
    hold: Array
    """∫₀ᵗ E(s) b ds, shape (..., d): the effect of a unit force held throughout."""
    noise: Array
    """A square root of the covariance of the noise, shape (..., d, d)."""


Dynamics: TypeAlias = Callable[[Array], Flow]


def overdamped(t: Array) -> Flow:
    """dx = -g dt + √2 dW."""
    return Flow(
        drift=_matrix([0 * t]),
        impulse=_vector(jnp.ones_like(t)),
        hold=_vector(t),
        noise=_matrix([_sqrt(2 * t)]),
    )


def kinetic(friction: Any) -> Dynamics:
    """dx = v dt, dv = -γ(v + g) dt + √2 γ dW, so that v ~ N(0, γ) at equilibrium."""

    def flow(t: Array) -> Flow:
        gamma = jnp.asarray(friction, t.dtype)
        lost = -jnp.expm1(-gamma * t)
        gap = _tanh_gap(gamma * t)
        velocity_sd = _sqrt(gamma * lost * (2 - lost))
        shared_sd = lost * _sqrt(lost / (2 - lost) / gamma)
        return Flow(
            drift=_matrix([0 * t, lost / gamma], [0 * t, -lost]),
            impulse=_vector(lost, gamma * jnp.exp(-gamma * t)),
            # γt - lost, written as a sum of positive terms.
            hold=_vector((gap + lost**2 / (2 - lost)) / gamma, lost),
            noise=_matrix([_sqrt(2 * gap / gamma), shared_sd], [0 * t, velocity_sd]),
        )

    return flow


def oscillator(friction: Any) -> Dynamics:
    """dx = v dt, dv = -(x + friction·v + g) dt + √(2·friction) dW, for t up to 1.5.

    Everything follows from the response s(t) to a unit kick, through its power series.
    """
    series = _oscillator_series()

    def flow(t: Array) -> Flow:
        xp = namespace(t)
        gamma, order = xp.asarray(friction, t.dtype), len(series)
        terms = dot(_powers(t, order), dot(series.astype(t.dtype), _powers(gamma, order)))
        s, area, s_squared, speed_squared = xp.moveaxis(terms, -1, 0)
        s, area = s * t, area * t**2
        slowed = -gamma * s - area
        velocity_sd = _sqrt(2 * gamma * speed_squared * t)
        shared_sd = gamma * s**2 / xp.where(t > 0, velocity_sd, 1)
        own_sd = _sqrt(2 * gamma * s_squared * t**3 - shared_sd**2)
        return Flow(
            drift=_matrix([-area, s], [-s, slowed]),
            impulse=_vector(s, 1 + slowed),
            hold=_vector(area, s),
            noise=_matrix([own_sd, shared_sd], [0 * t, velocity_sd]),
        )

    return flow


@functools.cache
def _oscillator_series(order: int = 24) -> np.ndarray:
    """Coefficients of s/t, ∫s/t², ∫s²/t³ and ∫s'²/t, with axes (power of t, 4, power of γ)."""
    s = np.zeros((order + 3, order))
    s[1, 0] = 1
    for n in range(order + 1):  # From s'' + friction·s' + s = 0.
        damping = (n + 1) * np.append(0, s[n + 1, :-1])
        s[n + 2] = -(damping + s[n]) / ((n + 1) * (n + 2))
    speed = polynomial.polyder(s)
    series = [
        s[1:],
        polynomial.polyint(s)[2:],
        polynomial.polyint(_squared(s))[3:],
        polynomial.polyint(_squared(speed))[1:],
    ]
    return np.stack([terms[:order, :order] for terms in series], axis=1)


def _squared(terms: np.ndarray) -> np.ndarray:
    """The square of a polynomial in two variables: rows laid end to end, with room to carry."""
    rows, columns = terms.shape
    flat = np.pad(terms, [(0, 0), (0, columns)]).ravel()
    return np.convolve(flat, flat)[: flat.size].reshape(rows, 2 * columns)


def _powers(x: Any, count: int) -> Any:
    """By repeated squaring, which takes a tenth of the time of a general power."""
    xp, exponents, x = namespace(x), np.arange(count), x[..., None]
    powers = xp.ones_like(x)
    for bit in range((count - 1).bit_length()):
        powers, x = xp.where(exponents >> bit & 1 == 1, powers * x, powers), x * x
    return powers


def _tanh_gap(x: Any) -> Any:
    """x - 2 tanh(x/2), which is x³/12 near zero, where the difference would cancel."""
    # Lambert's continued fraction: tanh y = y / (1 + r), r = y² / (3 + y² / (5 + ...)).
    small = jnp.minimum(x, 2)
    remainder = jnp.zeros_like(x)
    for odd in range(19, 1, -2):
        remainder = (small / 2) ** 2 / (odd + remainder)
    return jnp.where(x < 2, small * remainder / (1 + remainder), x - 2 * jnp.tanh(x / 2))


def _sqrt(x: Any) -> Any:
    """A square root with a finite derivative at zero, which a segment of no length reaches."""
    xp = namespace(x)
    return xp.where(x > 0, xp.sqrt(xp.where(x > 0, x, 1)), 0)


def _vector(*entries: Any) -> Any:
    return namespace(entries[0]).stack(entries, axis=-1)


def _matrix(*rows: list[Any]) -> Any:
    return namespace(rows[0][0]).stack([_vector(*row) for row in rows], axis=-2)
