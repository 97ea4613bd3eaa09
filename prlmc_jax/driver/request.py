"""A checked request for draws: what to sample, what to store and when to stop."""

import dataclasses
import math
import os
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from prlmc_jax.model import checks, memory, programs
from prlmc_jax.model.batching import Setup
from prlmc_jax.model.layout import Layout
from prlmc_jax.model.potential import recorder_of
from prlmc_jax.results import npz
from prlmc_jax.results.record import Ending, Form, Record
from prlmc_jax.sampler.round import Draw
from prlmc_jax.sampler.snapshot import MOST_ROUNDS, Snapshot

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
    setup: Setup  # that the run begins with
    num_chains: int  # of the result
    num_draws: int | None
    target_ess: float | None
    max_rounds: int
    progress: bool | None
    checkpoint: Path | None

    def store(self, draws: Draw) -> Draw:
        """What is stored of draws of the flat position, with leading axes (chain, draw)."""
        if self.form.stores_position:
            return draws._replace(position=self.stored.split(draws.position))
        return draws._replace(position=programs.call(_recorded, self.recorder, draws.position))

    def blank(self, num_chains: int, num_draws: int, xp: ModuleType) -> Draw:
        """Room for draws, in NumPy or in JAX, filled with NaN."""
        shape = num_chains, num_draws

        def missing(leaf: jax.ShapeDtypeStruct) -> Any:
            filler = np.nan if jnp.issubdtype(leaf.dtype, jnp.inexact) else 0
            return xp.full(shape + leaf.shape, filler, leaf.dtype)

        number = xp.full(shape, np.nan, self.form.layout.dtype)
        position = list(map(missing, self.stored.leaves))
        return Draw(position, number, xp.zeros(shape, bool), number, number)

    def record(self, setup: Setup, snapshot: Snapshot, draws: Draw, ending: Ending | Any) -> Record:
        form = dataclasses.replace(self.form, num_midpoints=setup.num_midpoints)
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
    remedy = "Lower width, num_chains or num_midpoints"
    memory.require(memory.of_slots(setup.width, form.layout), "The window", remedy)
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
        potential=setup.batching.place(potential),
        recorder=jax.device_put(recorder),
        stored=stored,
        form=dataclasses.replace(form, spans_hosts=setup.batching.spans_hosts),
        setup=setup,
        num_chains=num_chains,
        num_draws=num_draws,
        target_ess=target_ess,
        max_rounds=min(checks.count("max_rounds", max_rounds), MOST_ROUNDS),
        progress=progress,
        checkpoint=None if checkpoint is None else npz.writable_path("checkpoint", checkpoint),
    )


def _recorded(recorder: Partial, positions: jax.Array) -> Any:
    return jax.vmap(jax.vmap(recorder))(positions)
