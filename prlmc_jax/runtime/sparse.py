"""A sparse matrix of fixed shape, which SciPy multiplies on the host and JAX under a trace."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from prlmc_jax.runtime.arrays import Array, namespace


@dataclasses.dataclass(frozen=True, eq=False)
class Sparse:
    """The three arrays have one shape. A negative column marks a place with no entry."""

    rows: Array
    columns: Array
    values: Array
    shape: tuple[int, int]

    def times(self, dense: Array) -> Any:
        if namespace(dense) is np:
            return self._matrix @ dense
        return self._traced(self.rows, self.columns, dense, self.shape[0])

    def transposed_times(self, dense: Array) -> Any:
        if namespace(dense) is np:
            return self._transposed @ dense
        return self._traced(self.columns, self.rows, dense, self.shape[1])

    def sampled(self, left: Array, right: Array) -> Array:
        """The entries of left · rightᵀ where this matrix has any, and elsewhere zero."""
        is_entry, found = self.columns >= 0, np.zeros(self.columns.shape, left.dtype)
        found[is_entry] = np.vecdot(left[self.rows[is_entry]], right[self.columns[is_entry]])
        return found

    @functools.cached_property
    def _matrix(self) -> Any:
        is_entry = self.columns >= 0
        rows, columns, values = self.rows[is_entry], self.columns[is_entry], self.values[is_entry]
        order, starts = rows.argsort(), np.bincount(rows + 1, minlength=self.shape[0] + 1).cumsum()
        return scipy.sparse.csr_array((values[order], columns[order], starts), self.shape)

    @functools.cached_property
    def _transposed(self) -> Any:
        return self._matrix.T

    def _traced(self, rows: Array, columns: Array, dense: Array, count: int) -> jax.Array:
        products = self.values.reshape(-1, 1) * jnp.asarray(dense)[columns.ravel()]
        return jax.ops.segment_sum(products, jnp.where(self.columns >= 0, rows, -1).ravel(), count)
