"""A call under `jit` or `vmap`. It is the same run, with its gradients served by the trace."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from prlmc_jax.driver.loop import Run
from prlmc_jax.driver.request import Job
from prlmc_jax.model.model import JaxModel
from prlmc_jax.model.served import served
from prlmc_jax.model.target import Target
from prlmc_jax.results.record import Ending, Record
from prlmc_jax.results.result import Result, of_fixed_size
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.warmup.state import State


def finished(
    job: Job,
    model: JaxModel,
    first: Callable[[Array, Array], State],
    key: Array,
    starts: Array,
) -> Result:
    """Run from `first(key, starts)`. The draws that it does not reach are NaN."""
    if job.num_draws is None or job.checkpoint is not None or job.deadline is not None:
        raise ValueError(
            "target_ess, max_seconds and checkpoint do not work under jit or vmap, which fix "
            "shapes and must repeat themselves. Pass num_draws, and max_rounds for a limit, or "
            "call sample outside them: it compiles itself."
        )
    job, num_draws = dataclasses.replace(job, progress=False), job.num_draws

    def padded(record: Record) -> Result:
        reached, count = record.reached(), num_draws - record.draws.logdensity.shape[1]
        if count:
            reached = jax.tree.map(lambda *parts: np.hstack(parts), reached, job.blank(count))
        return of_fixed_size(job.record(record.state, reached, record.ending))

    def run(target: Target, key: Array, starts: Array) -> Any:
        return padded(Run(job, target, first(key, starts)).finish())

    state = first(np.zeros(2, np.uint32), np.zeros(starts.shape, starts.dtype))
    example = padded(job.record(state, job.blank(0), Ending.HOPELESS))
    given = model.potential, model.recorder, model.batching, model.like(state.plan.width)
    return served(run, (key, starts), example, *given)
