"""A whole run as one JAX program, for a call under `jit` or `vmap`.

It makes the same calls in the same order as the host's loop, so it gives the same draws, up to
rounding. Only the host can watch the ESS, show progress, save and be interrupted.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from prlmc_jax.driver.random_starts import RandomStarts, searched_from
from prlmc_jax.driver.request import Job
from prlmc_jax.model.anywhere import select
from prlmc_jax.results.record import Ending, Record
from prlmc_jax.sampler import stages
from prlmc_jax.sampler.round import Draw
from prlmc_jax.sampler.snapshot import Snapshot
from prlmc_jax.sampler.stages import Run


def collect(job: Job, source: RandomStarts | None, snapshot: Snapshot, starts: jax.Array) -> Record:
    """Search, warm up and collect `job.num_draws` draws. Those that are not reached stay NaN."""
    if job.num_draws is None or job.checkpoint is not None:
        raise ValueError(
            "target_ess and checkpoint do not work under jit or vmap, which fix shapes and write "
            "no files. Pass num_draws alone, or call sample outside them: it compiles itself."
        )
    # Inside jit every array is a tracer, which tells the code that runs anywhere where it is.
    program = jax.jit(functools.partial(_collected, job, source, job.num_draws))
    return job.record(job.setup, *program(snapshot, starts, job.max_rounds))


def _collected(
    job: Job,
    source: RandomStarts | None,
    num_draws: int,
    snapshot: Snapshot,
    starts: jax.Array,
    max_rounds: jax.Array,
) -> tuple[Snapshot, Draw, jax.Array]:
    last_round = max_rounds.astype(jnp.int32)

    def goes_on(carry: tuple[Run, Draw, jax.Array]) -> jax.Array:
        run, _, count = carry
        return jnp.logical_and(count < num_draws, stages.may_go_on(run, last_round))

    def more(carry: tuple[Run, Draw, jax.Array]) -> tuple[Run, Draw, jax.Array]:
        run, draws, count = carry
        run, block, ready = stages.advance(
            job.potential, job.setup, run, num_draws - count, last_round
        )
        offsets = jnp.arange(block.logdensity.shape[1], dtype=jnp.int32)
        places = jnp.where(offsets < ready, count + offsets, num_draws)
        block = job.store(block)
        draws = jax.tree.map(lambda old, new: old.at[:, places].set(new, mode="drop"), draws, block)
        run = stages.reviewed_if_due(job.setup, run, may_drop=True)
        return run, draws, (count + ready) * run.reviewed.warm

    snapshot = searched_from(source, job, snapshot, starts, last_round)
    run = stages.ready_to_draw(job.potential, job.warmup, job.setup, snapshot, last_round)
    blank = job.blank(job.setup, num_draws, jnp)
    run, draws, count = lax.while_loop(goes_on, more, (run, blank, jnp.int32(0)))
    is_drawn = jnp.broadcast_to(jnp.arange(num_draws) < count, blank.logdensity.shape)
    short = jnp.where(run.reviewed.is_hopeless, Ending.HOPELESS, Ending.MAX_ROUNDS)
    ending = jnp.where(count == num_draws, Ending.FINISHED, short).astype(jnp.int32)
    return stages.snapshot_of(run), select(is_drawn, draws, blank), ending
