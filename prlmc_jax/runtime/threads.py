"""Keep NumPy's linear algebra from using more threads than its matrices repay.

BLAS starts a thread for each core, and they spin while they wait. On small matrices they gain
nothing, and they take the cores from the gradient.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import joblib
import threadpoolctl

_SIZE_PER_THREAD = 512  # coordinates; a product of this size takes a millisecond

_lock = threading.Lock()
_holders: list[
    Any
] = []  # The limit is the process's, so the first run sets it and the last lifts it.


@functools.cache
def available() -> int:
    """The cores that this process may use, by its affinity and its container's quota."""
    return int(joblib.cpu_count())


@contextlib.contextmanager
def enough_for(size: int) -> Iterator[None]:
    """Limit BLAS for work in this dimension."""
    with _lock:
        if _holders:
            _holders.append(_holders[0])
        else:
            usual = min((library["num_threads"] for library in _blas().info()), default=1)
            _holders.append(_blas().limit(limits=min(usual, 1 + size // _SIZE_PER_THREAD)))
    try:
        yield
    finally:
        with _lock:
            limit = _holders.pop()
            if not _holders:
                limit.restore_original_limits()


@functools.cache
def _blas() -> Any:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")
