"""Code written once that runs on the host in NumPy, or is traced in JAX.

Work that is done a few times in a run, such as the search and the tuning, takes less time to do in
NumPy than to compile. Under a user's `jit` the very same functions receive tracers.
"""

import contextlib
import operator
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from prlmc_jax.runtime.batches import if_any
from prlmc_jax.runtime.checks import is_traced

Array: TypeAlias = jax.Array
"""On the host it is one of NumPy's, of which only what JAX's arrays have too may be used."""

TRUE, FALSE = cast(Array, np.True_), cast(Array, np.False_)

State = TypeVar("State")

_BLOCK = 2**15  # numbers in an array, so that a few dozen stay in the processor's cache


def integer(number: Any) -> Array:
    """A count of 32 bits, which is an array for both libraries and compiles nothing."""
    return cast(Array, np.int32(number))


def constant(values: Any, dtype: Any = None) -> Array:
    """Numbers that are known on the host, as an array for both libraries."""
    return cast(Array, np.asarray(values, dtype))


def namespace(*trees: Any) -> ModuleType:
    """`jax.numpy` if any leaf is a JAX array, and otherwise `numpy`."""
    for leaf in jax.tree.leaves(trees):
        if type(leaf) is not np.ndarray and isinstance(leaf, jax.Array):  # The first is quicker.
            return jnp
    return np


def fetch(tree: State) -> State:
    """The arrays as NumPy's, in one transfer, unless they are traced."""
    return tree if is_traced(tree) else jax.tree.map(np.asarray, jax.device_get(tree))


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


def repeat(count: Array | int, change: Callable[[State], State], state: State) -> State:
    """Apply `change` so many times. If traced, it is compiled only once."""
    if is_traced((count, state)):
        return lax.fori_loop(0, count, lambda _, old: typed_like(old, change(old)), state)
    for _ in range(count):
        state = change(state)
    return state


def for_each(
    most: int, count: Array, change: Callable[[Array, State], State], state: State
) -> State:
    """`change(index, state)` for `count` indices. Any further ones up to `most` must do no harm.

    A traced loop has `most` turns and skips the rest, since one of unknown length would make an
    accelerator wait for its host at every turn.
    """
    if not is_traced((count, state)):
        for index in range(count):
            state = typed_like(state, change(integer(index), state))
        return state

    def turn(index: Array, old: State) -> State:
        return if_any(index < count, lambda old: typed_like(old, change(index, old)), old)

    return lax.fori_loop(integer(0), integer(most), turn, state)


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
    return jax.tree.unflatten(structure, leaves)


def when(condition: Array, change: Callable[[State], State], state: State) -> State:
    """Apply `change` if the condition holds. Unlike `lax.cond`, it saves the work under `vmap`."""
    if not is_traced(condition):
        return change(state) if condition else state

    def once(carry: tuple[Array, State]) -> tuple[Array, State]:
        return FALSE, change(carry[1])

    return while_loop(lambda carry: carry[0], once, (condition, state))[1]


def branch(condition: Array, change: Callable[[State], State], state: State) -> State:
    """Like `when`, for a small state within a round. It is traced as a branch, not as a loop."""
    if not is_traced(condition):
        return when(condition, change, state)
    return if_any(
        condition, lambda old: select(condition, typed_like(old, change(old)), old), state
    )


def select(condition: Array, chosen: State, other: State) -> State:
    """Choose between two pytrees, along the leading axes that `condition` has."""
    if isinstance(condition, np.bool_):
        return chosen if condition else other
    xp = namespace(condition, chosen, other)

    def pick(a: Array, b: Array) -> Array:
        spare = max(np.ndim(a), np.ndim(b)) - condition.ndim
        return xp.where(condition.reshape(condition.shape + (1,) * spare), a, b)

    return jax.tree.map(pick, chosen, other)


def middle(values: Array) -> Array:
    """The upper median of a vector. JAX's own median interpolates in 64 bits."""
    return namespace(values).sort(values)[len(values) // 2]


def with_row(table: Array, index: Array, row: Array) -> Array:
    """The table with one row replaced. An index past its end changes nothing."""
    xp = namespace(table, index, row)
    return select(xp.arange(len(table), dtype=np.int32) == index, xp.asarray(row)[None], table)


def set_row(table: Array, index: Array, row: Array) -> Array:
    """Like `with_row`, but on the host the table itself changes, and no other row is read."""
    if namespace(table, index, row) is not np:
        return jnp.asarray(table).at[index].set(jnp.asarray(row, table.dtype))
    np.asarray(table)[index] = row
    return table


def typed_like(old: State, new: State) -> State:
    """`new` with the types of `old`, which NumPy would widen where JAX does not."""

    def typed(a: Any, b: Any) -> Any:
        if getattr(b, "dtype", None) is a.dtype:
            return b
        return b.astype(a.dtype) if isinstance(b, jax.Array) else np.asarray(b, a.dtype)

    return jax.tree.map(typed, old, new)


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
