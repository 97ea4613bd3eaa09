"""The one call from a log density to draws, and the call that continues it."""

import dataclasses
import math
import os
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from prlmc_jax import checks, driver, memory, stages, starts, storage, target
from prlmc_jax.chains import Setup
from prlmc_jax.driver import Job
from prlmc_jax.gradients import Batching, Devices
from prlmc_jax.layout import Layout, PyTree
from prlmc_jax.record import Ending, Form, Record
from prlmc_jax.result import Result, from_record, record_of
from prlmc_jax.target import LogDensity
from prlmc_jax.trouble import SamplingWarning

DEFAULT_DRAWS = 1000
_MOST_ROUNDS = 2**30  # Rounds are counted in 32 bits.


def sample(
    rng_key: jax.Array,
    logdensity_fn: LogDensity,
    initial_position: PyTree,
    *,
    args: tuple[Any, ...] = (),
    num_draws: int | None = None,
    target_ess: float | None = None,
    num_chains: int | None = None,
    num_midpoints: int = 4,
    target_bias: float = 0.02,
    max_rounds: int = 100_000,
    progress: bool | None = None,
    start_per_chain: bool = False,
    thinning: int = 1,
    keep: Callable[[PyTree], PyTree] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Devices = None,
    batch_size: int | None = None,
) -> Result:
    """Draw from a log density, with automatic warm-up and parallel randomized midpoints.

    There is no Metropolis step, so the draws have a small bias, which the run estimates and
    controls. Trouble gives a `SamplingWarning`. With `num_draws` the call also works under `jit`
    and `vmap`, where it is silent: read `result.warnings()` afterwards.

    Args:
        rng_key: A JAX key. The same key gives the same draws.
        logdensity_fn: Called as `logdensity_fn(position, *args)`; returns one number. The
            position must be unconstrained.
        initial_position: Any pytree of numbers at which the density is finite.
        args: The model's data. New arrays of the same shapes need no new compilation.
        num_draws: Draws for each chain: 1,000 unless this or `target_ess` is given.
        target_ess: Run until every coordinate and its centred square have this effective size.
        num_chains: 16, or the number of starts with `start_per_chain`.
        num_midpoints: Gradients for each chain in a round.
        target_bias: The relative error in variance to aim for. An eighth of it halves the step.
        max_rounds: End the run after this many rounds, with a warning.
        progress: Whether to show a bar. By default only a long run does.
        start_per_chain: Read the first axis of every leaf of `initial_position` as chains.
        thinning: Space the draws this many times further apart.
        keep: A function of the position whose output is stored in its place. ESS and R-hat then
            refer to that output.
        checkpoint: A file to save the run to as it goes, for `load` and `resume`.
        devices: A count or a list of devices to divide each round among.
        batch_size: The most gradients that a device evaluates at once, to save memory.

    Example:
        >>> import jax, jax.numpy as jnp, prlmc_jax
        >>> def logdensity(mean, y):
        ...     return -jnp.sum((y - mean) ** 2) / 2
        >>> y = jnp.array([2.0, 4.0])
        >>> result = prlmc_jax.sample(jax.random.key(0), logdensity, 0.0, args=(y,))
        >>> result.draws.shape, round(float(result.draws.mean()), 1)
        ((16, 1000), 3.0)
    """
    layout, points, num_chains = starts.flatten(initial_position, start_per_chain, num_chains)
    form = Form(layout, checks.count("num_midpoints", num_midpoints), keep is None, keep)
    setup = Setup(num_chains, form.num_midpoints, Batching.checked(devices, None, batch_size))
    job = make_job(
        logdensity_fn, args, form, setup, num_draws, target_ess, max_rounds, progress, checkpoint
    )
    return _reported(run_job(job, rng_key, points, target_bias, thinning))


