"""What the ways into the compiled loop cost. Run this on a machine that is doing nothing else.

- reads: how often the host waits for the device in a long run, with and without `devices`.
- compiling: a first call under `jit` and one of `PRKLMC`, each in a fresh process, beside NumPyro's
  `MCMC` with NUTS. All take 1,000 draws of one small posterior.
- vmap: 200 small regressions under `jit(vmap)`, beside NumPyro's NUTS under `vmap`.
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest import mock

import jax
from numpyro.infer import MCMC, NUTS

from benchmarks import quiet, targets
from benchmarks.accelerator import models, race
from benchmarks.race import machine, tables
from prlmc_jax.numpyro import PRKLMC

FITS = 200


def in_fresh_process(fn: Any, *args: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(fn, *args).result()


def reads_a_round(devices: int | None) -> float:
    jax.config.update("jax_num_cpu_devices", 2)
    target, device_get, waits = targets.load("banana"), jax.device_get, []

    def counted(tree: Any) -> Any:
        waits.append(any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree)))
        return device_get(tree)

    with mock.patch.object(jax, "device_get", counted):
        options = {"args": target.args, "num_draws": 20_000, "devices": devices}
        result = quiet.sample(jax.random.key(0), target.logdensity, target.start, **options)
    return sum(waits) / result.rounds


def first_call(way: str, name: str) -> float:
    jax.config.update("jax_enable_x64", True)
    target, key = targets.load(name), jax.random.key(0)
    start, began = target.random_start(0), time.perf_counter()
    if way == "jit":
        options = {"args": target.args, "num_draws": 63}
        draws = jax.jit(lambda key: quiet.sample(key, target.logdensity, start, **options).draws)(
            key
        )
    else:
        kernel = {"NUTS": NUTS, "PRKLMC": PRKLMC}[way]
        kernel = kernel(potential_fn=lambda x: -target.logdensity(x, *target.args))
        mcmc = MCMC(kernel, num_warmup=500, num_samples=1000, progress_bar=False)
        mcmc.run(key, init_params=start)
        draws = mcmc.get_samples()
    jax.block_until_ready(draws)
    return time.perf_counter() - began


def reads(_: argparse.Namespace) -> None:
    rows = [[str(n), f"{in_fresh_process(reads_a_round, n):.3f}"] for n in (None, 2)]
    print(tables.table(["devices", "blocking reads for each round"], rows))


def compiling(options: argparse.Namespace) -> None:
    print(tables.table(["first call, s", "NUTS", "`PRKLMC`", "ratio", "under `jit`", "ratio"], []))
    for name in options.targets:
        nuts, *ours = (in_fresh_process(first_call, way, name) for way in ("NUTS", "PRKLMC", "jit"))
        figures = nuts, *(figure for seconds in ours for figure in (seconds, seconds / nuts))
        print(tables.line([name, *map(tables.number, figures)]), flush=True)


def vmap(_: argparse.Namespace) -> None:
    data = jax.device_put(models.regressions_data(FITS))
    ours = race.ours_under_vmap(models.regression, data)
    nuts = race.nuts(models.regression, data, 4, True, 120)
    rows = [["ours", *ours.cells()], ["NUTS", *nuts.cells()]]
    print(tables.table([f"{FITS} fits, s", "first call", "later"], rows))


def main(arguments: list[str] | None = None) -> None:
    parts = {"reads": reads, "compiling": compiling, "vmap": vmap}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.engine", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--targets", nargs="+", default=["eight_schools", "garch"])
    options = parser.parse_args(arguments)
    for part in options.parts:
        parts[part](options)
        print()
    print(machine.in_words(machine.describe()))


if __name__ == "__main__":
    main()
