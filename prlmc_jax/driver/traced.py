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
from prlmc_jax.model.anywhere import select
from prlmc_jax.results.record import Ending, Record
from prlmc_jax.sampler import relay, stages
from prlmc_jax.sampler.relay import Relay
from prlmc_jax.sampler.round import Draw
from prlmc_jax.sampler.snapshot import Snapshot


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
    setups = stages.setups(job.setup, snapshot.tuning.kernel)
    counts = [setup.num_chains for setup in setups]
    needs = [store.draws_per_walker(count, *shape) for count in counts]

    def goes_on(carry: tuple[Relay, Draw, jax.Array]) -> jax.Array:
        state, _, taken = carry
        return jnp.logical_and(
            state.chosen([taken < n for n in needs]), state.may_go_on(last_round)
        )

    def more(carry: tuple[Relay, Draw, jax.Array]) -> tuple[Relay, Draw, jax.Array]:
        state, room, taken = carry
        wanted = [needed - taken for needed in needs]
        state, blocks, ready = relay.advance(job.potential, setups, state, wanted, last_round)
        for block, count, needed in zip(blocks, ready, needs, strict=True):
            room = _stored(room, job.store(block), count, taken, needed)
        state = relay.reviewed_if_due(job.potential, setups, state, last_round, may_drop=True)
        return state, room, (taken + sum(ready)) * state.read(lambda run: run.reviewed.warm)

    # Either kernel may turn out to give the draws, so both write to one flat array.
    room = job.blank(1, job.num_chains * num_draws + job.setup.width, jnp)
    room = jax.tree.map(lambda part: part[0], room)
    state = relay.start(setups, searched_from(source, job, snapshot, starts, last_round))
    state, room, taken = lax.while_loop(goes_on, more, (state, room, jnp.int32(0)))

    reached = state.chosen([store.draws_per_chain(n, job.num_chains, taken) for n in counts])
    reached, snapshot = jnp.minimum(reached, num_draws), state.snapshot(setups)
    places = state.chosen(
        [store.end_to_end(*each, shape, reached) for each in zip(counts, needs, strict=True)]
    )
    is_drawn = jnp.broadcast_to(jnp.arange(num_draws) < reached, shape)
    draws = select(is_drawn, jax.tree.map(lambda part: part[places], room), job.blank(*shape, jnp))
    short = jnp.where(snapshot.is_hopeless, Ending.HOPELESS, Ending.MAX_ROUNDS)
    ending = jnp.where(reached == num_draws, Ending.FINISHED, short)
    return snapshot, draws, ending.astype(jnp.int32)


def _stored(room: Draw, block: Draw, count: jax.Array, taken: jax.Array, stride: int) -> Draw:
    """The flat `room`, with the first `count` draws of a block after each walker's `taken`."""
    walkers, offsets = (jnp.arange(n, dtype=jnp.int32) for n in block.logdensity.shape)
    places = walkers[:, None] * stride + taken + offsets
    places = jnp.where(offsets < count, places, len(room.logdensity))
    return jax.tree.map(lambda old, new: old.at[places].set(new, mode="drop"), room, block)  # type: ignore[no-any-return]
