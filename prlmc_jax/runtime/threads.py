"""Keep NumPy's linear algebra from using more threads than its matrices repay.

BLAS starts a thread for each core, and they spin while they wait. On small matrices they gain
nothing, and when another program holds a core they can make a run twice as slow.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import threadpoolctl

_SIZE_PER_THREAD = 256  # coordinates; a factorisation of this size takes milliseconds

_lock = threading.RLock()  # The limit is the process's, so two runs could restore each other's.


@contextlib.contextmanager
def enough_for(size: int) -> Iterator[None]:
    """Limit BLAS for work in this dimension. No code of the user's may run meanwhile."""
    with _lock:
        usual = min((library["num_threads"] for library in _blas().info()), default=1)
        with _blas().limit(limits=min(usual, 1 + size // _SIZE_PER_THREAD)):
            yield


@functools.cache
def _blas() -> Any:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")
