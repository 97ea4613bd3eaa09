"""A sparse matrix, which on the host skips its empty places, and under `jit` has a fixed size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from prlmc_jax.runtime.anywhere import Array, constant, namespace


class Sparse(NamedTuple):
    """The three arrays have one shape. A negative row or column marks a place with no entry."""

    rows: Array
    columns: Array
    values: Array

    @property
    def transposed(self) -> "Sparse":
        return Sparse(self.columns, self.rows, self.values)

    def times(self, dense: Array, num_rows: int) -> Array:
        is_entry = self._is_entry()
        if namespace(self, dense) is jnp:
            products = self.values.reshape(-1, 1) * jnp.asarray(dense)[self.columns.ravel()]
            return jax.ops.segment_sum(
                products, jnp.where(is_entry, self.rows, -1).ravel(), num_rows
            )
        rows, columns, values = (part[is_entry] for part in self)
        order, starts = rows.argsort(), np.bincount(rows + 1, minlength=num_rows + 1).cumsum()
        matrix = values[order], columns[order], starts
        return scipy.sparse.csr_array(matrix, (num_rows, len(dense))) @ dense

    def sampled(self, left: Array, right: Array) -> Array:
        """The entries of left · rightᵀ where this matrix has any, and elsewhere zero."""
        is_entry = self._is_entry()
        if namespace(self, left, right) is jnp:
            return jnp.where(is_entry, (left[self.rows] * right[self.columns]).sum(axis=-1), 0)
        found = np.zeros(is_entry.shape, left.dtype)
        found[is_entry] = np.vecdot(left[self.rows[is_entry]], right[self.columns[is_entry]])
        return constant(found)

    def _is_entry(self) -> Array:
        return (self.rows >= 0) & (self.columns >= 0)
