"""Code written once that runs on the host in NumPy, or is traced in JAX.

Work that is done a few times in a run, such as the search and the tuning, takes less time to do in
NumPy than to compile. Under a user's `jit` the very same functions receive tracers.
"""

import contextlib
import operator
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from prlmc_jax.model.checks import is_traced

Array: TypeAlias = Any
"""A NumPy array or a JAX one."""

State = TypeVar("State")

_BLOCK = 2**15  # numbers in an array, so that a few dozen stay in the processor's cache

# The library's programs are many small loops. They gain nothing from the compiler's slower passes,
# nor from running side by side, which takes memory.
_COMPILER_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 2,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
if jax.__version_info__ < (0, 11):  # The older code generator takes half the time to compile.
    _COMPILER_OPTIONS["xla_cpu_use_fusion_emitters"] = False


def namespace(*trees: Any) -> ModuleType:
    """`jax.numpy` if any leaf is a JAX array, and otherwise `numpy`."""
    for leaf in jax.tree.leaves(trees):
        if type(leaf) is not np.ndarray and isinstance(leaf, jax.Array):  # The first is quicker.
            return jnp
    return np


def fetch(tree: State) -> State:
    """The arrays as NumPy's, unless they are traced."""
    return tree if is_traced(tree) else jax.tree.map(np.asarray, tree)


def while_loop(
    goes_on: Callable[[State], Array],
    body: Callable[[State], State],
    state: State,
    reads: Any = None,
) -> State:
    """Python's loop, or JAX's if the state or what the body `reads` is traced. Types are kept."""
    if is_traced((state, reads)):
        return lax.while_loop(goes_on, lambda old: typed_like(old, body(old)), state)
    while goes_on(state):
        state = typed_like(state, body(state))
    return state


def repeat(count: Array, change: Callable[[State], State], state: State) -> State:
    """Apply `change` so many times. If traced, it is compiled only once."""
    if is_traced((count, state)):
        return lax.fori_loop(0, count, lambda _, old: typed_like(old, change(old)), state)  # type: ignore[no-any-return]
    for _ in range(count):
        state = change(state)
    return state


def for_rows(is_wanted: Array, fn: Callable[[Any], State], rows: Any, otherwise: State) -> State:
    """`fn(rows)` in the wanted rows of a pytree. The host works out no others, and few at once."""
    if is_traced((is_wanted, rows)):
        return select(is_wanted, fn(rows), otherwise)
    wanted, (leaves, structure) = np.flatnonzero(is_wanted), jax.tree.flatten(otherwise)
    leaves = [leaf.copy() for leaf in leaves]
    count = max(_BLOCK // max(part[0].size for part in jax.tree.leaves(rows)), 1)
    for block in (wanted[first : first + count] for first in range(0, len(wanted), count)):
        found = fn(jax.tree.map(operator.itemgetter(block), rows))
        for whole, part in zip(leaves, jax.tree.leaves(found), strict=True):
            whole[block] = part
    return jax.tree.unflatten(structure, leaves)  # type: ignore[no-any-return]


def when(condition: Array, change: Callable[[State], State], state: State) -> State:
    """Apply `change` if the condition holds. Unlike `lax.cond`, it saves the work under `vmap`."""
    if not is_traced(condition):
        return change(state) if condition else state

    def once(carry: tuple[Array, State]) -> tuple[Array, State]:
        return np.False_, change(carry[1])

    return while_loop(lambda carry: carry[0], once, (condition, state))[1]


def select(condition: Array, chosen: State, other: State) -> State:
    """Choose between two pytrees, along the leading axes that `condition` has."""
    if isinstance(condition, np.bool_):
        return chosen if condition else other
    xp = namespace(condition, chosen, other)

    def pick(a: Array, b: Array) -> Array:
        spare = max(np.ndim(a), np.ndim(b)) - condition.ndim
        return xp.where(condition.reshape(condition.shape + (1,) * spare), a, b)

    return jax.tree.map(pick, chosen, other)  # type: ignore[no-any-return]


def middle(values: Array) -> Array:
    """The upper median of a vector. JAX's own median interpolates in 64 bits."""
    return namespace(values).sort(values)[len(values) // 2]


def with_row(table: Array, index: Array, row: Array) -> Array:
    """The table with one row replaced. An index past its end changes nothing."""
    xp = namespace(table, index, row)
    return select(xp.arange(len(table), dtype=np.int32) == index, xp.asarray(row)[None], table)


def typed_like(old: State, new: State) -> State:
    """`new` with the types of `old`, which NumPy would widen where JAX does not."""

    def cast(a: Array, b: Array) -> Array:
        if getattr(b, "dtype", None) is a.dtype:
            return b
        return b.astype(a.dtype) if isinstance(b, jax.Array) else np.asarray(b, a.dtype)

    return jax.tree.map(cast, old, new)  # type: ignore[no-any-return]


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
