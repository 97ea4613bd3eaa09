"""The one call from a log density to draws, and the call that continues it."""

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any

import jax

from prlmc_jax.driver import interrupts, request, running, starts, traced
from prlmc_jax.driver import width as widths
from prlmc_jax.driver.random_starts import RandomStarts
from prlmc_jax.driver.width import Width
from prlmc_jax.model import model as models
from prlmc_jax.model.batching import Batching
from prlmc_jax.model.host import HostDensity
from prlmc_jax.model.layout import Layout, PyTree
from prlmc_jax.model.model import Density, JaxModel
from prlmc_jax.results.record import Form
from prlmc_jax.results.result import Result, from_record, record_of, reported
from prlmc_jax.runtime import checks
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.runtime.devices import Devices
from prlmc_jax.runtime.streams import key_data
from prlmc_jax.warmup import update
from prlmc_jax.warmup.state import Choice, Plan, State


@interrupts.watching()
def sample(
    rng_key: jax.Array,
    logdensity_fn: Density,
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
    target_accept: float | None = None,
    min_warmup: int = 0,
    max_rounds: int = 100_000,
    max_seconds: float | None = None,
    progress: bool | None = None,
    start_per_chain: bool = False,
    thinning: int = 1,
    keep: Callable[[PyTree], PyTree] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    cores: int | None = None,
    devices: Devices = None,
    batch_size: int | None = None,
) -> Result:
    """Draw from a log density, after a warm-up that finds its modes and learns its shape.

    The draws have a Metropolis step, and so no bias. Trouble gives a `SamplingWarning`. With
    `num_draws` the call also works under `jit` and `vmap`, where it is silent: read
    `result.warnings()` afterwards.

    Args:
        rng_key: A JAX key. The same key gives the same draws, where the device adds in one order.
        logdensity_fn: Called as `logdensity_fn(position, *args)`; returns one number. The
            position must be unconstrained. For code outside JAX, pass a `HostDensity`.
        initial_position: Any pytree of numbers at which the density is finite.
        args: The model's data. New data of the same shapes, here or closed over, compile nothing.
        num_draws: Draws for each chain: 1,000 unless this or `target_ess` is given.
        target_ess: Run until every coordinate and its centred square have this effective size.
            Very heavy tails take up to twice as much, and one that is slow to fill takes more.
        exact: Whether the draws have a Metropolis step. By default they do, unless the log density
            is too coarse for one in 32 bits. Without it they have a small bias.
        width: The gradients in a round, which changes the speed and not the result's shape.
            "auto" times the gradient, and takes the width that reaches the goal soonest.
        num_chains: Those of the result: 16, or the number of starts with `start_per_chain`.
        num_midpoints: Warm up with the paper's Picard window, with so many gradients for each
            chain in a round. By default the walkers, which give the draws, do that too.
        target_bias: The relative error in variance to aim for where there is no Metropolis step.
            An eighth of it halves the step.
        target_accept: The least acceptance rate to aim for. By default that is 0.92, or down to
            0.8 where dozens of parameters make the step short.
        min_warmup: Keep no draws before this many rounds.
        max_rounds: End the run after this many rounds, with a warning.
        max_seconds: End it in the same way after this long, compiling included.
        progress: Whether to show a bar. By default only a long run does.
        start_per_chain: Read the first axis of every leaf of `initial_position` as chains.
        thinning: Space the draws this many times further apart.
        keep: A function of the position whose output is stored in its place. ESS and R-hat then
            refer to that output.
        checkpoint: A file to save the run to as it goes, for `load` and `resume`.
        cores: The most processor cores to divide a round among: by default, all that the process
            may use. The draws do not depend on it.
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
    min_warmup = min_warmup and checks.count("min_warmup", min_warmup)
    target_accept = None if target_accept is None else checks.share("target_accept", target_accept)
    may_grow = not isinstance(initial_position, starts.ForFixedShape)
    initial_position = initial_position if may_grow else initial_position.position
    source = initial_position if isinstance(initial_position, RandomStarts) else None
    first = source.first if source else initial_position
    cores, is_host = models.checked_cores(cores), isinstance(logdensity_fn, HostDensity)
    layout, points = starts.flatten(first, start_per_chain, num_chains, in_64_bits=is_host)
    batching, chains = Batching.checked(devices, None, batch_size), num_chains
    are_free = source is not None and source.are_alike
    if start_per_chain and not are_free:
        chains = len(points)
    with models.opened_anywhere(logdensity_fn, layout, args, keep, batching, cores) as model:
        timed = functools.partial(widths.timed, model, points, target_ess)
        split = widths.split(width, chains, num_midpoints, timed)
        plan = dataclasses.replace(
            Plan.of(split, Choice.of(exact, layout.dtype), num_midpoints),
            target_accept=target_accept,
            min_warmup=min_warmup,
            may_grow=may_grow,
        )
        form = Form(layout, keep is None, keep, model.batching.spans_hosts)
        limits = num_draws, target_ess, max_rounds, deadline, progress, checkpoint, cores
        job = request.make_job(form, model.stored, chains or widths.DEFAULT_CHAINS, *limits)

        def first(key: Array, rows: Array) -> State:
            state = State.first(key, plan, rows, target_bias, thinning)
            return state._replace(are_starts_free=are_free)

        is_traced = checks.is_inside_transformation() or checks.is_traced((key, points))
        if isinstance(model, JaxModel) and (is_traced or model.is_traced):
            widths.require_room(model, plan.width)
            return traced.finished(job, model, first, key, points)
        return reported(from_record(running.finished(job, model, first(key, points), None, source)))


@interrupts.watching()
def resume(
    result: Result,
    logdensity_fn: Density,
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
    cores: int | None = None,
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
    form, state, draws = record.form, record.state, record.draws
    if keep is not None:
        form = dataclasses.replace(form, keep=keep)
    if form.stores_position != (form.keep is None):
        had = "did not use keep, so leave it out" if form.stores_position else "used keep: pass it"
        raise ValueError(f"The run {had} when you resume.")
    if exact is not None:
        state = update.with_choice(state, Choice.of(exact, form.layout.dtype))
    last_round = state.rounds + checks.count("max_rounds", max_rounds)
    cores = models.checked_cores(cores)
    hardware = Batching.checked(devices, None, batch_size), cores
    with starts.opened_for_saved(logdensity_fn, form.layout, args, form.keep, *hardware) as model:
        if model.stored.leaves != Layout.of(draws.position, leading_axes=2).leaves:
            raise ValueError("keep gives other shapes or types than the run's. Pass the same.")
        form = dataclasses.replace(form, spans_hosts=model.batching.spans_hosts)
        limits = num_draws, target_ess, last_round, deadline, progress, checkpoint, cores
        job = request.make_job(form, model.stored, len(draws.logdensity), *limits)
        return reported(from_record(running.finished(job, model, state, record)))
