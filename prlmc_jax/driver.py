"""Run stages until there are enough draws: in a traced loop under `jit`, or else from the host.

Both loops make the same calls in the same order, so they give the same draws. Only the host's
can watch the ESS, show progress, save and be interrupted.
"""

import dataclasses
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from prlmc_jax import checks, convergence, memory, stages, storage
from prlmc_jax.chains import Draw, Setup
from prlmc_jax.layout import Layout
from prlmc_jax.progress import Bar
from prlmc_jax.record import Ending, Form, Record
from prlmc_jax.stages import Run, Snapshot

_FIRST_CHECK = 16  # draws per chain before the ESS means anything
_PATIENCE = 3000  # rounds after which chains that do not mix are given up
_SECONDS_BETWEEN_SAVES = 2.0


@dataclasses.dataclass(frozen=True)
class Job:
    """What to sample and when to stop. Exactly one of `num_draws` and `target_ess` is set."""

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
            _record_block.eval_shape(self.recorder, point),
        )


def first_snapshot(
    job: Job, key: jax.Array, points: Any, target_bias: float, thinning: int
) -> Snapshot:
    """Run the search. Compiling is most of a small model's time, so the rounds compile meanwhile."""
    setup = job.setup
    inputs = (key, job.potential, setup, points, target_bias, thinning, job.max_rounds)
    if checks.is_traced(inputs) or setup.batching.devices is not None:
        return stages.first_snapshot(*inputs)  # type: ignore[no-any-return]
    run = stages.start.eval_shape(setup, stages.first_snapshot.eval_shape(*inputs))
    rounds = stages.advance.lower(job.potential, setup, run, np.int32(0), np.int32(0))
    with ThreadPoolExecutor(max_workers=1) as pool:
        pool.submit(rounds.compile)
        snapshot: Snapshot = stages.first_snapshot(*inputs)
        stages.start.lower(setup, snapshot).compile()
        stages.review.lower(setup, run).compile()
    return snapshot


def traced(job: Job, snapshot: Snapshot) -> Record:
    """Collect `job.num_draws` draws in pure JAX. Those that are not reached stay NaN."""
    num_draws, setup = job.num_draws, job.setup
    assert num_draws is not None
    last_round = jnp.int32(job.max_rounds)

    def goes_on(carry: tuple[Run, Draw, jax.Array]) -> jax.Array:
        run, _, count = carry
        return (count < num_draws) & (run.rounds < last_round) & ~stages.is_hopeless(run.reviewed)

    def collect(carry: tuple[Run, Draw, jax.Array]) -> tuple[Run, Draw, jax.Array]:
        run, draws, count = carry
        run, block, ready = stages.advance(job.potential, setup, run, num_draws - count, last_round)
        offsets = jnp.arange(block.logdensity.shape[1], dtype=jnp.int32)
        places = jnp.where(offsets < ready, count + offsets, num_draws)
        block = block._replace(position=_record_block(job.recorder, block.position))
        draws = jax.tree.map(lambda old, new: old.at[:, places].set(new, mode="drop"), draws, block)
        run = lax.cond(run.rounds == run.stage_end, stages.review, lambda _, run: run, setup, run)
        return run, draws, count + ready

    carry = (stages.start(setup, snapshot), _blank(job, num_draws, jnp), jnp.int32(0))
    run, draws, count = lax.while_loop(goes_on, collect, carry)
    short = jnp.where(stages.is_hopeless(run.reviewed), Ending.HOPELESS, Ending.MAX_ROUNDS)
    ending = jnp.where(count == num_draws, Ending.FINISHED, short).astype(jnp.int32)
    return Record(job.form, stages.snapshot_of(run), draws, ending)


class _Reached(NamedTuple):
    """How far the host has come. It is replaced whole, so an interrupt finds it consistent."""

    run: Run
    reviewed: Snapshot  # `run.reviewed`, on the host
    rounds: int
    blocks: tuple[Draw, ...]
    count: int

    def draws(self) -> Draw:
        joined: Draw = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *self.blocks)
        return joined


def on_host(job: Job, run: Run, earlier: Draw | None = None) -> Record:
    """Collect draws after the `earlier` ones. Arrays in the record are NumPy's."""
    earlier = _blank(job, 0, np) if earlier is None else earlier
    count = earlier.logdensity.shape[1]
    reached = _Reached(run, jax.device_get(run.reviewed), int(run.rounds), (earlier,), count)
    last_round = job.max_rounds
    goal = max(count, _FIRST_CHECK) if job.num_draws is None else count + job.num_draws
    ending, next_save, next_look = None, 0.0, reached.rounds + _PATIENCE
    with Bar(job.progress) as bar:
        try:
            while ending is None:
                if reached.count >= goal:
                    goal, ending = _next_goal(job, reached)
                elif stages.is_hopeless(reached.reviewed):
                    ending = Ending.HOPELESS
                elif reached.rounds >= last_round:
                    ending = Ending.MAX_ROUNDS
                elif reached.rounds >= next_look:
                    next_look += next_look // 4
                    ending = Ending.NOT_MIXING if _is_futile(job, reached, goal) else None
                else:
                    reached = _advanced(job, reached, goal, last_round)
                    if bar.is_due():
                        _show(bar, job, reached, goal)
                    if job.checkpoint is not None and time.monotonic() > next_save:
                        next_save = _save(job, reached, job.checkpoint)
        except KeyboardInterrupt:
            ending = Ending.INTERRUPTED
        if bar.is_visible():
            _show(bar, job, reached, goal)
    record = _record(job, reached, ending)
    if job.checkpoint is not None:
        storage.write(record, job.checkpoint)
    return record


