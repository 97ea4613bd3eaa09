"""The constants m and M of a target: exact for three common models, estimated for the rest."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from prlmc_jax.model.layout import Layout, PyTree, as_position
from prlmc_jax.model.potential import LogDensity, flat_potential
from prlmc_jax.runtime import checks


@dataclasses.dataclass(frozen=True)
class Constants:
    """The range of the eigenvalues of the Hessian of minus the log density.

    Attributes:
        strong_convexity: m, the lower end.
        smoothness: M, the upper end.
        dim: p, the number of coordinates.
        exact: False for an estimate. A plan made from an estimate carries no guarantee.
    """

    strong_convexity: float
    smoothness: float
    dim: int
    exact: bool

    def __str__(self) -> str:
        label = "exact" if self.exact else "an estimate, which carries no guarantee"
        return f"m = {self.strong_convexity:.4g}, M = {self.smoothness:.4g} ({label})"


def gaussian_constants(covariance: ArrayLike) -> Constants:
    """Return the exact m and M of a Gaussian with this covariance matrix.

    Example:
        >>> from prlmc_jax import theory
        >>> print(theory.gaussian_constants([[2.0, 1.0], [1.0, 2.0]]))
        m = 0.3333, M = 1 (exact)
    """
    matrix = _matrix("covariance", covariance)
    if matrix.shape != matrix.T.shape or abs(matrix - matrix.T).max() > 1e-5 * abs(matrix).max():
        raise ValueError(
            f"covariance must be square and symmetric, but this {matrix.shape} matrix is not. "
            "If it is a Cholesky factor L, pass L @ L.T."
        )
    variances = np.linalg.eigvalsh((matrix + matrix.T) / 2)
    if variances[0] <= np.finfo(float).eps * variances[-1]:
        raise ValueError(
            "covariance must be positive definite, but its eigenvalues run from "
            f"{variances[0]:.3g} to {variances[-1]:.3g}. Remove the redundant coordinates."
        )
    return Constants(float(1 / variances[-1]), float(1 / variances[0]), len(matrix), exact=True)


def ridge_constants(features: ArrayLike, *, prior_scale: float, noise_scale: float) -> Constants:
    """Return the exact m and M for y ~ N(Xθ, noise_scale²·I) and θ ~ N(0, prior_scale²·I).

    `features` is X, with one row for each observation. The responses do not matter.

    Example:
        >>> from prlmc_jax import theory
        >>> print(theory.ridge_constants([[3, 0], [0, 1]], prior_scale=1, noise_scale=0.5))
        m = 5, M = 37 (exact)
    """
    prior = checks.positive("prior_scale", prior_scale) ** -2
    noise = checks.positive("noise_scale", noise_scale) ** -2
    least, most, dim = _gram_range(features)
    return Constants(prior + noise * least, prior + noise * most, dim, exact=True)


def logistic_constants(features: ArrayLike, *, prior_scale: float) -> Constants:
    """Return the exact m and M for y ~ Bernoulli(sigmoid(Xθ)) and θ ~ N(0, prior_scale²·I).

    `features` is X, with one row for each observation and a column of ones for any intercept.
    The likelihood's Hessian is XᵀX/4 at θ = 0 and vanishes far away, so neither can be improved.

    Example:
        >>> from prlmc_jax import theory
        >>> print(theory.logistic_constants([[4, 0], [0, 1]], prior_scale=1))
        m = 1, M = 5 (exact)
    """
    prior = checks.positive("prior_scale", prior_scale) ** -2
    _, most, dim = _gram_range(features)
    return Constants(prior, prior + most / 4, dim, exact=True)


def estimate_constants(
    rng_key: jax.Array,
    logdensity_fn: LogDensity,
    position: PyTree,
    *,
    num_iterations: int = 100,
) -> Constants:
    """Estimate m and M by Lanczos iteration on the Hessian at one point.

    The estimate carries no guarantee, and errs on the unsafe side: the true range over all points
    is at least as wide.

    Args:
        rng_key: Draws the first Lanczos vector.
        logdensity_fn: The log density, which must be twice differentiable.
        position: Where to take the Hessian, usually the mode. Any pytree.
        num_iterations: The most Hessian-vector products to take.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from prlmc_jax import theory
        >>> logdensity_fn = lambda x: -jnp.sum(jnp.array([1.0, 2.0, 9.0]) * x**2) / 2
        >>> print(theory.estimate_constants(jax.random.key(0), logdensity_fn, jnp.zeros(3)))
        m = 1, M = 9 (an estimate, which carries no guarantee)
    """
    num_iterations = checks.count("num_iterations", num_iterations)
    position = as_position(position)
    layout = Layout.of(position)
    flat = jnp.asarray(layout.flatten(position))
    potential = flat_potential(logdensity_fn, layout)
    _, product = jax.linearize(lambda point: potential(point)[1], flat)
    start = np.asarray(jax.random.normal(checks.key(rng_key), flat.shape), dtype=float)
    values = _ritz_values(lambda v: product(v.astype(flat.dtype)), start, num_iterations)
    if values[0] <= np.finfo(layout.dtype).eps * values[-1]:
        raise ValueError(
            f"logdensity_fn is not strongly concave at position: a curvature is {values[0]:.3g}. "
            "The theorems do not cover this target; prlmc_jax.sample does not need them."
        )
    return Constants(float(values[0]), float(values[-1]), flat.size, exact=False)


def _ritz_values(
    product: Callable[[Any], Any], vector: NDArray[np.float64], size: int
) -> NDArray[np.float64]:
    """The eigenvalues of a symmetric map on a Krylov space, with full reorthogonalisation."""
    size = min(size, vector.size)
    basis, images = np.zeros((2, size, vector.size))
    for count in range(1, size + 1):
        basis[count - 1] = vector / np.linalg.norm(vector)
        images[count - 1] = vector = np.asarray(product(basis[count - 1]), dtype=float)
        if not np.isfinite(vector).all():
            raise ValueError(
                "The Hessian of logdensity_fn is not finite at position. "
                "Pass a point where the density is positive and smooth."
            )
        for _ in range(2):
            vector = vector - basis.T @ (basis @ vector)
        if np.linalg.norm(vector) <= 1e-12 * np.linalg.norm(images[count - 1]):
            break
    return np.asarray(np.linalg.eigvalsh(basis[:count] @ images[:count].T), dtype=float)


def _gram_range(features: ArrayLike) -> tuple[float, float, int]:
    """The least and greatest eigenvalues of XᵀX, and its size."""
    matrix = _matrix("features", features)
    rows, dim = matrix.shape
    values = np.linalg.svd(matrix, compute_uv=False) ** 2
    return float(values[-1]) if rows >= dim else 0.0, float(values[0]), dim


def _matrix(name: str, value: ArrayLike) -> NDArray[np.float64]:
    try:
        matrix = np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a concrete matrix of numbers: {error}") from error
    if matrix.ndim != 2 or matrix.size == 0:
        raise ValueError(f"{name} must be a matrix with entries, but got shape {matrix.shape}.")
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} holds NaN or infinite entries. Remove or replace them.")
    return matrix
