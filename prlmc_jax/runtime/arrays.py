"""Helpers for arithmetic that is written once, and runs in NumPy or is traced in JAX.

The maps and the kernels are written so. On a processor NumPy finishes most runs in less time than
they would take to compile, while an accelerator, or a user's own `jit`, needs them traced.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from prlmc_jax.runtime.checks import is_traced

Array: TypeAlias = np.ndarray
"""In code that may be traced it is one of JAX's, so only what both have may be used there."""

Tree = TypeVar("Tree")


def namespace(array: Any) -> ModuleType:
    """`jax.numpy` for one of JAX's arrays, and otherwise `numpy`."""
    return np if type(array) is np.ndarray or not isinstance(array, jax.Array) else jnp


def fetch(tree: Tree) -> Tree:
    """The arrays as NumPy's, in one transfer, unless they are traced."""
    return tree if is_traced(tree) else jax.tree.map(np.asarray, jax.device_get(tree))


def cached_on_host(method: Callable[[Any], Any]) -> Any:
    """A property that is worked out once, unless it is traced and must not outlive its trace."""

    def get(instance: Any) -> Any:
        if (name := method.__name__) in instance.__dict__:
            return instance.__dict__[name]
        found = method(instance)
        return found if is_traced(instance) else instance.__dict__.setdefault(name, found)

    return property(get, doc=method.__doc__)


def select(rows: Array, chosen: Tree, other: Tree) -> Tree:
    """These rows from `chosen` and the rest from `other`: arrays, or named tuples, of one shape."""
    xp = namespace(rows)
    if xp is np and (count := np.count_nonzero(rows)) in (0, rows.size):
        return chosen if count else other

    def pick(a: Any, b: Any) -> Any:
        if isinstance(a, tuple):
            return type(a)(*map(pick, a, b))
        return xp.where(rows.reshape(rows.shape + (1,) * (a.ndim - rows.ndim)), a, b)

    return pick(chosen, other)


def concatenated(trees: Sequence[Tree]) -> Tree:
    """Pytrees of NumPy's arrays, joined along the first axis. A lone one is not copied."""
    return trees[0] if len(trees) == 1 else jax.tree.map(lambda *x: np.concatenate(x), *trees)


def num_parts(count: int, least: float) -> int:
    """The most equal parts of so many rows that have at `least` so many each, or else one."""
    return max(each for each in range(1, max(int(count / least), 1) + 1) if count % each == 0)


def typed(tree: Tree, dtype: Any) -> Tree:
    """With every floating-point array of this type."""
    return jax.tree.map(lambda x: x.astype(dtype, copy=False) if x.dtype.kind == "f" else x, tree)


def uniform_from(normal: Array) -> Array:
    """A number in (0, 1) from a standard normal one."""
    return (scipy.special if namespace(normal) is np else jax.scipy.special).ndtr(normal)


def evenly_taken(rows: Array, count: int) -> Array:
    """`count` rows, taken evenly from these and in their order. Copies lie side by side."""
    return rows if count == len(rows) else rows[np.arange(count) * len(rows) // count]


@contextlib.contextmanager
def own_rules() -> Iterator[None]:
    """Suspend the checks that a user has switched on for their own code.

    The library broadcasts, mixes integers with floats, tries points where a density is NaN, and
    passes NumPy's arrays to compiled functions.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
        np.errstate(all="ignore"),
    ):
        yield
