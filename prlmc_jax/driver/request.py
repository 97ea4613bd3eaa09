"""A checked request for draws: what to store, and when to stop."""

import dataclasses
import math
import os
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from prlmc_jax.model.layout import Layout
from prlmc_jax.results import npz
from prlmc_jax.results.record import Ending, Form, Record
from prlmc_jax.runtime import checks, memory
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.sampler.kernel import Draw
from prlmc_jax.warmup.state import State

DEFAULT_DRAWS = 1000


@dataclasses.dataclass(frozen=True)
class Job:
    """Exactly one of `num_draws` and `target_ess` is set.

    Until a record is made, the `position` of a `Draw` is the list of the stored leaves.
    """

    form: Form
    stored: Layout
    num_chains: int  # of the result
    num_draws: int | None
    target_ess: float | None
    max_rounds: int
    deadline: float | None  # by `time.monotonic`
    progress: bool | None
    checkpoint: Path | None
    cores: int

    def blank(self, count: int) -> Draw:
        """So many draws of each chain, filled with NaN."""
        shape = self.num_chains, count

        def missing(leaf: jax.ShapeDtypeStruct) -> Array:
            filler = np.nan if jnp.issubdtype(leaf.dtype, jnp.inexact) else 0
            return np.full(shape + leaf.shape, filler, leaf.dtype)

        number = np.full(shape, np.nan, self.form.layout.dtype)
        position = list(map(missing, self.stored.leaves))
        return Draw(position, number, np.zeros(shape, bool), number, number)

    def record(self, state: State, draws: Draw, ending: Ending) -> Record:
        position = self.stored.structure.unflatten(draws.position)
        return Record(self.form, state.to_keep(), draws._replace(position=position), ending)

    def bytes_of(self, count: float) -> int:
        """What so many draws take, over all chains."""
        return int(count * (self.stored.size + 4) * self.stored.dtype.itemsize)


def make_job(
    form: Form,
    stored: Layout,
    num_chains: int,
    num_draws: int | None,
    target_ess: float | None,
    max_rounds: int,
    deadline: float | None,
    progress: bool | None,
    checkpoint: str | os.PathLike[str] | None,
    cores: int,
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
    if stored.size == 0:
        raise ValueError(
            "There is nothing to store. The position, and keep's output, need numbers."
        )
    path = None if checkpoint is None else npz.writable_path("checkpoint", checkpoint)
    limits = num_draws, target_ess, checks.count("max_rounds", max_rounds), deadline
    job = Job(form, stored, num_chains, *limits, progress, path, cores)
    size = job.bytes_of(num_chains * num_draws if num_draws else math.ceil(target_ess or 0))
    memory.require(
        size, "The draws", "Ask for fewer draws and more thinning, or store less with keep"
    )
    return job


def deadline(max_seconds: float | None) -> float | None:
    """The time at which a call that begins now is to end, by `time.monotonic`."""
    if max_seconds is None:
        return None
    return time.monotonic() + checks.positive("max_seconds", max_seconds)
