"""Control flow for a batch of runs under `vmap`, where JAX's own would waste most of its work.

Under `vmap`, `lax.cond` takes both branches, and `lax.while_loop` copies its whole state at every
turn to hold back the runs that have ended. Neither happens if the condition is one for all runs.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap

from prlmc_jax.runtime.checks import is_traced

State = TypeVar("State")


@custom_vmap
def in_any_run(flag: jax.Array) -> jax.Array:
    """Whether the flag is set in any run of the batch."""
    return flag


@in_any_run.def_vmap
def _any_along_batch(_: int, is_batched: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return in_any_run(flags.any()), False


@custom_vmap
def is_not_waiting(goes_on: jax.Array) -> jax.Array:
    """In a loop that goes on `in_any_run`, whether this run wants the present turn.

    With no batch it always does, and the compiler drops whatever selects on this.
    """
    return jnp.array(True)


@is_not_waiting.def_vmap
def _as_it_is(_: int, is_batched: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return flags, is_batched[0]


def if_any(condition: Any, change: Callable[[State], State], state: State) -> State:
    """Apply `change` if any run needs it. It must do no harm to those that do not."""
    if not is_traced(condition):
        return change(state) if condition else state
    return lax.cond(in_any_run(condition), change, lambda same: same, state)


def in_turn(fn: Callable[..., State], *args: Any) -> State:
    """`fn(*args)`, for work that few runs need. A processor does it for one run after another.

    There a batch would take as long as all its members, and each as long as the slowest.
    """
    is_serial = is_traced(args) and jax.default_backend() == "cpu"
    return (sequential_vmap(fn) if is_serial else fn)(*args)
