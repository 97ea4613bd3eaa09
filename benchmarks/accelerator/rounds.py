"""What a round of `sample` costs, beside the batch of gradients that it cannot do without."""

import time
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

import prlmc_jax
from benchmarks import quiet
from benchmarks.accelerator.models import logistic_data
from benchmarks.accelerator.sizes import Sizes
from benchmarks.race import tables

ROUNDS = 50
THINNING = 50  # So few draws are stored that their diagnostics take no part of the time.


def logdensity(weights: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    logits = jnp.matmul(x, weights, precision="highest")
    return jnp.sum(y * logits - jax.nn.softplus(logits)) - weights @ weights / 2


@jax.jit
def bare_rounds(points: jax.Array, *data: jax.Array) -> jax.Array:
    gradients = jax.vmap(lambda point: jax.grad(logdensity)(point, *data))
    return jax.lax.fori_loop(0, ROUNDS, lambda _, x: x + 1e-9 * gradients(x), points)


def least_seconds(call: Callable[[], object]) -> float:
    """The quickest of three calls, the first of which may compile."""
    times = []
    for _ in range(3):
        began = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - began)
    return min(times)


def row(width: int, data: tuple[jax.Array, ...]) -> list[str]:
    """A round's time is the difference between a longer run and a shorter one."""
    start = np.zeros(data[0].shape[1], np.float32)

    def run(draws_per_walker: int) -> prlmc_jax.Result:
        options = {"width": width, "num_draws": draws_per_walker * width // 16, "args": data}
        return quiet.sample(jax.random.key(0), logdensity, start, thinning=THINNING, **options)

    rounds = run(2).rounds - run(1).rounds
    ours = (least_seconds(lambda: run(2)) - least_seconds(lambda: run(1))) / rounds
    points = jnp.zeros((width, len(start)), np.float32)
    bare = least_seconds(lambda: bare_rounds(points, *data)) / ROUNDS
    return [f"{width:,}", *map(tables.number, (1e3 * bare, 1e3 * ours, ours / bare))]


def lines(sizes: Sizes) -> Iterator[str]:
    yield f"A logistic regression with {sizes.rows_of_a_round:,} rows, in 32 bits:\n"
    yield tables.table(["width", "bare gradients, ms", "a round, ms", "ratio"], [])
    data = jax.device_put(logistic_data(sizes.rows_of_a_round))
    for width in sizes.widths:
        yield tables.line(row(width, data))
