"""Ctrl-C as a request to stop at the end of a round, on every host that shares the run."""

import signal
import threading
from typing import Any, Self

from prlmc_jax.model.batching import Batching


class Interrupts:
    """While it is entered, a first Ctrl-C is only noted. A second one raises, as usual."""

    def __init__(self, batching: Batching) -> None:
        self._batching, self._is_noted, self._is_installed = batching, False, False

    def __enter__(self) -> Self:
        is_main = threading.current_thread() is threading.main_thread()
        # A handler of the user's own stays in charge.
        if is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, self._note)
            self._is_installed = True
        return self

    def __exit__(self, *_: object) -> None:
        if self._is_installed:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def allow_a_round(self) -> bool:
        """One of several hosts must go on until all can agree, or the others would wait for it."""
        return not self._is_noted or self._batching.spans_hosts

    def is_agreed(self) -> bool:
        return self._batching.any_host(self._is_noted)

    def _note(self, *_: Any) -> None:
        if self._is_noted:
            raise KeyboardInterrupt
        self._is_noted = True
