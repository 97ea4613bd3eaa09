"""The map between a user's pytree and one flat vector."""

import dataclasses
import functools
import math
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from prlmc_jax.runtime.arrays import fetch
from prlmc_jax.runtime.checks import is_traced

PyTree: TypeAlias = Any


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf of a pytree sits in a flat vector. Hashable, so `jit` can key on it."""

    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, tree: PyTree, leading_axes: int = 0) -> "Layout":
        """The layout of a pytree of arrays, apart from its first `leading_axes` axes."""
        leaves, structure = jax.tree.flatten(tree)
        shapes = (jax.ShapeDtypeStruct(leaf.shape[leading_axes:], leaf.dtype) for leaf in leaves)
        return cls(structure, tuple(shapes))

    @property
    def size(self) -> int:
        return sum(math.prod(leaf.shape) for leaf in self.leaves)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the flat vector: the widest leaf's, and at least float32."""
        wide = any(leaf.dtype.itemsize > 4 for leaf in self.leaves)
        return np.dtype(np.float64 if wide else np.float32)

    def flatten(self, tree: PyTree) -> Any:
        """Join a pytree's leaves into shape (..., size): a NumPy array, unless they are traced."""
        return self.join(self.structure.flatten_up_to(tree))

    def join(self, values: list[Any]) -> Any:
        pieces = []
        for value, leaf in zip(fetch(values), self.leaves, strict=True):
            leading = value.shape[: value.ndim - leaf.ndim]
            flat = value.reshape(*leading, math.prod(leaf.shape))
            pieces.append(flat.astype(self.dtype, copy=False))
        return (
            pieces[0]
            if len(pieces) == 1
            else (jnp if is_traced(pieces) else np).concatenate(pieces, -1)
        )

    def unflatten(self, flat: Any, *, cast: bool = True) -> PyTree:
        """Split shape (..., size) into a pytree, whose leaves have their own types if `cast`."""
        return self.structure.unflatten(self.split(flat, cast=cast))

    def split(self, flat: Any, *, cast: bool = True) -> list[Any]:
        values, start = [], 0
        for leaf in self.leaves:
            stop = start + math.prod(leaf.shape)
            value = flat[..., start:stop].reshape(flat.shape[:-1] + leaf.shape)
            values.append(value.astype(leaf.dtype) if cast else value)
            start = stop
        return values

    def example(self) -> PyTree:
        """A pytree of real arrays, as a class that converts or checks its fields will want."""
        return self.structure.unflatten([np.ones(leaf.shape, leaf.dtype) for leaf in self.leaves])

    def leaf_names(self) -> list[str]:
        """A name for each leaf, such as "mu" or "group.scale". A bare array is "x"."""
        paths = [path for path, _ in jax.tree.leaves_with_path(self.example())]
        names = [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]
        if len(set(names)) < len(names):
            return [jax.tree_util.keystr(path) for path in paths]
        return [
            name if path and not isinstance(path[0], jax.tree_util.SequenceKey) else _under_x(name)
            for name, path in zip(names, paths, strict=True)
        ]

    def names(self) -> list[str]:
        """A one-line name for each coordinate of the flat vector, such as "beta[2]"."""
        return [
            _printable(name) + (f"[{', '.join(map(str, index))}]" if index else "")
            for name, leaf in zip(self.leaf_names(), self.leaves, strict=True)
            for index in np.ndindex(leaf.shape)
        ]


def as_position(tree: PyTree) -> PyTree:
    """Give every leaf a floating type. Integers and Python numbers get JAX's default one."""
    if not jax.tree.leaves(tree):
        raise ValueError(f"The position holds no numbers: got {tree!r}. Pass a starting point.")
    return jax.tree.map_with_path(_as_float, tree)


@functools.cache
def epsilon(dtype: Any) -> float:
    """The relative spacing of a floating type's numbers."""
    return float(jnp.finfo(dtype).eps)  # type: ignore[no-untyped-call]


def _as_float(path: Any, leaf: Any) -> Any:
    value = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
    if jnp.issubdtype(value.dtype, jnp.floating):
        return value.astype(jax.dtypes.canonicalize_dtype(value.dtype))
    if jnp.issubdtype(value.dtype, jnp.integer):
        return value.astype(jax.dtypes.canonicalize_dtype(float))
    raise TypeError(
        f"position{jax.tree_util.keystr(path)} must hold real numbers, but got {leaf!r}. "
        "Keep fixed values out of the position, and split a complex one into two real parts."
    )


def _under_x(name: str) -> str:
    return f"x.{name}" if name else "x"


def _printable(name: str) -> str:
    """Escape line breaks and terminal codes, so that a name cannot break a table."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in name)
