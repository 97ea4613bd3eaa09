"""Instruments that watch a sampler from outside: its rounds, its time and its memory."""

import resource
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.custom_batching import custom_vmap

Density = Callable[..., jax.Array]


class Counter:
    """Counts the batched calls of a density, and the positions in them.

    A Hessian-vector product counts as one gradient per distinct position. `on_round` is called
    at each round, and may raise to end the compiled program that made it.
    """

    def __init__(self, on_round: Callable[[], None] = lambda: None) -> None:
        self._on_round = on_round
        self.reset()

    def reset(self) -> None:
        self.rounds = self.gradients = self.width = 0

    def set_from_chains(self, gradients: list[int]) -> None:
        """Take the counts of chains that run side by side and never wait for one another."""
        self.rounds, self.gradients = max(gradients, default=0), sum(gradients)
        self.width = len(gradients)

    def watch(self, logdensity: Density) -> Density:
        """The same density, counted however it is batched, differentiated or compiled."""

        def counted(position: jax.Array, *args: Any) -> jax.Array:
            self._probe(1)(jax.lax.stop_gradient(position))
            return logdensity(position, *args)

        return counted

    def _probe(self, width: int) -> Callable[[jax.Array], jax.Array]:
        """A function that reports `width` positions, times the size of every `vmap` around it."""

        @custom_vmap
        def probe(position: jax.Array) -> jax.Array:
            jax.debug.callback(partial(self._tick, width))
            return position

        @probe.def_vmap
        def batched(size: int, is_batched: list[bool], position: jax.Array) -> Any:
            return self._probe(width * size)(position), is_batched[0]

        return probe

    def _tick(self, width: int) -> None:
        self._on_round()
        self.rounds += 1
        self.gradients += width
        self.width = max(self.width, width)


def _now() -> np.ndarray:
    return np.array([time.perf_counter(), time.process_time()])


class Stopwatch:
    """Wall and CPU seconds spent inside `running`, split into compiling and the rest.

    Compiling means tracing, lowering and XLA's work, whose starts and ends JAX announces.
    """

    _COMPILING = "/jax/core/compile/"

    def __init__(self) -> None:
        self._depth = 0
        self._lock = threading.Lock()  # Programs may compile side by side.
        self._since: np.ndarray | None = None
        self.reset()

    def reset(self) -> None:
        self.compiling, self.working = np.zeros(2), np.zeros(2)

    @contextmanager
    def running(self) -> Iterator[None]:
        enter, leave = partial(self._nest, 1), partial(self._nest, -1)
        jax.monitoring.register_scalar_listener(enter)
        jax.monitoring.register_event_duration_secs_listener(leave)
        self._since = _now()
        try:
            yield
        finally:
            self._book()
            self._since = None
            jax.monitoring.unregister_scalar_listener(enter)
            jax.monitoring.unregister_event_duration_listener(leave)

    def worked(self) -> float:
        """The seconds of work so far, by the slower clock: other jobs do not add to it."""
        unbooked = 0 if self._since is None or self._depth else _now() - self._since
        return float(min(self.working + unbooked))

    def _nest(self, change: int, event: str, *_: Any, **__: Any) -> None:
        if event.startswith(self._COMPILING):
            with self._lock:
                self._book()
                self._depth += change

    def _book(self) -> None:
        now = _now()
        account = self.compiling if self._depth else self.working
        account += now - self._since
        self._since = now


def peak_mib() -> float:
    """The most memory this process has held: on its accelerator if any, else resident."""
    if statistics := jax.devices()[0].memory_stats():
        return statistics["peak_bytes_in_use"] / 2**20
    unit = 1 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**20
