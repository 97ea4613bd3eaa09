"""The grid of the bias study: kinks, walls, skew and tails, in laws whose variances are known.

A narrow case is four independent coordinates (or two pairs) of one law, perhaps rotated. A wide
case has the law in one direction and a standard normal in a hundred others. The law is an
argument of the density, so the whole grid compiles twice.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, stats
from scipy.special import softmax

NARROW, WIDE = 4, 101
ROTATION = linalg.hadamard(NARROW) / np.sqrt(NARROW)
Density = Callable[[jax.Array], jax.Array]


def _positive(x: jax.Array, logdensity: jax.Array) -> jax.Array:
    return jnp.where(x > 0, logdensity, -jnp.inf)


def _pinball(x: jax.Array, quantile: float) -> jax.Array:
    return jnp.maximum(quantile * x, (quantile - 1) * x)


LAWS: dict[str, tuple[Density, Any]] = {
    "normal": (lambda x: -(x**2) / 2, stats.norm()),
    "Laplace": (lambda x: -jnp.abs(x), stats.laplace()),
    "skew Laplace": (lambda x: -2.5 * _pinball(x, 0.2), stats.laplace_asymmetric(0.5)),
    "cusp of power 1.5": (lambda x: -(jnp.abs(x) ** 1.5), stats.gennorm(1.5)),
    "half-normal": (lambda x: _positive(x, -(x**2) / 2), stats.halfnorm()),
    "exponential": (lambda x: _positive(x, -x), stats.expon()),
    "gamma(3)": (lambda x: _positive(x, 2 * jnp.log(jnp.abs(x)) - x), stats.gamma(3)),
    "log-gamma(½)": (lambda x: x / 2 - jnp.exp(x), stats.loggamma(0.5)),
    "log-gamma(3)": (lambda x: 3 * x - jnp.exp(x), stats.loggamma(3)),
    "logistic": (lambda x: x - 2 * jax.nn.softplus(x), stats.logistic()),
    "Student t(7)": (lambda x: -4 * jnp.log1p(x**2 / 7), stats.t(7)),
    "light tails x⁴": (lambda x: -(x**4), stats.gennorm(4)),
    "light tails x⁸": (lambda x: -(x**8), stats.gennorm(8)),
}
"""The log density of each element, and the same law in SciPy."""

_X = np.array([[1.0, 0.8], [-0.6, -0.9], [0.3, -0.2], [-1.2, -0.7], [0.5, 1.0]])
_Y = np.array([0.9, -0.4, 0.6, -0.5, -0.1])
REGRESSIONS: dict[str, Density] = {
    "Lasso, mode at 0": lambda b: -((_Y - b @ _X.T) ** 2).sum(-1) / 2 - 3 * jnp.abs(b).sum(-1),
    "quantile regression": lambda b: -3 * _pinball(_Y - b @ _X.T, 0.3).sum(-1) - (b**2).sum(-1) / 2,
}
"""The log density of each pair of coefficients, along the last axis."""

ROTATED = "Laplace", "half-normal", "log-gamma(½)", "Student t(7)", "light tails x⁴"
AMONG_NORMALS = "Laplace", "log-gamma(½)"


class Case(NamedTuple):
    """A target, and the variances on which a run is judged.

    Attributes:
        options: further arguments of `sample`.
        directions: rows that project a stored draw onto each judged quantity.
        variances: the true variance of each.
    """

    logdensity: Callable[..., jax.Array]
    start: np.ndarray
    options: dict[str, Any]
    directions: np.ndarray
    variances: np.ndarray


def grid() -> dict[str, Case]:
    """Every case, by name."""
    cases = {name: _narrow(name, rotated=False) for name in (*LAWS, *REGRESSIONS)}
    cases |= {f"rotated {name}": _narrow(name, rotated=True) for name in ROTATED}
    for name in AMONG_NORMALS:
        cases[f"{name} among 100 normals"] = _wide(name, np.eye(WIDE)[0])
        cases[f"rotated {name} among 100 normals"] = _wide(name, np.full(WIDE, WIDE**-0.5))
    return cases


def _narrow(name: str, *, rotated: bool) -> Case:
    """Judged along the law's own axes and, if they differ, along the coordinates."""
    if name in LAWS:
        mean, variances = (np.full(NARROW, moment) for moment in LAWS[name][1].stats())
    else:
        mean, variances = (np.tile(moment, 2) for moment in _by_quadrature(REGRESSIONS[name]))
    axes = ROTATION if rotated else np.eye(NARROW)
    options = {"args": (np.int32([*LAWS, *REGRESSIONS].index(name)), axes)}
    start = axes.T @ (mean + np.sqrt(variances) / 2)
    if rotated:
        axes, variances = np.vstack([axes, np.eye(NARROW)]), np.tile(variances, 2)
    return Case(_narrow_density, start, options, axes, variances)


def _narrow_density(position: jax.Array, index: jax.Array, axes: jax.Array) -> jax.Array:
    branches = [lambda y, law=law: law(y).sum() for law, _ in LAWS.values()]
    branches += [lambda y, law=law: law(y.reshape(-1, 2)).sum() for law in REGRESSIONS.values()]
    return jax.lax.switch(index, branches, axes @ position)


def _wide(name: str, direction: np.ndarray) -> Case:
    """Judged on what `_watched` keeps, since diagnosing every coordinate would take most time."""
    args = np.int32(AMONG_NORMALS.index(name)), direction
    variances = 1 + (LAWS[name][1].var() - 1) * np.asarray(_watched(direction)) ** 2
    options = {"args": args, "keep": _watched}
    return Case(_wide_density, direction / 2, options, np.eye(variances.size), variances)


def _wide_density(position: jax.Array, index: jax.Array, direction: jax.Array) -> jax.Array:
    along = direction @ position
    law = jax.lax.switch(index, [LAWS[name][0] for name in AMONG_NORMALS], along)
    return law - (position @ position - along**2) / 2


def _watched(position: jax.Array) -> jax.Array:
    """Unit projections: three coordinates and the diagonal. One of them is the law's direction."""
    return jnp.append(position[:3], position.sum() / WIDE**0.5)


def _by_quadrature(logdensity: Density) -> tuple[np.ndarray, np.ndarray]:
    """The means and variances of a pair."""
    line = np.linspace(-5, 5, 1001)
    points = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    weights = softmax(np.asarray(jax.jit(logdensity)(points), np.float64))
    mean = weights @ points
    return mean, weights @ (points - mean) ** 2
