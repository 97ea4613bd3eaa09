"""Linear algebra at full precision, which answers NaN where LAPACK would raise or hang."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prlmc_jax.runtime.anywhere import Array, namespace


def dot(a: Array, b: Array) -> Array:
    """a @ b at full precision, which accelerators do not give by default."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a @ b
    return jnp.matmul(a, b, precision="highest")


def squares(rows: Array) -> Array:
    """The sum of the squares in each column, with no copy of a large matrix."""
    return np.einsum("ij,ij->j", rows, rows) if namespace(rows) is np else (rows**2).sum(axis=0)


def eigh(matrix: Array) -> tuple[Array, Array]:
    return tuple(_guarded("eigh", (matrix + matrix.mT) / 2))


def left_svd(matrix: Array) -> tuple[Array, Array]:
    """The left singular vectors and the singular values of a square matrix."""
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
    xp = namespace(matrices, *more)
    apply = getattr(xp.linalg, routine)
    is_fine = xp.isfinite(matrices).all(axis=(-2, -1))
    harmless = xp.eye(*matrices.shape[-2:], dtype=matrices.dtype)
    try:
        if xp is np and is_fine.all():
            return apply(matrices, *more)
        with jax.default_matmul_precision("highest"):
            parts = apply(xp.where(is_fine[..., None, None], matrices, harmless), *more)
    except np.linalg.LinAlgError:
        is_fine, parts = is_fine & False, apply(xp.broadcast_to(harmless, matrices.shape), *more)

    def marked(part: Array) -> Array:
        return xp.where(is_fine[(..., *[None] * (part.ndim - is_fine.ndim))], part, np.nan)

    return jax.tree.map(marked, parts)
