"""Save a run as it goes, and never over anything that the run does not hold itself."""

import itertools
import os
import time
from pathlib import Path

import jax
import numpy as np

from prlmc_jax.results import npz
from prlmc_jax.results.record import Note, Record

_SECONDS_BETWEEN_SAVES = 2.0


class Checkpoint:
    """The file at `path`. `resumed` is the record that the run goes on from, if there is one."""

    def __init__(self, path: Path, resumed: Record | None) -> None:
        self._path, self._next_save, self._notes = path, 0.0, list[Note]()
        self._is_ours = resumed is not None and _is_part_of(path, resumed)
        self._holds_earlier_draws = resumed is not None and resumed.draws.logdensity.size > 0

    def is_due(self) -> bool:
        return time.monotonic() > self._next_save

    def save(self, record: Record, has_earlier_draws: bool) -> Record:
        """Write the record, which may have dropped the draws that the run was resumed with.

        It comes back with notes of any trouble. To warn here could cost the run its draws.
        """
        began, path = time.monotonic(), self._path
        may_replace = self._is_ours and (has_earlier_draws or not self._holds_earlier_draws)
        aside, failures = None, []
        try:
            if not may_replace and path.exists() and path.stat().st_size:
                aside = _free_name(path)
            npz.write(record, path, aside)
        except OSError as error:  # A full disk must not cost the run.
            text = f"The checkpoint was not written ({error}). Save the result elsewhere."
            failures.append(Note(text, is_fault=True))
        else:
            self._is_ours, self._holds_earlier_draws = True, has_earlier_draws
        if aside is not None and aside.exists():
            text = (
                f"{path} held a run, or draws, that this run does not continue. That file is now "
                f"{aside}. To go on from a checkpoint, pass prlmc_jax.load(path) to resume."
            )
            self._notes.append(Note(text, is_fault=False))
        # Saving takes a tenth of the time at most.
        self._next_save = began + max(_SECONDS_BETWEEN_SAVES, 10 * (time.monotonic() - began))
        return record._replace(notes=(*self._notes, *failures))


def _is_part_of(path: Path, record: Record) -> bool:
    """Whether the file holds this record's run, at the same point or at an earlier one."""
    try:
        saved = npz.read(path, None)
    except (OSError, ValueError):
        return False
    ours, theirs = (jax.tree.leaves(each.reached()) for each in (record, saved))
    return bool(
        np.array_equal(saved.state.key, record.state.key)
        and saved.state.rounds <= record.state.rounds
        and len(ours) == len(theirs)
        and all(
            np.array_equal(a[:, : b.shape[1]], b, equal_nan=True)
            for a, b in zip(ours, theirs, strict=True)
        )
    )


def _free_name(path: Path) -> Path:
    """The first of run.1.npz, run.2.npz and so on that is not taken."""
    names = (path.with_stem(f"{path.stem}.{number}") for number in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))
