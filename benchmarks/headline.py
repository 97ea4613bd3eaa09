"""The three timed figures of the README. Run this on a machine that is doing nothing else.

1. Cold seconds to an ESS of 1,000 on the large logistic regression, against dense NUTS and MCLMC.
2. The same on a small posterior, where compilation dominates, against BlackJAX's NUTS.
3. The time of one round on the large regression, against the bare batched gradient, without and
   with the density's value, which `sample` needs for its checks.

Every cold time comes from a fresh process.
"""

import argparse
import json
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import prlmc_jax
from benchmarks import OUTPUT, targets
from benchmarks.race import machine, tables
from benchmarks.race.measure import ESS, Job, Record, count, retime
from benchmarks.race.results import Results, spread
from benchmarks.race.samplers import OURS

FOLDER = OUTPUT / "headline"
RACES = {
    "large": ("logistic", ("nuts_dense", "mclmc")),
    "small": ("eight_schools", ("nuts_dense",)),
}
MAX_ROUNDS, MAX_SECONDS = 1_000_000, 900.0
WIDTH, BARE_ROUNDS = 64, 150


def cold_race(target: str, peers: tuple[str, ...], seeds: int, keep_peers: bool) -> str:
    """A table of cold times, and how many times longer than ours each is."""
    results, cells = Results(FOLDER), {}
    for sampler in (OURS, *peers):
        cell = results.load().get((sampler, target)) if keep_peers and sampler != OURS else None
        if cell is None:
            job = Job(
                sampler, target, tuple(range(seeds)), ESS, MAX_ROUNDS, MAX_SECONDS, fresh=True
            )
            results.save(cell := retime(count(job)))
        cells[sampler] = cell
    measures = "rounds", "cold_seconds", "cold_cpu_seconds"
    lines = [
        [
            sampler,
            tables.outcome(cell),
            *(tables.figure(cell, measure) for measure in measures),
            *(_ratio(cell, cells[OURS], measure) for measure in measures[1:]),
        ]
        for sampler, cell in cells.items()
    ]
    headings = [tables.MEASURES[measure] for measure in measures]
    return tables.table([target, "outcome", *headings, "× ours", "× ours, CPU"], lines)


def _ratio(cell: Record, ours: Record, measure: str) -> str:
    top, bottom = spread(cell, measure), spread(ours, measure)
    return tables.number(top.median / bottom.median) if top and bottom else ""


def round_cost(target: targets.Target, repeats: int) -> dict[str, list[float]]:
    """Seconds for a round of sampling, and for the bare gradient at the same width.

    A round's time is the difference between a long run and a short one with the same key, over
    the difference in their rounds, so that warm-up cancels. Under `jit`, with only the draws
    returned, that is the round alone. With `target_ess` it includes the host's ESS and R-hat.
    """
    args, density = jax.device_put(target.args), target.logdensity

    def sample(args: Any, **length: int) -> tuple[jax.Array, Any]:
        key = jax.random.key(0)
        result = prlmc_jax.sample(key, density, target.start, args=args, progress=False, **length)
        return result.draws, result.rounds

    runs = [jax.jit(partial(sample, num_draws=count)) for count in (100, 500)]
    runs += [partial(sample, target_ess=ess) for ess in (ESS, 4 * ESS)]
    calls = [partial(run, args) for run in runs]
    draws, rounds = zip(*(call() for call in calls), strict=True)  # This also compiles them.
    if rounds[3] <= rounds[2]:
        raise RuntimeError(f"An ESS of {4 * ESS} took no more rounds than {ESS}: nothing to time.")
    batch = draws[0].reshape(-1, target.start.size)[:WIDTH]
    bare = [partial(_bare_gradients, density, value, batch, args) for value in (False, True)]
    jax.block_until_ready([call() for call in bare])  # Compile.
    # Taking the calls in turn spreads any drift in speed over them all.
    times = np.transpose([[_seconds(call) for call in calls + bare] for _ in range(repeats)])
    seconds = {
        "gradient": times[4] / BARE_ROUNDS,
        "gradient and value": times[5] / BARE_ROUNDS,
        "round": (times[1] - times[0]) / int(rounds[1] - rounds[0]),
        "round and ESS checks": (times[3] - times[2]) / int(rounds[3] - rounds[2]),
    }
    return {name: list(each) for name, each in seconds.items()}


@partial(jax.jit, static_argnums=(0, 1))
def _bare_gradients(logdensity: Any, with_value: bool, batch: jax.Array, args: Any) -> jax.Array:
    """Batched gradients in one compiled loop. Each feeds the next, so none can be skipped."""

    @jax.vmap
    def nudged(position: jax.Array) -> jax.Array:
        value, gradient = jax.value_and_grad(logdensity)(position, *args)
        return position + 1e-12 * (gradient + value if with_value else gradient)

    return jax.lax.fori_loop(0, BARE_ROUNDS, lambda _, batch: nudged(batch), batch)


def _seconds(call: Callable[[], Any]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began


def _round_report(repeats: int) -> str:
    cost = round_cost(targets.load("logistic"), repeats)
    (FOLDER / "round.json").write_text(json.dumps(cost | {"machine": machine.describe()}, indent=1))
    lines = []
    for name, seconds in cost.items():
        ratios = np.divide(seconds, cost["gradient"])
        ratio = f"{np.median(ratios):.2f} ({ratios.min():.2f}–{ratios.max():.2f})"
        lines.append([name, tables.number(1e3 * np.median(seconds)), ratio])
    return tables.table([f"logistic, width {WIDTH}", "ms", "× the gradient"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.headline", description=__doc__)
    parts = [*RACES, "round"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seeds", type=int, default=5, help="also the repeats of the third figure")
    parser.add_argument("--keep-peers", action="store_true", help="reuse the peers' saved runs")
    options = parser.parse_args()
    if options.seeds < 1:
        parser.error(f"--seeds must be positive, got {options.seeds}.")
    races = [race for part, race in RACES.items() if part in options.parts]
    try:
        for target, _ in races:
            targets.check(target)
    except FileNotFoundError as error:
        parser.error(str(error))

    FOLDER.mkdir(parents=True, exist_ok=True)
    for race in races:
        print(cold_race(*race, options.seeds, options.keep_peers), end="\n\n", flush=True)
    # Last, because from here on this process holds the accelerator, if there is one.
    if "round" in options.parts:
        print(_round_report(options.seeds), end="\n\n")
    print(machine.in_words(machine.describe()))


if __name__ == "__main__":
    main()
