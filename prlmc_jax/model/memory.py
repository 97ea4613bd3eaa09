"""Refuse at once a request that cannot fit in memory."""

import os

from prlmc_jax.model.layout import Layout

LIMIT_VARIABLE = "PRLMC_JAX_MAX_GIB"
DEFAULT_LIMIT_GIB = 8.0
GIB = 2**30

# Arrays of p numbers alive for each slot during a round: noise, path, forces and their copies.
_VECTORS_PER_SLOT = 32


def limit() -> float:
    """The most bytes that one request may ask for."""
    text = os.environ.get(LIMIT_VARIABLE, str(DEFAULT_LIMIT_GIB))
    try:
        gibibytes = float(text)
    except ValueError:
        gibibytes = 0
    if not gibibytes > 0:
        raise ValueError(f"{LIMIT_VARIABLE} must be a number of GiB above zero, but is {text!r}.")
    return gibibytes * GIB


def of_slots(num_slots: int, layout: Layout) -> int:
    """The bytes that a round over this many slots needs, besides the user's gradient."""
    return _VECTORS_PER_SLOT * num_slots * layout.size * layout.dtype.itemsize


def require(size: int, what: str, remedy: str) -> None:
    """Raise a `MemoryError` if `size` bytes are over the limit."""
    if size > limit():
        raise MemoryError(
            f"{what} would take {size / GIB:,.1f} GiB, over the limit of {limit() / GIB:g} GiB. "
            f"{remedy}, or raise the limit with the environment variable {LIMIT_VARIABLE}."
        )
