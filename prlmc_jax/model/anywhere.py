"""Code written once that runs on the host in NumPy, or is traced in JAX.

Work that is done a few times in a run, such as the search and the tuning, takes less time to do in
NumPy than to compile. Under a user's `jit` the very same functions receive tracers.
"""

import contextlib
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax

from prlmc_jax.model.checks import is_traced

Array: TypeAlias = Any
"""A NumPy array or a JAX one."""

State = TypeVar("State")

# The older code generator, which later releases lack, takes half the time to compile and to run.
_COMPILER_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}


def namespace(*trees: Any) -> ModuleType:
    """`jax.numpy` if any leaf is a JAX array, and otherwise `numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def fetch(tree: State) -> State:
    """The arrays as NumPy's, unless they are traced."""
    return tree if is_traced(tree) else jax.tree.map(np.asarray, tree)


def while_loop(
    goes_on: Callable[[State], Array], body: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop` if the state is traced, and else Python's. The state keeps its types."""
    if is_traced(state):
        return lax.while_loop(goes_on, lambda old: typed_like(old, body(old)), state)
    while goes_on(state):
        state = typed_like(state, body(state))
    return state


def when(condition: Array, change: Callable[[State], State], state: State) -> State:
    """Apply `change` if the condition holds. Unlike `lax.cond`, it saves the work under `vmap`."""
    if not is_traced(condition):
        return change(state) if condition else state

    def once(carry: tuple[Array, State]) -> tuple[Array, State]:
        return np.False_, change(carry[1])

    return while_loop(lambda carry: carry[0], once, (condition, state))[1]


def select(condition: Array, chosen: State, other: State) -> State:
    """Choose between two pytrees, along the leading axes that `condition` has."""
    xp = namespace(condition, chosen, other)

    def pick(a: Array, b: Array) -> Array:
        ones = (1,) * (max(xp.ndim(a), xp.ndim(b)) - xp.ndim(condition))
        return xp.where(xp.reshape(condition, xp.shape(condition) + ones), a, b)

    return jax.tree.map(pick, chosen, other)  # type: ignore[no-any-return]


def with_row(table: Array, index: Array, row: Array) -> Array:
    """The table with one row replaced. An index past its end changes nothing."""
    xp = namespace(table, index, row)
    return select(xp.arange(len(table), dtype=np.int32) == index, xp.asarray(row)[None], table)


def segment_sum(rows: Array, segments: Array, count: int) -> Array:
    """Add each row into the one of `count` that `segments` names. A negative name drops it."""
    if namespace(rows, segments) is jnp:
        return jax.ops.segment_sum(rows, segments, count)
    is_named = segments >= 0
    starts = np.concatenate([[0], np.cumsum(is_named)])
    ones = np.ones(starts[-1], rows.dtype)
    return scipy.sparse.csc_array((ones, segments[is_named], starts), (count, len(rows))) @ rows


def typed_like(old: State, new: State) -> State:
    """`new` with the types of `old`, which NumPy would widen where JAX does not."""

    def cast(a: Array, b: Array) -> Array:
        return b.astype(a.dtype) if isinstance(b, jax.Array) else np.asarray(b, a.dtype)

    same: State = jax.tree.map(lambda a, b: b if a is b else cast(a, b), old, new)
    return same


class compiled:
    """`jax.jit` for the library's own programs, which are many small kernels."""

    def __init__(self, fn: Callable[..., Any], **options: Any) -> None:
        self._nested = jax.jit(fn, **options)  # Inside another jit, compiler options are an error.
        self._alone = jax.jit(fn, compiler_options=_COMPILER_OPTIONS, **options)
        self.lower = self._alone.lower

    def __call__(self, *args: Any) -> Any:
        return (self._nested if is_traced(args) else self._alone)(*args)


@contextlib.contextmanager
def own_rules() -> Iterator[None]:
    """Suspend the checks that a user has switched on for their own code.

    The library broadcasts, mixes integers with floats, and tries points where a density is NaN.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        np.errstate(all="ignore"),
    ):
        yield
