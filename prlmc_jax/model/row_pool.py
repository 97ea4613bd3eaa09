"""Call a function for each row of a round, on as many threads as repay their cost."""

import collections
import concurrent.futures
import contextlib
import itertools
import statistics
import time
from collections.abc import Callable, Sequence

import numpy as np

# A row holds the GIL for some microseconds, and waits longer to get it back. So a thread is added
# only for each such time that a row takes.
_SECONDS_PER_THREAD = 25e-6
_ROUNDS_PER_TIMING, _TIMINGS_KEPT = 8, 5

Fill = Callable[[int], None]
"""Works out one row, given its index, and stores the answer in that row's own place."""


class RowPool(contextlib.AbstractContextManager["RowPool"]):
    """The clock picks the number of threads, which is safe since no answer depends on it."""

    def __init__(self, cores: int) -> None:
        self._cores = cores
        self._executor = concurrent.futures.ThreadPoolExecutor(cores, "prlmc_jax")

    def __exit__(self, *_: object) -> None:
        self._executor.shutdown()

    def mapper(self) -> Callable[[Fill, Sequence[int]], None]:
        """A function that fills rows, and that learns how long one of its kind takes."""
        calls, timings = itertools.count(), collections.deque[float](maxlen=_TIMINGS_KEPT)

        def fill_all(fill: Fill, rows: Sequence[int]) -> None:
            if not rows:
                return
            if next(calls) % _ROUNDS_PER_TIMING == 0 or len(timings) < _TIMINGS_KEPT:
                began = time.perf_counter()
                fill(rows[0])
                timings.append(time.perf_counter() - began)
                rows = rows[1:]
            useful = int(statistics.median(timings) / _SECONDS_PER_THREAD)
            self._share(fill, rows, min(useful, self._cores, len(rows)))

        return fill_all

    def _share(self, fill: Fill, rows: Sequence[int], num_threads: int) -> None:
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
