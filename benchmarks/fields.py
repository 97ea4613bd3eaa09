"""Seconds to an ESS of 1,000 on latent fields, beside NUTS; and how they grow with the size.

Each figure comes from a new process, in 64 bits, and includes compiling. The peers run a chain on
each core. They take a fixed number of draws, and the time of those is scaled by the ESS that they
reached. `benchmarks.accuracy fields_real fields` has the rounds and the errors.
"""

import argparse
import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from benchmarks import quiet, targets
from benchmarks.race import machine, tables
from benchmarks.race.measure import ESS
from benchmarks.targets import fields
from prlmc_jax.results.convergence import by_columns, ess_of_moments

RACED = "lsat", "bym2", "uk_drivers", "walk_volatility"
SCALED = [(fields.local_level, n) for n in (1000, 10_000, 100_000)] + [(fields.many_groups, 10_000)]
WARMUP, DRAWS = 300, 400  # of each of a peer's chains


def ours(target: targets.Target, **options: Any) -> tuple[float, int]:
    """The seconds and the rounds."""
    began, key, start = time.perf_counter(), jax.random.key(0), target.random_start(0)
    result = quiet.sample(
        key, target.logdensity, start, args=target.args, target_ess=ESS, **options
    )
    if result.warnings():
        raise RuntimeError(f"{target.name}: {result.warnings()[0]}")
    return time.perf_counter() - began, int(result.rounds)


def numpyro_nuts(target: targets.Target) -> tuple[float, float]:
    """The scaled seconds, and the ESS that was reached."""
    from numpyro.infer.hmc import hmc

    began, chains = time.perf_counter(), range(machine.cores())
    init, step = hmc(lambda x: -target.logdensity(x, *target.args), algo="NUTS")
    states = [init(target.random_start(i), WARMUP, rng_key=jax.random.key(i)) for i in chains]
    block = jax.jit(lambda state: jax.lax.scan(lambda s, _: (step(s), s.z), state, length=100))
    block = block.lower(states[0]).compile()

    def advanced(chain: int, count: int) -> np.ndarray:
        draws = []
        for _ in range(count // 100):
            states[chain], found = block(states[chain])
            draws.append(np.asarray(found))
        return np.concatenate(draws)

    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda chain: advanced(chain, WARMUP), chains))
        warm = time.perf_counter()
        draws = np.array(list(pool.map(lambda chain: advanced(chain, DRAWS), chains)))
    return _scaled(warm - began, time.perf_counter() - warm, draws)


def nutpie(target: targets.Target) -> tuple[float, float]:
    """Its warm-up is taken to cost as much for each step as its draws do."""
    from benchmarks.race.meters import Counter, Stopwatch
    from benchmarks.race.peers.nutpie_nuts import Driver

    settings = {"chains": machine.cores(), "warmup": WARMUP, "low_rank": False}
    driver, began = Driver(settings, target, Counter(), (2**30, np.inf)), time.perf_counter()
    driver.run(0, Stopwatch(), ESS, DRAWS)
    each = (time.perf_counter() - began) / (WARMUP + DRAWS)
    return _scaled(WARMUP * each, DRAWS * each, driver.draws)


def _scaled(before: float, drawing: float, draws: np.ndarray) -> tuple[float, float]:
    ess = float(by_columns(ess_of_moments, draws).min())
    return before + drawing * ESS / ess, ess


def _raced(sampler: Callable[..., Any], name: str) -> Any:
    return sampler(targets.load(name))


def _grown(build: Callable[[int], targets.Target], size: int) -> tuple[float, int, float]:
    target = build(size)
    seconds, rounds = ours(target, keep=target.quantities)
    return seconds, rounds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _in_64_bits() -> None:
    jax.config.update("jax_enable_x64", True)


def _afresh(fn: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _in_64_bits) as pool:
        return pool.submit(fn, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fields", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=["race", "sizes"], default=["race", "sizes"])
    parser.add_argument("--targets", nargs="+", default=RACED, help="of the race")
    options = parser.parse_args()
    if "race" in options.parts:
        header = [
            "seconds",
            "ours",
            "NumPyro (its ESS)",
            "nutpie (its ESS)",
            "ours over the better",
        ]
        print(tables.table(header, []))
        for name in targets.select(options.targets):
            (seconds, _), *peers = (
                _afresh(_raced, each, name) for each in (ours, numpyro_nuts, nutpie)
            )
            cells = [f"{tables.number(scaled)} ({ess:.0f})" for scaled, ess in peers]
            ratio = f"{seconds / min(peers)[0]:.2g}"
            print(tables.line([name, tables.number(seconds), *cells, ratio]), flush=True)
    if "sizes" in options.parts:
        print(tables.table(["model", "size", "seconds", "rounds", "most GiB"], []))
        for build, size in SCALED:
            seconds, rounds, memory = _afresh(_grown, build, size)
            cells = f"{size:,}", tables.number(seconds), str(rounds), f"{memory:.1f}"
            print(tables.line([build.__name__, *cells]), flush=True)
    print(machine.in_words(machine.describe()))


if __name__ == "__main__":
    main()
