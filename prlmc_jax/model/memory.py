"""Keep a run within memory: refuse at once what cannot fit, and hand back what is freed."""

import ctypes
import os
import platform

from prlmc_jax.model.layout import Layout

_LARGE = 4096  # coordinates, from which a review takes hundreds of megabytes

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


def hand_back(size: int) -> None:
    """Return freed memory to the system, between two kinds of work in this dimension.

    glibc keeps what each thread has freed for that thread, so the peaks of NumPy's work and of
    the compiled rounds would add up. Elsewhere, and for small work, this does nothing.
    """
    if size >= _LARGE and platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
