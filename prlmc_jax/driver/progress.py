"""The progress bar. It only reads the run, so it cannot change a draw."""

import math
import sys
import time
from collections.abc import Callable
from typing import Any, Self

_QUIET_SECONDS = 2.0
_REFRESH_SECONDS = 0.2


class Bar:
    """Shown at once if `progress` is True, never if False, and if None on a long, watched run."""

    def __init__(self, progress: bool | None) -> None:
        self._bar: Any = None
        self._wanted = _is_watched() if progress is None else progress
        self._delay = 0 if progress else _QUIET_SECONDS
        self._next_refresh: float | None = None
        self._next_ess, self._ess = 0.0, math.nan

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def is_due(self) -> bool:
        if self._next_refresh is None:  # The clock starts once the rounds have compiled.
            self._next_refresh = time.monotonic() + self._delay
        return self._wanted and time.monotonic() >= self._next_refresh

    def is_visible(self) -> bool:
        return self._bar is not None

    def lately(self, ess: Callable[[], float]) -> float:
        """The ESS, estimated anew only so often that this takes 1% of the time."""
        now = time.monotonic()
        if now >= self._next_ess or math.isnan(self._ess):
            self._ess = ess()
            self._next_ess = now + 100 * (time.monotonic() - now)
        return self._ess

    def show(
        self, phase: str, count: int, goal: int, rounds: int, divergences: int, ess: float
    ) -> None:
        if self._bar is None:
            from tqdm.auto import tqdm  # This import looks for a notebook, and may warn.

            self._bar = tqdm(desc=phase, initial=count, total=goal, unit="draw")
        about = "-" if math.isnan(ess) else f"~{ess:.0f}"
        self._bar.total, self._bar.n = goal, count
        self._bar.set_description_str(phase, refresh=False)
        self._bar.set_postfix_str(f"rounds={rounds}, ESS={about}, divergences={divergences}")
        self._next_refresh = time.monotonic() + _REFRESH_SECONDS


def _is_watched() -> bool:
    """Whether the bar would go to a terminal or a notebook, and not to a file or a pipe."""
    is_notebook = type(sys.stderr).__module__.partition(".")[0] in ("ipykernel", "marimo")
    return is_notebook or bool(sys.stderr and sys.stderr.isatty())
