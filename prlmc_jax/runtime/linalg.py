"""Products at full precision, and factorisations that give NaN where LAPACK raises or hangs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import csr_array

from prlmc_jax.runtime.arrays import Array

_SMALL, _RESOLVED = 48, 1e-10  # rows; a ratio of eigenvalues that leaves the smaller six digits


def dot(a: Array, b: Array) -> Any:
    """a @ b at full precision, which accelerators do not give by default."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a @ b
    return jnp.matmul(a, b, precision="highest")


def inner(a: Array, b: Array) -> Any:
    """The inner products of rows."""
    return np.vecdot(a, b) if type(a) is type(b) is np.ndarray else (a * b).sum(axis=-1)


def squares(rows: Array) -> Array:
    """The sum of the squares in each column, with no copy of a large matrix."""
    return np.einsum("ij,ij->j", rows, rows)


def sums_by(groups: Array, rows: Array, count: int) -> Array:
    """For each of `count` groups, the sum of its rows."""
    places = groups, np.arange(len(groups))
    return csr_array((np.ones(len(groups), rows.dtype), places), (count, len(groups))) @ rows


def eigh(matrix: Array) -> tuple[Array, Array]:
    return tuple(_guarded("eigh", (matrix + matrix.mT) / 2))


def left_svd(matrix: Array) -> tuple[Array, Array]:
    """The left singular vectors and the singular values of a square matrix."""
    if len(matrix) > _SMALL:  # This is three times quicker, but loses the smallest values.
        squares, axes = eigh((wide := matrix.astype(float)) @ wide.T)
        if squares[0] > _RESOLVED * squares[-1]:
            return axes.astype(matrix.dtype), np.sqrt(squares).astype(matrix.dtype)
    return tuple(_guarded("svd", matrix)[:2])


def cholesky(matrix: Array) -> Array:
    return _guarded("cholesky", matrix)


def inverse(matrix: Array) -> Array:
    return _guarded("inv", matrix)


def solve(matrix: Array, columns: Array) -> Array:
    return _guarded("solve", matrix, columns)


def orthonormal(columns: Array) -> Array:
    return _guarded("qr", columns)[0]


def _guarded(routine: str, matrices: Array, *more: Array) -> Any:
    """Apply a routine to a matrix or a stack of them. It never sees a number that is not finite."""
    apply = getattr(np.linalg, routine)
    is_fine = np.isfinite(matrices).all(axis=(-2, -1))
    try:
        if is_fine.all():
            return apply(matrices, *more)
        harmless = np.eye(*matrices.shape[-2:], dtype=matrices.dtype)
        parts = apply(np.where(is_fine[..., None, None], matrices, harmless), *more)
    except np.linalg.LinAlgError:
        return _guarded(routine, np.full_like(matrices, np.nan), *more)

    def marked(part: Array) -> Array:
        return np.where(is_fine[(..., *[None] * (part.ndim - is_fine.ndim))], part, np.nan)

    return jax.tree.map(marked, parts)