def resume(
    result: Result,
    logdensity_fn: LogDensity,
    *,
    args: tuple[Any, ...] = (),
    num_draws: int | None = None,
    target_ess: float | None = None,
    max_rounds: int = 100_000,
    progress: bool | None = None,
    keep: Callable[[PyTree], PyTree] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Devices = None,
    batch_size: int | None = None,
) -> Result:
    """Continue a run, and return its draws followed by the new ones.

    `num_draws` and `max_rounds` count from here on; `target_ess` refers to all the draws. The
    density and `args` must be those of the run. A loaded run that used `keep` needs it again.
    The other arguments are those of `sample`.

    Example:
        >>> import jax, prlmc_jax
        >>> logdensity = lambda x: -(x**2) / 2
        >>> result = prlmc_jax.sample(jax.random.key(0), logdensity, 0.0, num_draws=100)
        >>> prlmc_jax.resume(result, logdensity, num_draws=50).draws.shape
        (16, 150)
    """
    form, snapshot, draws, _ = jax.device_get(record_of(result))
    if keep is not None:
        form = dataclasses.replace(form, keep=keep)
    if form.stores_position != (form.keep is None):
        had = "did not use keep, so leave it out" if form.stores_position else "used keep: pass it"
        raise ValueError(f"The run {had} when you resume.")
    batching = Batching.checked(devices, None, batch_size)
    setup = Setup(len(snapshot.positions), form.num_midpoints, batching)
    last_round = int(snapshot.rounds) + checks.count("max_rounds", max_rounds)
    job = make_job(
        logdensity_fn, args, form, setup, num_draws, target_ess, last_round, progress, checkpoint
    )
    if Layout.of(job.stored()).leaves != Layout.of(draws.position, leading_axes=2).leaves:
        raise ValueError("keep gives other shapes or types than the run stored. Pass the same one.")

    reached = int(np.isfinite(draws.logdensity).all(axis=0).sum())  # Under jit, NaN pads the rest.
    draws = draws._replace(
        position=jax.tree.structure(job.stored()).unflatten(jax.tree.leaves(draws.position))
    )
    draws = jax.tree.map(lambda part: part[:, :reached], draws)
    run = starts.reopen(job.potential, setup, snapshot)
    return _reported(driver.on_host(job, run, draws))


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
    if target_ess is None:
        num_draws = checks.count("num_draws", DEFAULT_DRAWS if num_draws is None else num_draws)
    else:
        target_ess = checks.positive("target_ess", target_ess)
    memory.require(
        memory.of_slots(setup.width, form.layout), "The window", "Lower num_chains or num_midpoints"
    )
    job = Job(
        potential=setup.batching.place(target.potential(logdensity_fn, form.layout, args)),
        recorder=setup.batching.place(target.recorder(form.keep, form.layout)),
        form=form,
        setup=setup,
        num_draws=num_draws,
        target_ess=target_ess,
        max_rounds=min(checks.count("max_rounds", max_rounds), _MOST_ROUNDS),
        progress=progress,
        checkpoint=None if checkpoint is None else storage.writable_path("checkpoint", checkpoint),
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


def run_job(job: Job, rng_key: jax.Array, points: Any, target_bias: float, thinning: int) -> Record:
    """Run a job from its start, which `starts.flatten` gives as `points`."""
    key, thinning = checks.key(rng_key), checks.count("thinning", thinning)
    target_bias = checks.positive("target_bias", target_bias)
    snapshot = driver.first_snapshot(job, key, points, target_bias, thinning)
    if not checks.is_traced((snapshot, job.recorder)):
        if stages.has_bad_start(jax.device_get(snapshot)):
            raise ValueError(starts.explain(job.potential, job.form.layout, points))
        return driver.on_host(job, stages.start(job.setup, snapshot))
    if job.num_draws is None or job.checkpoint is not None:
        raise ValueError(
            "target_ess and checkpoint do not work under jit or vmap, which fix shapes and write "
            "no files. Pass num_draws alone, or call sample outside them: it compiles itself."
        )
    return driver.traced(job, snapshot)


def _reported(record: Record) -> Result:
    """The result, after telling the user of any trouble."""
    result = from_record(record)
    if checks.is_traced(result):
        return result
    for message in result.warnings():
        if record.ending == Ending.HOPELESS and record.draws.logdensity.size == 0:
            raise ValueError(message)
        warnings.warn(message, SamplingWarning, stacklevel=3)
    return result
