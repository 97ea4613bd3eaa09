"""The cores that a run may use, and the limit on those that BLAS takes.

BLAS starts a thread for each core, and they spin while they wait. A run's matrices are small or
thin, so those threads gain little, and they take the cores from the gradient.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import joblib
import threadpoolctl

_lock = threading.Lock()
# The limit is the process's, so the first run sets it and the last lifts it.
_holders: list[Any] = []


@functools.cache
def available() -> int:
    """The cores that this process may use, by its affinity and its container's quota."""
    return int(joblib.cpu_count())


@contextlib.contextmanager
def one_for_blas() -> Iterator[None]:
    with _lock:
        _holders.append(_holders[0] if _holders else _blas().limit(limits=1))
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
