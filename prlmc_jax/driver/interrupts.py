"""Ctrl-C as a request to stop after the round in hand."""

import contextlib
import enum
import signal
import threading
from collections.abc import Iterator
from typing import Any


class Stage(enum.Enum):
    PREPARING = enum.auto()  # There is nothing to lose, so Ctrl-C raises.
    RUNNING = enum.auto()  # The first is only noted, and a second raises.
    ENDED = enum.auto()  # It could only lose the draws, which are about to be returned.


class Interrupts:
    """Each is noted even if it raises, for Python drops an exception in a finaliser of JAX's."""

    def __init__(self) -> None:
        self.stage, self.is_noted = Stage.PREPARING, False

    def __call__(self, *_: Any) -> None:
        was_noted, self.is_noted = self.is_noted, True
        if self.stage is Stage.PREPARING or (self.stage is Stage.RUNNING and was_noted):
            raise KeyboardInterrupt

    def begin_run(self) -> None:
        if self.is_noted:
            raise KeyboardInterrupt
        self.stage = Stage.RUNNING


@contextlib.contextmanager
def watching() -> Iterator[Interrupts]:
    """For the whole of a public call. A handler of the user's own stays in charge."""
    is_main = threading.current_thread() is threading.main_thread()
    present = signal.getsignal(signal.SIGINT)
    if not is_main or present is not signal.default_int_handler:
        yield present if is_main and isinstance(present, Interrupts) else Interrupts()
        return
    signal.signal(signal.SIGINT, interrupts := Interrupts())
    try:
        yield interrupts
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
