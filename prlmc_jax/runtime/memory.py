"""Keep a run within memory: refuse at once what cannot fit."""

import os
from typing import Any

LIMIT_VARIABLE = "PRLMC_JAX_MAX_GIB"
DEFAULT_LIMIT_GIB = 8.0
GIB = 2**30

# Arrays of p numbers alive for each slot during a round: noise, path, forces and their copies.
_VECTORS_PER_SLOT = 32


def limit() -> float:
    """The most bytes that one request may ask of the host."""
    text = os.environ.get(LIMIT_VARIABLE, str(DEFAULT_LIMIT_GIB))
    try:
        gibibytes = float(text)
    except ValueError:
        gibibytes = 0
    if not gibibytes > 0:
        raise ValueError(f"{LIMIT_VARIABLE} must be a number of GiB above zero, but is {text!r}.")
    return gibibytes * GIB


def of_slots(num_slots: int, layout: Any) -> int:
    """The bytes that a round over this many slots needs, besides the user's gradient."""
    return int(_VECTORS_PER_SLOT * num_slots * layout.size * layout.dtype.itemsize)


def free_on(device: Any) -> float | None:
    """The bytes that an accelerator has left. A processor does not say."""
    counts = device.memory_stats() or {}
    return counts["bytes_limit"] - counts["bytes_in_use"] if "bytes_limit" in counts else None


def require(size: int, what: str, remedy: str, device: Any = None) -> None:
    """Raise a `MemoryError` if `size` bytes are over the limit, or over what a `device` has."""
    if device is not None and (free := free_on(device)) is not None:
        if size > free:
            raise MemoryError(
                f"{what} would take {size / GIB:,.1f} GiB, and {device} has {free / GIB:,.1f} GiB "
                f"free. {remedy}."
            )
        return
    if size > limit():
        raise MemoryError(
            f"{what} would take {size / GIB:,.1f} GiB, over the limit of {limit() / GIB:g} GiB. "
            f"{remedy}, or raise the limit with the environment variable {LIMIT_VARIABLE}."
        )
