"""Ctrl-C as a request to stop after the rounds in hand, on every host that shares the run."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

from prlmc_jax.model.batching import Batching


class Interrupts:
    """A first Ctrl-C is only noted. A second raises, unless the run has ended. No more do."""

    def __init__(self, batching: Batching) -> None:
        self._batching, self._is_noted, self._has_ended = batching, False, False

    def watching(self) -> contextlib.AbstractContextManager[None]:
        return _handled_by(self._note)

    def end(self) -> None:
        """From here on a Ctrl-C could only lose the draws, which are about to be returned."""
        self._has_ended = True

    def is_agreed(self) -> bool:
        return self._batching.any_host(self._is_noted)

    def _note(self, *_: Any) -> None:
        if self._is_noted and not self._has_ended:
            self.end()
            raise KeyboardInterrupt
        self._is_noted = True


def ignored() -> contextlib.AbstractContextManager[None]:
    """For the work between the end of a run and the return of its draws."""
    return _handled_by(lambda *_: None)


@contextlib.contextmanager
def _handled_by(handler: Callable[..., None]) -> Iterator[None]:
    is_main = threading.current_thread() is threading.main_thread()
    # A handler of the user's own stays in charge.
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
