"""Awkward densities of two numbers, behind one switch so that they share a compiled sampler.

Each concerns the parameter "a" and leaves "b" a standard normal, unless it says otherwise.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import prlmc_jax


def normal(x, mean=0.0, sd=1.0):
    return -(((x - mean) / sd) ** 2) / 2


def only_a(density):
    return lambda a, b: density(a) + normal(b)


def by_quadrature(density, low, high):
    """The law of a density on an interval, as a fine histogram."""
    edges = np.linspace(low, high, 4001)
    weights = np.exp(np.asarray(density((edges[1:] + edges[:-1]) / 2)))
    return stats.rv_histogram((weights, edges), density=False)


@jax.custom_vjp
def with_half_its_gradient(a):
    return normal(a)


with_half_its_gradient.defvjp(lambda a: (normal(a), a), lambda a, bar: (-a / 2 * bar,))


class Case(NamedTuple):
    density: Callable
    start: tuple[float, float] = (0.0, 0.0)
    law: object = None  # of a, from SciPy


def double_well(a):
    return -((a**2 - 1) ** 2)


def log_gamma(a):
    return 3 * a - jnp.exp(a)


opaque = jax.lax.optimization_barrier  # The compiler might cancel large terms exactly.


def with_rounding_noise(a):
    """The log-gamma density, plus one large term less the same term with another rounding."""
    b = jax.lax.stop_gradient(a) + 5
    return log_gamma(a) + (opaque(3e6 * b) - opaque(opaque(3 * b) * 1e6))


RIGHT = {
    "normal": Case(only_a(lambda a: normal(a, 3, 2)), law=stats.norm(3, 2)),
    "singular mode": Case(only_a(lambda a: -(a**4)), law=stats.gennorm(4)),
    "singular mode from afar": Case(only_a(lambda a: -(a**4)), (30, 1), stats.gennorm(4)),
    "kink at the mode": Case(only_a(lambda a: -jnp.abs(a)), law=stats.laplace()),
    "kink from afar": Case(only_a(lambda a: -jnp.abs(a - 50)), law=stats.laplace(50)),
    "infinite curvature": Case(only_a(lambda a: -(jnp.abs(a) ** 1.5)), (1, 1), stats.gennorm(1.5)),
    "saddle start": Case(only_a(double_well), law=by_quadrature(double_well, -3, 3)),
    "tiny and huge scales": Case(
        lambda a, b: normal(a, 0, 1e-8) + normal(b, 0, 1e8), (1, 1), stats.norm(0, 1e-8)
    ),
    "huge and tiny scales": Case(
        lambda a, b: normal(a, 3e9, 1e9) + normal(b, 0, 1e-6), law=stats.norm(3e9, 1e9)
    ),
    "narrow ridge": Case(lambda a, b: normal(a - b, 0, 1e-3) + normal(b), (2, -1), stats.norm()),
    "far from the mode": Case(only_a(lambda a: normal(a, 1e4)), law=stats.norm(1e4)),
    "start on a steep wall": Case(only_a(log_gamma), (80, 0), stats.loggamma(3)),
    "start on a linear tail": Case(only_a(log_gamma), (-1e4, 0), stats.loggamma(3)),
    "start on a heavy tail": Case(
        only_a(lambda a: -8 * jnp.log1p(a**2 / 15)), (1e5, 0), stats.t(15)
    ),
    "large constant": Case(only_a(lambda a: 1e7 + log_gamma(a)), (3, 2), stats.loggamma(3)),
    "distant bound": Case(only_a(lambda a: 29 * jnp.log(a) - a), (1, 0), stats.gamma(30)),
}

BOUNDED = {
    "half normal": Case(
        only_a(lambda a: jnp.where(a > 0, normal(a), -jnp.inf)), (1, 0), stats.halfnorm()
    ),
    "exponential": Case(only_a(lambda a: jnp.where(a > 0, -a, -jnp.inf)), (1, 0), stats.expon()),
    "uniform": Case(
        only_a(lambda a: jnp.where((a > 0) & (a < 1), 0.0, -jnp.inf)), (0.3, 0), stats.uniform()
    ),
    "NaN below zero": Case(only_a(lambda a: jnp.log(a) - a), (1, 0), stats.gamma(2)),
    "pole at the bound": Case(only_a(lambda a: -jnp.log(a) / 2 - a), (1, 0), stats.gamma(0.5)),
}

IMPROPER = {
    "ignored": Case(only_a(lambda a: 0 * a)),
    "linear": Case(only_a(lambda a: a)),
    "wrong sign": Case(only_a(lambda a: a**2 / 2), (1, 0)),
    "wrong sign from its stationary point": Case(only_a(lambda a: a**2 / 2)),
    "separation": Case(only_a(lambda a: -jnp.logaddexp(0, -a))),
    "slow tail": Case(only_a(lambda a: -jnp.log1p(a**2) / 2)),
    "bump on a plain": Case(only_a(lambda a: jnp.exp(normal(a)))),
    "only the difference": Case(lambda a, b: normal(a - b)),
}

OTHER = {
    "jump": Case(only_a(lambda a: normal(a) + 1.5 * (a > 0))),
    "wrong gradient": Case(only_a(with_half_its_gradient)),
    "two modes": Case(only_a(lambda a: jnp.logaddexp(normal(a, -10), normal(a, 10)))),
    "narrow for float32": Case(only_a(lambda a: normal(a, 1e4, 1e-4))),
    "NaN gradient everywhere": Case(only_a(lambda a: jnp.where(a < 1e9, normal(a), a * jnp.nan))),
    "steep penalty": Case(only_a(lambda a: normal(a) - 1e9 * jnp.minimum(a, 0) ** 2), (1, 0)),
    "a large term that cancels": Case(only_a(lambda a: opaque(log_gamma(a) + 1e7) - 1e7), (1, 0)),
    "noise": Case(only_a(with_rounding_noise), (1, 0)),
}

CASES = RIGHT | BOUNDED | IMPROPER | OTHER


def logdensity(position, index):
    return jax.lax.switch(index, [case.density for case in CASES.values()], *position.values())


def sample(name, dtype=np.float64, seed=0, start=None, **options):
    start = CASES[name].start if start is None else start
    position = dict(zip("ab", np.asarray(start, dtype), strict=True))
    return prlmc_jax.sample(jax.random.key(seed), logdensity, position, args=args(name), **options)


def args(name):
    return (np.array(list(CASES).index(name)),)