def _advanced(job: Job, reached: _Reached, goal: int, last_round: int) -> _Reached:
    limits = np.int32(goal - reached.count), np.int32(last_round)
    run, block, ready = stages.advance(job.potential, job.setup, reached.run, *limits)
    rounds, count = int(run.rounds), int(ready)
    blocks, reviewed = reached.blocks, reached.reviewed
    if count > 0:
        if job.form.stores_position:
            position = job.form.layout.unflatten(np.asarray(block.position))
        else:
            position = _record_block(job.recorder, block.position)
        block = block._replace(position=position)
        blocks += (jax.tree.map(lambda part: np.array(np.asarray(part)[:, :count]), block),)
    if rounds == reviewed.rounds + reviewed.stage_length:
        run = stages.review(job.setup, run)
        reviewed = jax.device_get(run.reviewed)
    return _Reached(run, reviewed, rounds, blocks, reached.count + count)


def _next_goal(job: Job, reached: _Reached) -> tuple[int, Ending | None]:
    """The number of draws at which to look at the ESS again, or the reason to stop."""
    count, target = reached.count, job.target_ess
    if target is None:
        return count, Ending.FINISHED
    values = _watched(job, reached)
    ess = _smallest(convergence.ess_of_moments, values)
    if ess >= target:  # Ranks are slow to find, and seldom give the smallest.
        ess = _smallest(convergence.ess_bulk, values)
    if ess >= target:
        return count, Ending.FINISHED
    # Aim a little short of what the ESS so far predicts, since it is noisy.
    growth = min(1.0, 0.7 * (target / ess - 1)) if ess > 0 else 1.0
    if values.nbytes * (1 + growth) > memory.limit():
        return count, Ending.MEMORY
    return count + math.ceil(count * max(growth, 0.02)), None


def _is_futile(job: Job, reached: _Reached, goal: int) -> bool:
    """Whether most of the run is still ahead, and its ESS is small and no longer grows."""
    num_chains, count = job.setup.num_chains, reached.count
    if count < max(_FIRST_CHECK, 800 / num_chains) or (job.num_draws and 2 * count > goal):
        return False
    values = _watched(job, reached)
    ess, early = (_smallest(convergence.ess_of_moments, values[:, :n]) for n in (count, count // 4))
    return not ess > min(6 * max(num_chains, 4), 1.6 * early)


def _watched(job: Job, reached: _Reached) -> np.ndarray:
    """The stored quantities whose ESS counts, with shape (chain, draw, quantity)."""
    stored = reached.draws().position
    values: np.ndarray = Layout.of(stored, leading_axes=2).flatten(stored)
    if job.form.stores_position or not convergence.varies(values).any():
        return values
    return values[..., convergence.varies(values)]  # A function of the position may be constant.


def _smallest(ess: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> float:
    return float(convergence.by_columns(ess, values).min())


def _show(bar: Bar, job: Job, reached: _Reached, goal: int) -> None:
    phase = "sampling" if reached.reviewed.warm else "warm-up"
    divergences = int(reached.reviewed.kept.divergences)
    divergences += int(reached.run.stage.divergences) if reached.reviewed.warm else 0
    bar.show(phase, reached.count, goal, reached.rounds, divergences, lambda: _rough_ess(reached))


def _rough_ess(reached: _Reached) -> float:
    """The smallest ESS among the first few numbers of each stored leaf."""

    def few(*parts: np.ndarray) -> np.ndarray:
        rows = [part.reshape(*part.shape[:2], math.prod(part.shape[2:]))[..., :8] for part in parts]
        return np.concatenate(rows, axis=1, dtype=np.float64)

    leaves = jax.tree.leaves(jax.tree.map(few, *(block.position for block in reached.blocks)))
    return _smallest(convergence.ess_of_moments, np.dstack(leaves))


def _save(job: Job, reached: _Reached, path: Path) -> float:
    """Write a checkpoint, and return when the next is due. Saving takes a tenth of the time at most."""
    began = time.monotonic()
    storage.write(_record(job, reached, Ending.INTERRUPTED), path)
    return began + max(_SECONDS_BETWEEN_SAVES, 10 * (time.monotonic() - began))


def _record(job: Job, reached: _Reached, ending: Ending) -> Record:
    run = jax.device_get(reached.run._replace(history=None, waiting=None))  # type: ignore[arg-type]
    return Record(job.form, stages.snapshot_of(run), reached.draws(), np.int32(ending))


def _blank(job: Job, num_draws: int, xp: Any) -> Draw:
    shape, dtype = (job.setup.num_chains, num_draws), job.form.layout.dtype

    def missing(leaf: jax.ShapeDtypeStruct) -> Any:
        return xp.full(
            leaf.shape, np.nan if jnp.issubdtype(leaf.dtype, jnp.inexact) else 0, leaf.dtype
        )

    number = missing(jax.ShapeDtypeStruct(shape, dtype))
    return Draw(jax.tree.map(missing, job.stored(*shape)), number, xp.zeros(shape, bool), number)


@jax.jit
def _record_block(recorder: Partial, positions: jax.Array) -> Any:
    return jax.vmap(jax.vmap(recorder))(positions)
