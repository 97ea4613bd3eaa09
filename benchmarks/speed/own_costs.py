"""The samplers beside their bare gradients, and beside themselves with more cores or more data."""

import functools
import os
import statistics
from typing import Any

import jax
import jax.numpy as jnp

import prlmc_jax
from benchmarks import fresh
from benchmarks.speed import models
from benchmarks.speed.timing import Pair, least_seconds, sampled
from benchmarks.targets import Target, fields
from prlmc_jax.driver.width import DEFAULT_WIDTH
from prlmc_jax.runtime import compiling

BATCHES = DEFAULT_WIDTH, 8, None  # gradients at once. None takes them one at a time.
BARE_ROUNDS = 20
MIDPOINTS, ROUNDS_OF_A_STEP = 64, 4
STEP, FRICTION = 1e-6, 1.0  # They change no cost, so long as the chain stays finite.
LOOP_SECONDS = 0.3


def over_floor(name: str) -> Pair:
    return fresh.call(_over_floor, name, bits=64)


def one_core_over_two(name: str) -> Pair:
    """A new process inherits the affinity, so XLA and BLAS size their pools by it."""
    cores, found = sorted(os.sched_getaffinity(0)), []
    if len(cores) < 2:
        raise RuntimeError("This process may use only one core.")
    try:
        for count in 1, 2:
            os.sched_setaffinity(0, cores[:count])
            found.append(fresh.call(_first_call, name, bits=64))
    finally:
        os.sched_setaffinity(0, cores)
    return _pair(*found)


def step_over_gradients(kernel: str, name: str) -> Pair:
    return fresh.call(_step_over_gradients, kernel, name, bits=32)


def long_walk_over_short(steps: str) -> Pair:
    count = int(steps.replace(",", ""))
    return _pair(*(fresh.call(_walk, each, bits=64) for each in (count, count // 10)))


def quickest_round(target: Target) -> float:
    """The seconds of a round's values and gradients in a compiled loop, batched in the best way."""

    def rounds(batch_size: int | None, points: jax.Array, args: Any) -> jax.Array:
        def moved(point: jax.Array) -> jax.Array:  # Each feeds the next, so none can be skipped.
            value, gradient = jax.value_and_grad(target.logdensity)(point, *args)
            return point + 1e-30 * (value + gradient)

        def one(_: Any, points: jax.Array) -> jax.Array:
            return jax.lax.map(moved, points, batch_size=batch_size)

        return jax.lax.fori_loop(0, BARE_ROUNDS, one, points)

    points = jnp.stack([target.random_start(seed) / 10 for seed in range(DEFAULT_WIDTH)])
    programs = (
        jax.jit(rounds, static_argnums=0, compiler_options=options)
        for options in (None, compiling.options(jax.devices()[0]))
    )
    calls = (functools.partial(x, size, points, target.args) for x in programs for size in BATCHES)
    return min(least_seconds(*calls, repeats=3)) / BARE_ROUNDS


def _over_floor(name: str) -> Pair:
    target = models.load(name)
    _, *later = (sampled(target, seed) for seed in range(3))
    seconds, rounds = map(statistics.mean, zip(*later, strict=True))
    note = f"{target.start.size:,} parameters, {rounds:,.0f} rounds"
    return Pair(seconds, rounds * quickest_round(target), note)


def _first_call(name: str) -> tuple[float, int]:
    return sampled(models.load(name), 0)


def _walk(steps: int) -> tuple[float, int]:
    target = fields.local_level(steps)
    return sampled(target, 0, keep=target.quantities)


def _pair(first: tuple[float, int], second: tuple[float, int]) -> Pair:
    return Pair(first[0], second[0], f"{first[1]:,} and {second[1]:,} rounds")


def _step_over_gradients(kernel: str, name: str) -> Pair:
    """Both run in compiled loops. A step has one gradient alone, and then rounds of R."""
    target, settings = models.load(name), (STEP, FRICTION) if kernel == "prklmc" else (STEP,)

    @jax.jit
    def steps(count: int, args: Any) -> jax.Array:
        algorithm = getattr(prlmc_jax, kernel)(
            lambda x: target.logdensity(x, *args), *settings, MIDPOINTS, ROUNDS_OF_A_STEP
        )

        def one(index: jax.Array, state: Any) -> Any:
            return algorithm.step(jax.random.fold_in(jax.random.key(0), index), state)[0]

        return jax.lax.fori_loop(0, count, one, algorithm.init(target.start)).position

    @jax.jit
    def gradients(count: int, points: jax.Array, args: Any) -> jax.Array:
        gradient = jax.grad(lambda x: target.logdensity(x, *args))

        def one(_: jax.Array, points: jax.Array) -> jax.Array:
            points += STEP * gradient(points[0])
            for _ in range(ROUNDS_OF_A_STEP - 1):
                points += STEP * jax.vmap(gradient)(points)
            return points

        return jax.lax.fori_loop(0, count, one, points)

    points = jnp.stack([target.random_start(seed) / 100 for seed in range(MIDPOINTS)])
    count = max(round(LOOP_SECONDS / least_seconds(lambda: steps(1, target.args), repeats=1)[0]), 2)
    ours, bare = least_seconds(
        lambda: steps(count, target.args), lambda: gradients(count, points, target.args)
    )
    return Pair(ours / count, bare / count)
