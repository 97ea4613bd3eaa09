"""A Gaussian of 100,000 parameters: are the draws right, and does a round's cost grow as p?

The scales span a factor of 100, and five dense directions are 3 to 100 times narrower still.
Each size runs in a fresh process, so that its peak memory is its own.
"""

import argparse
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

import prlmc_jax
from benchmarks.race import machine, tables
from benchmarks.race.meters import peak_mib

STIFFNESS = np.array([3.0, 10.0, 30.0, 60.0, 100.0])
CHAINS, MIDPOINTS, DRAWS = 4, 4, 100
STEPS_IN_A_LOOP = 10


class Gaussian(NamedTuple):
    mean: np.ndarray
    scale: np.ndarray
    directions: np.ndarray  # (p, 5), orthonormal

    @classmethod
    def random(cls, size: int) -> "Gaussian":
        rng = np.random.default_rng(0)
        directions, _ = np.linalg.qr(rng.normal(size=(size, len(STIFFNESS))))
        return cls(rng.normal(size=size), 10 ** rng.uniform(-1, 1, size), directions)

    def whiten(self, position: jax.Array) -> jax.Array:
        """The linear map under which the target is N(0, I)."""
        z = (position - self.mean) / self.scale
        return z + (z @ self.directions * (STIFFNESS - 1)) @ self.directions.T


def logdensity(position: jax.Array, gaussian: Gaussian) -> jax.Array:
    return -(gaussian.whiten(position) ** 2).sum() / 2


def _round_seconds(step: Callable[..., Any], state: Any, count: int) -> float:
    """The median time of one chain's round, in compiled calls of `count` steps each."""

    @jax.jit
    def steps(keys: jax.Array, state: Any) -> Any:
        return jax.lax.scan(lambda state, key: step(key, state), state, keys)

    seconds = []
    for keys in jax.random.split(jax.random.key(1), (21, count)):
        began = time.perf_counter()
        state, info = jax.block_until_ready(steps(keys, state))
        seconds.append((time.perf_counter() - began) / np.sum(np.asarray(info.rounds)))
    return float(np.median(seconds))


def measure(size: int) -> list[str]:
    jax.config.update("jax_enable_x64", True)
    gaussian, baseline = Gaussian.random(size), peak_mib()
    options = {"args": (gaussian,), "progress": False}
    shape = {"num_chains": CHAINS, "num_midpoints": MIDPOINTS, "num_draws": DRAWS}
    result = prlmc_jax.sample(jax.random.key(0), logdensity, np.zeros(size), **shape, **options)
    jax.block_until_ready(result)
    peak = peak_mib()
    white = gaussian.whiten(np.asarray(result.draws)).reshape(-1, size)
    stiff = (white @ gaussian.directions).std(axis=0)

    # The same work at both sizes: a fixed number of rounds, with nothing stored or diagnosed.
    _, tuning = prlmc_jax.tune(jax.random.key(0), logdensity, np.zeros(size), **shape, **options)
    algorithm = prlmc_jax.tuned_prklmc(logdensity, tuning, args=(gaussian,))
    state = algorithm.init(result.draws[0, -1])
    times = [1e3 * _round_seconds(algorithm.step, state, count) for count in (1, STEPS_IN_A_LOOP)]
    return [
        *map(tables.number, (size, result.rounds, *times, peak - baseline, peak)),
        f"{np.sqrt(np.mean(white.mean(axis=0) ** 2)):.3f}",
        f"{white.std():.3f}",
        f"{stiff.min():.2f}–{stiff.max():.2f}",
        str(len(result.warnings())),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scaling", description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[10_000, 100_000])
    lines = []
    for size in parser.parse_args().sizes:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            lines.append(pool.submit(measure, size).result())
    costs = ["p", "rounds", "ms a round and chain", "in a compiled loop", "MiB added", "peak MiB"]
    print(tables.table([*costs, "RMS mean error", "sd", "stiff sds", "warnings"], lines))
    print(machine.in_words(machine.describe()))


if __name__ == "__main__":
    main()
