"""The one call from a log density to draws, and the call that continues it."""

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any

import jax

from prlmc_jax.adaptation import warmup
from prlmc_jax.driver import host, request, starts, traced
from prlmc_jax.driver import width as widths
from prlmc_jax.driver.random_starts import RandomStarts
from prlmc_jax.driver.width import Width
from prlmc_jax.engine.setup import Choice, Setup
from prlmc_jax.engine.snapshot import unsearched
from prlmc_jax.model.batching import Batching
from prlmc_jax.model.layout import Layout, PyTree
from prlmc_jax.model.potential import LogDensity, potential_of
from prlmc_jax.results.record import Form
from prlmc_jax.results.result import Result, from_record, record_of
from prlmc_jax.runtime import checks
from prlmc_jax.runtime.anywhere import fetch, own_rules
from prlmc_jax.runtime.devices import Devices
from prlmc_jax.runtime.streams import key_data


def sample(
    rng_key: jax.Array,
    logdensity_fn: LogDensity,
    initial_position: PyTree,
    *,
    args: tuple[Any, ...] = (),
    num_draws: int | None = None,
    target_ess: float | None = None,
    exact: bool | None = None,
    width: Width = None,
    num_chains: int | None = None,
    num_midpoints: int | None = None,
    target_bias: float = 0.02,
    max_rounds: int = 100_000,
    max_seconds: float | None = None,
    progress: bool | None = None,
    start_per_chain: bool = False,
    thinning: int = 1,
    keep: Callable[[PyTree], PyTree] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Devices = None,
    batch_size: int | None = None,
) -> Result:
    """Draw from a log density, after an automatic warm-up with parallel randomized midpoints.

    The draws have a Metropolis step, and so no bias. Trouble gives a `SamplingWarning`. With
    `num_draws` the call also works under `jit` and `vmap`, where it is silent: read
    `result.warnings()` afterwards.

    Args:
        rng_key: A JAX key. The same key gives the same draws, where the device adds in one order.
        logdensity_fn: Called as `logdensity_fn(position, *args)`; returns one number. The
            position must be unconstrained.
        initial_position: Any pytree of numbers at which the density is finite.
        args: The model's data. New data of the same shapes, here or closed over, compile nothing.
        num_draws: Draws for each chain: 1,000 unless this or `target_ess` is given.
        target_ess: Run until every coordinate and its centred square have this effective size.
            One with very heavy tails is taken to up to twice as much.
        exact: Whether the draws have a Metropolis step. By default they do, unless the log density
            is too coarse for one in 32 bits. Without it they have a small bias.
        width: The gradients in a round, which changes the speed and not the result's shape.
            "auto" times the gradient, and takes the width that reaches the goal soonest.
        num_chains: Those of the result: 16, or the number of starts with `start_per_chain`.
        num_midpoints: Gradients for each chain in a round: 4, unless `width` is given.
        target_bias: The relative error in variance to aim for where there is no Metropolis step,
            as in warm-up. An eighth of it halves the step.
        max_rounds: End the run after this many rounds, with a warning.
        max_seconds: End it in the same way after this long, compiling included.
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
    deadline, key = request.deadline(max_seconds), key_data(checks.key(rng_key))
    num_chains = None if num_chains is None else checks.count("num_chains", num_chains)
    target_bias = checks.positive("target_bias", target_bias)
    thinning = checks.count("thinning", thinning)
    source = initial_position if isinstance(initial_position, RandomStarts) else None
    first = source.first if source else initial_position
    layout, points = starts.flatten(first, start_per_chain, num_chains)
    choice, batching = Choice.of(exact, layout.dtype), Batching.checked(devices, None, batch_size)
    num_starts = len(points) if start_per_chain and not (source and source.are_alike) else None
    with batching.tracing(args) as args:
        potential = potential_of(logdensity_fn, layout, args)
        with own_rules():
            batching = batching.beside(potential)
            timed = functools.partial(widths.timed, potential, batching, key, points, target_ess)
            split = widths.split(width, num_chains, num_midpoints, num_starts, timed)
            setup = Setup.of(*split, choice, batching)
            form = Form(layout, split[1], choice, keep is None, keep)
            chains = num_chains or num_starts or widths.DEFAULT_CHAINS
            limits = num_draws, target_ess, max_rounds, deadline
            job = request.make_job(potential, form, setup, chains, *limits, progress, checkpoint)
            snapshot = unsearched(key, setup.num_chains, points, target_bias, thinning)
            if checks.is_traced((snapshot, job.potential, job.recorder)):
                return from_record(traced.sample(job, potential, source, snapshot, points))
            return host.sample(job, source, snapshot, points)


def resume(
    result: Result,
    logdensity_fn: LogDensity,
    *,
    args: tuple[Any, ...] = (),
    num_draws: int | None = None,
    target_ess: float | None = None,
    exact: bool | None = None,
    max_rounds: int = 100_000,
    max_seconds: float | None = None,
    progress: bool | None = None,
    keep: Callable[[PyTree], PyTree] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Devices = None,
    batch_size: int | None = None,
) -> Result:
    """Continue a run, and return its draws followed by the new ones.

    `num_draws`, `max_rounds` and `max_seconds` count from here on; `target_ess` refers to all the
    draws. The density and `args` must be the run's. A loaded run that used `keep` needs it again.
    `exact` is by default the run's. If it is not, the tuning carries over but the old draws do not,
    so that the two kinds never mix. The other arguments are those of `sample`.

    Example:
        >>> import jax, prlmc_jax
        >>> logdensity = lambda x: -(x**2) / 2
        >>> result = prlmc_jax.sample(jax.random.key(0), logdensity, 0.0, num_draws=100)
        >>> prlmc_jax.resume(result, logdensity, num_draws=50).draws.shape
        (16, 150)
    """
    deadline, record = request.deadline(max_seconds), record_of(result)
    form, snapshot, draws = record.form, fetch(record.snapshot), record.draws
    if keep is not None:
        form = dataclasses.replace(form, keep=keep)
    if form.stores_position != (form.keep is None):
        had = "did not use keep, so leave it out" if form.stores_position else "used keep: pass it"
        raise ValueError(f"The run {had} when you resume.")
    if exact is not None:
        form = dataclasses.replace(form, choice=Choice.of(exact, form.layout.dtype))
    last_round = int(snapshot.rounds) + checks.count("max_rounds", max_rounds)
    batching = Batching.checked(devices, None, batch_size)
    split, chains = (len(snapshot.positions), form.num_midpoints), len(draws.logdensity)
    with batching.tracing(args) as args:
        potential = starts.potential_for_saved(logdensity_fn, form.layout, args)
        with own_rules():
            setup = Setup.of(*split, form.choice, batching.beside(potential))
            limits = num_draws, target_ess, last_round, deadline
            job = request.make_job(potential, form, setup, chains, *limits, progress, checkpoint)
            if job.stored.leaves != Layout.of(draws.position, leading_axes=2).leaves:
                raise ValueError("keep gives other shapes or types than the run's. Pass the same.")
            snapshot = starts.confirmed(job.potential, setup, snapshot)
            return host.go_on(job, warmup.resumed(setup, snapshot), record)
