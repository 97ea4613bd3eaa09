"""What a round of `sample` costs, beside the batch of gradients that it cannot do without."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import quiet
from benchmarks.accelerator.models import logistic_data
from benchmarks.accelerator.sizes import Sizes
from benchmarks.race import tables
from benchmarks.speed.timing import least_seconds

ROUNDS = 50
THINNINGS = 20, 120


def logdensity(weights: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    logits = jnp.matmul(x, weights, precision="highest")
    return jnp.sum(y * logits - jax.nn.softplus(logits)) - weights @ weights / 2


@jax.jit
def bare_rounds(points: jax.Array, *data: jax.Array) -> jax.Array:
    gradients = jax.vmap(lambda point: jax.grad(logdensity)(point, *data))
    return jax.lax.fori_loop(0, ROUNDS, lambda _, x: x + 1e-9 * gradients(x), points)


def row(width: int, num_rows: int, seconds: float) -> list[str]:
    """A round's time is the difference between two runs, over that in their rounds.

    They differ only in thinning. So they have the same warm-up, and as many draws to diagnose.
    """
    data, rounds = jax.device_put(logistic_data(num_rows)), {}
    start = np.zeros(data[0].shape[1], np.float32)
    options = {"args": data, "width": width, "num_draws": width // 16, "max_seconds": seconds}

    def run(thinning: int) -> None:
        result = quiet.sample(jax.random.key(0), logdensity, start, thinning=thinning, **options)
        if not result.diagnostics.finished:
            raise RuntimeError(result.warnings()[0])
        rounds[thinning] = result.rounds

    points = jnp.zeros((width, len(start)), np.float32)
    runs = (functools.partial(run, thinning) for thinning in THINNINGS)
    short, long, bare = least_seconds(*runs, lambda: bare_rounds(points, *data), repeats=2)
    ours, bare = (long - short) / (rounds[THINNINGS[1]] - rounds[THINNINGS[0]]), bare / ROUNDS
    return [*map(tables.number, (1e3 * bare, 1e3 * ours, ours / bare))]


def heading(sizes: Sizes) -> str:
    header = tables.table(["round", "bare gradients, ms", "a round, ms", "ratio"], [])
    return f"A logistic regression with {sizes.rows_of_a_round:,} rows, in 32 bits:\n\n{header}"


def rows(sizes: Sizes) -> dict[str, Callable[[float], list[str]]]:
    return {
        f"width {width:,}": functools.partial(row, width, sizes.rows_of_a_round)
        for width in sizes.widths
    }
