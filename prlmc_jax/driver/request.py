"""A checked request for draws: what to sample, what to store and when to stop."""

import dataclasses
import math
import os
import time
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from prlmc_jax.driver.width import require_room
from prlmc_jax.engine.kernel import Kernel
from prlmc_jax.engine.round import Draw
from prlmc_jax.engine.setup import Setup
from prlmc_jax.engine.snapshot import MOST_ROUNDS, Snapshot, with_chains
from prlmc_jax.model.layout import Layout
from prlmc_jax.model.potential import recorder_of
from prlmc_jax.results import npz
from prlmc_jax.results.record import Form, Record
from prlmc_jax.runtime import checks, memory
from prlmc_jax.runtime.anywhere import Array

DEFAULT_DRAWS = 1000


@dataclasses.dataclass(frozen=True)
class Job:
    """Exactly one of `num_draws` and `target_ess` is set.

    Until a record is made, the `position` of a `Draw` is the list of the stored leaves.
    """

    potential: Partial
    recorder: Partial
    stored: Layout
    form: Form
    setup: Setup
    num_chains: int  # of the result
    num_draws: int | None
    target_ess: float | None
    max_rounds: int
    deadline: float | None  # by `time.monotonic`
    progress: bool | None
    checkpoint: Path | None

    def has_time(self) -> bool:
        return self.deadline is None or time.monotonic() < self.deadline

    def blank(self, shape: tuple[int, ...], xp: ModuleType) -> Draw:
        """Room for draws, in NumPy or in JAX, filled with NaN."""

        def missing(leaf: jax.ShapeDtypeStruct) -> Any:
            filler = np.nan if jnp.issubdtype(leaf.dtype, jnp.inexact) else 0
            return xp.full(shape + leaf.shape, filler, leaf.dtype)

        number = xp.full(shape, np.nan, self.form.layout.dtype)
        position = list(map(missing, self.stored.leaves))
        return Draw(position, number, xp.zeros(shape, bool), number, number)

    def record(self, kernel: Kernel, snapshot: Snapshot, draws: Draw, ending: Array) -> Record:
        """A record, from which the run would go on with as many chains as this `kernel` has."""
        form = dataclasses.replace(self.form, num_midpoints=kernel.num_slots)
        snapshot = with_chains(snapshot, kernel.num_chains)
        draws = draws._replace(position=self.stored.structure.unflatten(draws.position))
        return Record(form, snapshot, draws, ending)


def make_job(
    potential: Partial,
    form: Form,
    setup: Setup,
    num_chains: int,
    num_draws: int | None,
    target_ess: float | None,
    max_rounds: int,
    deadline: float | None,
    progress: bool | None,
    checkpoint: str | os.PathLike[str] | None,
) -> Job:
    """Check a request, and refuse one that cannot fit in memory before any work is done."""
    if num_draws is not None and target_ess is not None:
        raise ValueError("Pass num_draws or target_ess, not both: each says when to stop.")
    if progress is not None and not isinstance(progress, bool | np.bool_):
        raise TypeError(f"progress must be True, False or None, but got {progress!r}.")
    if target_ess is None:
        num_draws = checks.count("num_draws", DEFAULT_DRAWS if num_draws is None else num_draws)
    else:
        target_ess = checks.positive("target_ess", target_ess)
    batching = setup.batching
    require_room(setup, form.layout)
    recorder, stored = recorder_of(form.keep, form.layout)
    if stored.size == 0:
        raise ValueError(
            "There is nothing to store. The position, and keep's output, need numbers."
        )
    fewest = num_chains * num_draws if num_draws else math.ceil(target_ess or 0)
    size = fewest * (stored.size + 4) * stored.dtype.itemsize
    memory.require(
        size, "The draws", "Ask for fewer draws and more thinning, or store less with keep"
    )
    return Job(
        potential=batching.uploaded(potential),
        recorder=batching.uploaded(recorder),
        stored=stored,
        form=dataclasses.replace(form, spans_hosts=batching.spans_hosts),
        setup=setup,
        num_chains=num_chains,
        num_draws=num_draws,
        target_ess=target_ess,
        max_rounds=min(checks.count("max_rounds", max_rounds), MOST_ROUNDS),
        deadline=deadline,
        progress=progress,
        checkpoint=None if checkpoint is None else npz.writable_path("checkpoint", checkpoint),
    )


def deadline(max_seconds: float | None) -> float | None:
    """The time at which a call that begins now is to end, by `time.monotonic`."""
    if max_seconds is None:
        return None
    return time.monotonic() + checks.positive("max_seconds", max_seconds)
