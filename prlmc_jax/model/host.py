"""A model that JAX cannot trace: a function on the host that gives a value and a gradient."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from prlmc_jax.model.batching import Batching
from prlmc_jax.model.layout import Layout, PyTree
from prlmc_jax.model.point import Point
from prlmc_jax.model.row_pool import RowPool
from prlmc_jax.runtime import checks
from prlmc_jax.runtime.arrays import Array


@dataclasses.dataclass(frozen=True)
class HostDensity:
    """A log density in NumPy, SciPy, C or the like, to pass in place of `logdensity_fn`.

    `sample`, `resume` and `log_evidence` take it, outside `jit`. It runs in 64 bits, whatever
    JAX's setting, and nothing is compiled. A `keep` beside it gets NumPy's arrays too.

    Args:
        value_and_grad: Called as `value_and_grad(position, *args)`, for one position whose leaves
            are NumPy's. It returns the log density, and a gradient with the position's structure.
            Outside the support it returns `-inf`, and the gradient is not read.
        thread_safe: Whether several threads may call it at once, and `keep` too. A round is then
            divided among `cores`, which helps if the function releases the GIL.

    Example:
        >>> import jax, prlmc_jax
        >>> density = prlmc_jax.HostDensity(lambda x: (-((x - 3) ** 2) / 2, 3 - x))
        >>> result = prlmc_jax.sample(jax.random.key(0), density, 0.0)
        >>> result.draws.dtype.name, round(float(result.draws.mean()), 1)
        ('float64', 3.0)
    """

    value_and_grad: Callable[..., tuple[Any, PyTree]]
    _: dataclasses.KW_ONLY
    thread_safe: bool = False

    def __post_init__(self) -> None:
        if not callable(self.value_and_grad):
            raise TypeError(f"value_and_grad must be a function, but got {self.value_and_grad!r}.")
        checks.flag("thread_safe", self.thread_safe)


class HostModel:
    """A `HostDensity` with its arguments. It takes any width, so it is its own `Target`."""

    accelerator, can_widen, batching = None, False, Batching()
    work = 20_000  # It cannot be counted. A usual gradient in Stan takes as long, some 20 µs.

    def __init__(
        self,
        density: HostDensity,
        layout: Layout,
        args: tuple[Any, ...],
        keep: Callable[[PyTree], PyTree] | None,
        pool: RowPool,
    ) -> None:
        self.layout, self._density, self._args, self._keep = layout, density, args, keep
        self.pool, self._gradients, self._records = pool, pool.mapper(), pool.mapper()
        is_bare = jax.tree_util.treedef_is_leaf(layout.structure)
        self._is_flat = is_bare and layout.leaves[0].ndim == 1
        self.stored = layout if keep is None else Layout.of(_arrays(keep(layout.example())))

    def target(self, width: int) -> "HostModel":
        return self

    def evaluate(self, positions: Array) -> Point:
        values, gradients = np.full(len(positions), np.nan), np.zeros(positions.shape)
        given, (firsts, sources) = positions.copy(), _distinct(positions)  # It may be written to.
        is_finite = np.isfinite(positions).all(axis=1)

        def fill(row: int) -> None:
            answer = self._density.value_and_grad(self._position(given[row]), *self._args)
            values[row], gradient = _value_and_gradient(answer)
            if math.isfinite(values[row]):
                gradients[row] = self._flat(gradient)

        self._gradients(fill, firsts[is_finite[firsts]].tolist())
        found = (-part[sources].astype(positions.dtype, copy=False) for part in (values, gradients))
        return Point(positions, *found)

    def record(self, positions: Array) -> list[Array]:
        given, (firsts, sources) = positions.copy(), _distinct(positions)
        leaves = [np.empty((len(given), *leaf.shape), leaf.dtype) for leaf in self.stored.leaves]

        def fill(row: int) -> None:
            assert self._keep is not None
            kept = self.stored.structure.flatten_up_to(self._keep(self._position(given[row])))
            for whole, part in zip(leaves, kept, strict=True):
                whole[row] = part

        self._records(fill, firsts.tolist())
        return [whole[sources] for whole in leaves]

    def _position(self, row: Array) -> PyTree:
        return row if self._is_flat else self.layout.unflatten(row, cast=False)

    def _flat(self, gradient: PyTree) -> Array:
        if self._is_flat and np.shape(gradient) == self.layout.leaves[0].shape:
            return gradient
        try:
            parts = self.layout.structure.flatten_up_to(gradient)
        except (TypeError, ValueError):
            parts = []
        shapes = [leaf.shape for leaf in self.layout.leaves]
        if list(map(np.shape, parts)) != shapes or any(part is None for part in parts):
            raise TypeError(
                "The gradient from value_and_grad must have the structure and the shapes of the "
                f"position, {self.layout.structure.unflatten(shapes)}, but got {gradient!r}."
            )
        return np.concatenate([np.ravel(part) for part in parts])


def _value_and_gradient(answer: Any) -> tuple[float, PyTree]:
    try:
        value, gradient = answer
        return float(value), gradient
    except (TypeError, ValueError) as error:
        raise TypeError(
            "value_and_grad must return a pair: the log density as one number, and its gradient. "
            f"It returned {answer!r}."
        ) from error


def _arrays(tree: PyTree) -> PyTree:
    return jax.tree.map(np.asarray, tree)


def _distinct(rows: Array) -> tuple[Array, Array]:
    """The rows that are the first of their kind, and for every row that first one.

    A search pads its rounds with copies, which a loop need not pay for.
    """
    seen: dict[bytes, int] = {}
    sources = [seen.setdefault(row.tobytes(), index) for index, row in enumerate(rows)]
    return np.array(list(seen.values())), np.array(sources)
