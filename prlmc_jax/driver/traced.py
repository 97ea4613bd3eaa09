"""A whole run as one JAX program, for a call under `jit` or `vmap`.

It gives the same draws as on the host, up to rounding. Only the host can watch the ESS or the
clock, show progress, save, be interrupted, and look for a latent field once a run proves slow.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from prlmc_jax.driver import collecting, fields, loop, store
from prlmc_jax.driver.field_search import Seeker
from prlmc_jax.driver.random_starts import RandomStarts
from prlmc_jax.driver.request import Job
from prlmc_jax.driver.searching import searched
from prlmc_jax.engine import stage
from prlmc_jax.engine.kernel import Kernel
from prlmc_jax.engine.round import Draw
from prlmc_jax.engine.snapshot import MOST_ROUNDS, Snapshot
from prlmc_jax.engine.stage import Run
from prlmc_jax.results.record import Ending, Record
from prlmc_jax.runtime import programs
from prlmc_jax.runtime.anywhere import Array, integer, select


def sample(
    job: Job, given: Partial, source: RandomStarts | None, snapshot: Snapshot, starts: Array
) -> Record:
    """Search, warm up and collect `job.num_draws` draws. Those that are not reached stay NaN.

    The job's potential is traced, where the `given` one may not be.
    """
    if job.num_draws is None or job.checkpoint is not None or job.deadline is not None:
        raise ValueError(
            "target_ess, max_seconds and checkpoint do not work under jit or vmap, which fix "
            "shapes, read no clock and write no files. Pass num_draws, and max_rounds for a limit, "
            "or call sample outside them: it compiles itself."
        )
    # Inside jit every array is a tracer, which tells the code that runs anywhere where it is.
    program = jax.jit(functools.partial(_sampled, _Collector(job, job.num_draws), source))
    starts = starts.reshape(-1, starts.shape[-1])
    snapshot = fields.if_sparse(Seeker(given, job.setup, job.max_rounds), snapshot, starts)
    return job.record(job.setup.kernels[-1], *program(snapshot, starts, integer(job.max_rounds)))


@dataclasses.dataclass(frozen=True)
class _Collector:
    """A `Watcher` whose notes are a flat array of draws, since either kernel may give them."""

    job: Job
    num_draws: int

    def needed(self, kernel: Kernel) -> int:
        return store.draws_per_walker(kernel.num_chains, self.job.num_chains, self.num_draws)

    def next_stop(self, run: Run) -> tuple[Array, Array]:
        is_exact = run.reviewed.tuning.is_exact
        goal = self.job.setup.running(is_exact, lambda kernel: integer(self.needed(kernel)))
        return goal, integer(MOST_ROUNDS)

    def noted(self, notes: Draw, before: Run, advanced: Run, reviewed: Run) -> Draw:
        setup = self.job.setup

        def origins(kernel: Kernel) -> np.ndarray:
            chains = np.arange(setup.num_chains, dtype=np.int32)
            return np.where(chains < kernel.num_chains, chains * self.needed(kernel), len(notes[1]))

        numbers = jnp.stack([before.num_draws, advanced.num_draws])
        places = numbers, setup.running(before.reviewed.tuning.is_exact, origins), setup.batching
        return programs.call(
            collecting.collected, self.job.recorder, notes, advanced.buffers.ring, *places
        )


def _sampled(
    collector: _Collector,
    source: RandomStarts | None,
    snapshot: Snapshot,
    starts: jax.Array,
    last_round: jax.Array,
) -> tuple[Snapshot, Draw, jax.Array]:
    job, num_draws = collector.job, collector.num_draws
    setup, shape = job.setup, (job.num_chains, num_draws)
    snapshot = searched(job.potential, setup, snapshot, starts, last_round, source)
    room = job.blank((job.num_chains * num_draws + setup.width,), jnp)
    run, room = loop.drive(
        job.potential, setup, stage.start(setup, snapshot), last_round, collector, room
    )

    def chains(kernel: Kernel) -> tuple[Array, Array]:
        count = store.draws_per_chain(kernel.num_chains, job.num_chains, run.num_draws)
        count = jnp.minimum(count, num_draws)
        return count, store.end_to_end(kernel.num_chains, collector.needed(kernel), shape, count)

    snapshot, _ = stage.snapshot_of(setup, run)
    reached, places = setup.running(snapshot.tuning.is_exact, chains)
    is_drawn = jnp.broadcast_to(jnp.arange(num_draws) < reached, shape)
    draws = select(is_drawn, jax.tree.map(lambda part: part[places], room), job.blank(shape, jnp))
    short = jnp.where(snapshot.is_hopeless, Ending.HOPELESS, Ending.MAX_ROUNDS)
    ending = jnp.where(reached == num_draws, Ending.FINISHED, short)
    return setup.batching.agreed((snapshot, draws, ending.astype(jnp.int32)))
