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

from prlmc_jax.model import checks, memory
from prlmc_jax.model.batching import Setup
from prlmc_jax.model.layout import Layout
from prlmc_jax.model.potential import LogDensity, potential_of, recorder_of
from prlmc_jax.results import npz
from prlmc_jax.results.record import Form
from prlmc_jax.sampler.round import Draw

DEFAULT_DRAWS = 1000
_MOST_ROUNDS = 2**30  # Rounds are counted in 32 bits.


@dataclasses.dataclass(frozen=True)
class Job:
    """Exactly one of `num_draws` and `target_ess` is set."""

    potential: Partial
    recorder: Partial
    form: Form
    setup: Setup
    num_draws: int | None
    target_ess: float | None
    max_rounds: int
    progress: bool | None
    checkpoint: Path | None

    def stored(self, *leading: int) -> Any:
        """The shapes and types of what is stored for positions with these leading axes."""
        layout = self.form.layout
        point = jax.ShapeDtypeStruct((1, 1, layout.size), layout.dtype)
        return jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leading + leaf.shape[2:], leaf.dtype),
            _recorded.eval_shape(self.recorder, point),
        )

    def store(self, positions: jax.Array) -> Any:
        """What is stored for flat positions with leading axes (chain, draw)."""
        return _recorded(self.recorder, positions)

    def blank(self, num_draws: int, xp: ModuleType) -> Draw:
        """Room for draws, in NumPy or in JAX, filled with NaN."""
        shape, dtype = (self.setup.num_chains, num_draws), self.form.layout.dtype

        def missing(leaf: jax.ShapeDtypeStruct) -> Any:
            filler = np.nan if jnp.issubdtype(leaf.dtype, jnp.inexact) else 0
            return xp.full(leaf.shape, filler, leaf.dtype)

        position = jax.tree.map(missing, self.stored(*shape))
        number = xp.full(shape, np.nan, dtype)
        return Draw(position, number, xp.zeros(shape, bool), number)


def make_job(
    logdensity_fn: LogDensity,
    args: tuple[Any, ...],
    form: Form,
    setup: Setup,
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
    memory.require(
        memory.of_slots(setup.width, form.layout), "The window", "Lower num_chains or num_midpoints"
    )
    job = Job(
        potential=setup.batching.place(potential_of(logdensity_fn, form.layout, args)),
        recorder=setup.batching.place(recorder_of(form.keep, form.layout)),
        form=form,
        setup=setup,
        num_draws=num_draws,
        target_ess=target_ess,
        max_rounds=min(checks.count("max_rounds", max_rounds), _MOST_ROUNDS),
        progress=progress,
        checkpoint=None if checkpoint is None else npz.writable_path("checkpoint", checkpoint),
    )
    stored = Layout.of(job.stored())
    if stored.size == 0:
        raise ValueError(
            "There is nothing to store. The position, and keep's output, need numbers."
        )
    fewest = setup.num_chains * num_draws if num_draws else math.ceil(target_ess or 0)
    size = fewest * (stored.size + 3) * stored.dtype.itemsize
    memory.require(
        size, "The draws", "Ask for fewer draws and more thinning, or store less with keep"
    )
    return job


@jax.jit
def _recorded(recorder: Partial, positions: jax.Array) -> Any:
    return jax.vmap(jax.vmap(recorder))(positions)
