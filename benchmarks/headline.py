"""The timed figures of the README. Run this on a machine that is doing nothing else.

- large: cold seconds to an ESS of 1,000 on the logistic regression, against dense NUTS and MCLMC.
- irt: the same on the item-response model, against framed ChEES and nutpie's two mass matrices.
- small: the first call, a later call and the peak memory on four small posteriors, where
  compilation dominates, against NumPyro's NUTS, framed ChEES and nutpie.
- round: the time of one round on the large regression, against the bare batched gradient, without
  and with the density's value, which `sample` needs for its checks.

Every cold time comes from a fresh process.
"""

import argparse
import json
import math
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import prlmc_jax
from benchmarks import OUTPUT, targets
from benchmarks.race import machine, tables
from benchmarks.race.measure import ESS, FINISHED, Job, Record, count, retime
from benchmarks.race.results import Results, spread
from benchmarks.race.samplers import OURS

FOLDER = OUTPUT / "headline"
RACES = {
    "large": ("logistic", ("nuts_dense", "mclmc")),
    "irt": ("irt", ("chees_expert", "nutpie", "nutpie_low_rank")),
}
SMALL, SMALL_PEERS = (
    ("eight_schools", "ark", "garch", "gp"),
    ("nuts_numpyro", "chees_expert", "nutpie", "nutpie_low_rank"),
)
MAX_ROUNDS, MAX_SECONDS = 1_000_000, 900.0
BARE_ROUNDS = 150


def measured(sampler: str, target: str, seeds: int, keep_peers: bool, *, fresh: bool) -> Record:
    """A cell of the race, timed without the counter. `fresh` gives each seed its own process."""
    results = Results(FOLDER)
    cell = results.load().get((sampler, target)) if keep_peers and sampler != OURS else None
    if cell is None:
        job = Job(sampler, target, tuple(range(seeds)), ESS, MAX_ROUNDS, MAX_SECONDS, fresh=fresh)
        results.save(cell := retime(count(job)))
    return cell


def cold_race(target: str, peers: tuple[str, ...], seeds: int, keep_peers: bool) -> str:
    """A table of cold times, and how many times longer than ours each is."""
    cells = {name: measured(name, target, seeds, keep_peers, fresh=True) for name in (OURS, *peers)}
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


def call_costs(cell: Record) -> tuple[float, float, float]:
    """Seconds of a process's first call, the median of its later calls, and the first's MiB.

    A later call pays for anything that it compiles again. NaN stands for no finished run.
    """
    runs = [run for run in cell["runs"] if run["status"] == FINISHED]
    first = next((run for run in runs if run["fresh_process"]), {})
    later = [run["warm_seconds"] + run["recompiling_seconds"] for run in runs if run is not first]
    median = statistics.median(later or [math.nan])
    return first.get("cold_seconds", math.nan), median, first.get("peak_mib", math.nan)


def small_race(names: list[str], peers: list[str], seeds: int, keep_peers: bool) -> str:
    """Tables of each call's costs, and of ours over each peer's, as geometric means."""
    lines, costs = [], {sampler: [] for sampler in (OURS, *peers)}
    for name in names:
        for sampler, found in costs.items():
            cell = measured(sampler, name, seeds, keep_peers, fresh=False)
            found.append(call_costs(cell))
            lines.append([name, sampler, tables.outcome(cell), *map(tables.number, found[-1])])
    means = {
        sampler: np.prod(found, axis=0) ** (1 / len(names)) for sampler, found in costs.items()
    }
    ratios = [[peer, *map(tables.number, means[OURS] / means[peer])] for peer in peers]
    headings = ["first call, s", "later call, s", "peak MiB"]
    each = tables.table(["target", "sampler", "outcome", *headings], lines)
    return f"{each}\n\n{tables.table(['ours over', 'first call', 'later call', 'memory'], ratios)}"


def round_cost(target: targets.Target, repeats: int) -> tuple[int, dict[str, list[float]]]:
    """The width of a round of sampling, its seconds, and those of the bare gradient as wide.

    A round's time is the difference between a long run and a short one with the same key, over
    the difference in their rounds, so that warm-up cancels. With `target_ess` it includes the
    host's repeated checks of the ESS.
    """
    args, density = jax.device_put(target.args), target.logdensity

    def sample(args: Any, **length: int) -> tuple[jax.Array, Any, Any]:
        key = jax.random.key(0)
        result = prlmc_jax.sample(key, density, target.start, args=args, progress=False, **length)
        return result.draws, result.rounds, result.gradients // result.rounds

    runs = [partial(sample, num_draws=count) for count in (100, 500)]
    runs += [partial(sample, target_ess=ess) for ess in (ESS, 4 * ESS)]
    calls = [partial(run, args) for run in runs]
    draws, rounds, widths = zip(*(call() for call in calls), strict=True)  # This compiles them.
    if rounds[3] <= rounds[2]:
        raise RuntimeError(f"An ESS of {4 * ESS} took no more rounds than {ESS}: nothing to time.")
    batch = draws[0].reshape(-1, target.start.size)[: int(widths[-1])]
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
    return len(batch), {name: list(each) for name, each in seconds.items()}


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
    width, cost = round_cost(targets.load("logistic"), repeats)
    record = cost | {"width": width, "machine": machine.describe()}
    (FOLDER / "round.json").write_text(json.dumps(record, indent=1))
    lines = []
    for name, seconds in cost.items():
        ratios = np.divide(seconds, cost["gradient"])
        ratio = f"{np.median(ratios):.2f} ({ratios.min():.2f}–{ratios.max():.2f})"
        lines.append([name, tables.number(1e3 * np.median(seconds)), ratio])
    return tables.table([f"logistic, width {width}", "ms", "× the gradient"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.headline", description=__doc__)
    parts = [*RACES, "small", "round"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seeds", type=int, default=5, help="also the repeats of a round's time")
    parser.add_argument("--small", nargs="+", default=SMALL, help="the targets of small")
    parser.add_argument("--peers", nargs="+", default=SMALL_PEERS, help="and its peers")
    parser.add_argument("--keep-peers", action="store_true", help="reuse the peers' saved runs")
    options = parser.parse_args()
    if options.seeds < 1:
        parser.error(f"--seeds must be positive, got {options.seeds}.")
    races = [race for part, race in RACES.items() if part in options.parts]
    try:
        small = targets.select(options.small) if "small" in options.parts else []
    except (ValueError, FileNotFoundError) as error:
        parser.error(str(error))

    FOLDER.mkdir(parents=True, exist_ok=True)
    for race in races:
        print(cold_race(*race, options.seeds, options.keep_peers), end="\n\n", flush=True)
    if "small" in options.parts:
        print(
            small_race(small, options.peers, options.seeds, options.keep_peers),
            end="\n\n",
            flush=True,
        )
    # Last, because from here on this process holds the accelerator, if there is one.
    if "round" in options.parts:
        print(_round_report(options.seeds), end="\n\n")
    print(machine.in_words(machine.describe()))


if __name__ == "__main__":
    main()
