"""A whole run as one JAX program, for a call under `jit` or `vmap`.

It makes the same calls in the same order as the host's loop, so it gives the same draws, up to
rounding. Only the host can watch the ESS, show progress, save and be interrupted.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from prlmc_jax.driver import store
from prlmc_jax.driver.random_starts import RandomStarts, searched_from
from prlmc_jax.driver.request import Job
from prlmc_jax.model.anywhere import select, when
from prlmc_jax.model.batching import Setup
from prlmc_jax.results.record import Ending, Record
from prlmc_jax.sampler import stages
from prlmc_jax.sampler.round import Draw
from prlmc_jax.sampler.snapshot import Snapshot, with_chains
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
    last = stages.setups(job.setup, snapshot.tuning.kernel)[-1]
    return job.record(last, *program(snapshot, starts, job.max_rounds))


def _collected(
    job: Job,
    source: RandomStarts | None,
    num_draws: int,
    snapshot: Snapshot,
    starts: jax.Array,
    max_rounds: jax.Array,
) -> tuple[Snapshot, Draw, jax.Array]:
    last_round, shape = max_rounds.astype(jnp.int32), (job.num_chains, num_draws)
    window, *others = stages.setups(job.setup, snapshot.tuning.kernel)
    # Either kernel may turn out to give the draws, so both write to one flat array.
    room = job.blank(1, job.num_chains * num_draws + window.width, jnp)
    room = jax.tree.map(lambda part: part[0], room)

    snapshot = searched_from(source, job, snapshot, starts, last_round)
    run = stages.start(window, snapshot)
    snapshot, room, places, count = _drawn(job, window, run, room, shape, last_round)
    for setup in others:
        is_due, run = stages.must_hand_over(window, snapshot), stages.handed_over(setup, snapshot)
        of_window = with_chains(snapshot, setup), places, count
        snapshot, room, places, count = _drawn(job, setup, run, room, shape, last_round * is_due)
        snapshot, places, count = select(is_due, (snapshot, places, count), of_window)

    is_drawn = jnp.broadcast_to(jnp.arange(num_draws) < count, shape)
    draws = select(is_drawn, jax.tree.map(lambda part: part[places], room), job.blank(*shape, jnp))
    short = jnp.where(snapshot.is_hopeless, Ending.HOPELESS, Ending.MAX_ROUNDS)
    return snapshot, draws, jnp.where(count == num_draws, Ending.FINISHED, short).astype(jnp.int32)


def _drawn(
    job: Job, setup: Setup, run: Run, room: Draw, shape: tuple[int, int], last_round: jax.Array
) -> tuple[Snapshot, Draw, jax.Array, jax.Array]:
    """Run one kernel until it has filled chains of this `shape`, or must stop or hand over.

    Also returns where in the `room` the chains' draws are, and how many each has.
    """
    needed = store.draws_per_walker(setup.num_chains, *shape)
    firsts = needed * jnp.arange(setup.num_chains, dtype=jnp.int32)[:, None]

    def goes_on(carry: tuple[Run, Draw, jax.Array]) -> jax.Array:
        run, _, taken = carry
        return jnp.logical_and(taken < needed, stages.may_go_on(setup, run, last_round))

    def reviewed(run: Run) -> Run:
        return stages.review(job.potential, setup, run, last_round, may_drop=True)

    def more(carry: tuple[Run, Draw, jax.Array]) -> tuple[Run, Draw, jax.Array]:
        run, room, taken = carry
        run, block, ready = stages.advance(job.potential, setup, run, needed - taken, last_round)
        offsets = jnp.arange(block.logdensity.shape[1], dtype=jnp.int32)
        places = jnp.where(offsets < ready, firsts + taken + offsets, len(room.logdensity))
        room = jax.tree.map(
            lambda old, new: old.at[places].set(new, mode="drop"), room, job.store(block)
        )
        run = when(run.rounds == run.stage_end, reviewed, run)
        return run, room, (taken + ready) * run.reviewed.warm

    run, room, taken = lax.while_loop(goes_on, more, (run, room, jnp.int32(0)))
    count = jnp.minimum(store.draws_per_chain(setup.num_chains, shape[0], taken), shape[1])
    places = store.end_to_end(setup.num_chains, needed, shape, count)
    return stages.snapshot_of(run), room, places, count
