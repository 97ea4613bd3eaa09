"""Call a function for each row of a round, on as many threads as repay their cost."""

import collections
import concurrent.futures
import contextlib
import itertools
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

# A row holds the GIL for some microseconds, and waits longer to get it back. So a thread is added
# only for each such time that a row takes.
_SECONDS_PER_THREAD = 25e-6
_ROUNDS_PER_TIMING, _TIMINGS_KEPT = 8, 5
_PLAINLY_SLOW = 2e-3  # seconds. To time such a row by itself again would only idle the other cores.

Mapper: TypeAlias = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
"""Like `map`, for the rows of a round or for parts of one."""


class RowPool(contextlib.AbstractContextManager["RowPool"]):
    """The clock picks the number of threads, which is safe since no answer depends on it."""

    def __init__(self, cores: int) -> None:
        self._cores = cores
        self._executor = concurrent.futures.ThreadPoolExecutor(cores, "prlmc_jax")

    def __exit__(self, *_: object) -> None:
        self._executor.shutdown()

    def mapper(self) -> Mapper:
        """It learns how long a row takes, so each kind of work needs its own."""
        calls, timings = itertools.count(), collections.deque[float](maxlen=_TIMINGS_KEPT)

        def mapped(fn: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
            if len(items) < 2:
                return [*map(fn, items)]
            found: list[Any] = [None] * len(items)

            def fill(row: int) -> None:
                found[row] = fn(items[row])

            rows = range(len(items))
            is_due = next(calls) % _ROUNDS_PER_TIMING == 0 or len(timings) < _TIMINGS_KEPT
            if is_due and not (len(timings) > 1 and min(timings) > _PLAINLY_SLOW):
                began = time.perf_counter()
                fill(0)
                timings.append(time.perf_counter() - began)
                rows = rows[1:]
            useful = int(statistics.median(timings) / _SECONDS_PER_THREAD)
            self._share(fill, rows, min(useful, self._cores, len(rows)))
            return found

        return mapped

    def _share(self, fill: Callable[[int], None], rows: Sequence[int], num_threads: int) -> None:
        """Each thread takes the next row when it is free, since rows may differ much in cost."""
        waiting, errors = collections.deque(rows), np.geterr()

        def work() -> None:
            try:
                with np.errstate(**errors):  # Each thread has settings of its own.
                    while (row := _next_of(waiting)) is not None:
                        fill(row)
            finally:
                waiting.clear()  # After an error or an interrupt the others stop too.

        others = [self._executor.submit(work) for _ in range(num_threads - 1)]
        work()
        for other in others:
            other.result()


def _next_of(waiting: collections.deque[int]) -> int | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None
