"""Each way in to `sample` beside NUTS, on the same JAX density."""

import functools
import math
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS
from numpyro.infer.hmc import hmc

from benchmarks import fresh, quiet, targets
from benchmarks.accelerator import models, race
from benchmarks.race import machine
from benchmarks.race.measure import ESS, FINISHED, Job, Record, count, retime
from benchmarks.race.meters import Counter, Stopwatch
from benchmarks.speed.timing import MAX_SECONDS, Pair, sampled, unless_warned
from prlmc_jax.numpyro import PRKLMC
from prlmc_jax.results.convergence import by_columns, ess_of_moments

SEEDS = 0, 1, 2, 3  # The first call has the first, and later calls the others.
WARMUP, DRAWS = 300, 400  # of each of a peer's chains on a field


def first_call(name: str) -> Pair:
    return _calls(name)[0]


def later_call(name: str) -> Pair:
    return _calls(name)[1]


def under_jit(name: str) -> Pair:
    return Pair(_thousand_draws("jit", name), _thousand_draws("NUTS", name))


def in_mcmc(name: str) -> Pair:
    return Pair(_thousand_draws("PRKLMC", name), _thousand_draws("NUTS", name))


def first_vmap(fits: str) -> Pair:
    ours, nuts = _fits(int(fits))
    return Pair(ours.compiling + ours.seconds, nuts.compiling + nuts.seconds, _marks(ours, nuts))


def later_vmap(fits: str) -> Pair:
    ours, nuts = _fits(int(fits))
    return Pair(ours.seconds, nuts.seconds, _marks(ours, nuts))


def on_field(name: str) -> Pair:
    peers = {"NumPyro": _numpyro_on_field, "nutpie": _nutpie_on_field}
    seconds, ess, peer = min((*fresh.call(fn, name, bits=64), peer) for peer, fn in peers.items())
    ours = fresh.call(_our_calls, name, SEEDS[:1], bits=64)[0]
    return Pair(ours, seconds, f"{peer}, scaled from an ESS of {ess:.0f}")


def call_costs(cell: Record) -> tuple[float, float]:
    """From a cell of the race: the seconds of a process's first call, and the median later one's.

    A later call pays for anything that it compiles again. NaN stands for no finished run.
    """
    runs = [run for run in cell["runs"] if run["status"] == FINISHED]
    first = next((run for run in runs if run["fresh_process"]), {})
    later = [run["warm_seconds"] + run["recompiling_seconds"] for run in runs if run is not first]
    return first.get("cold_seconds", math.nan), statistics.median(later or [math.nan])


@functools.cache
def _calls(name: str) -> tuple[Pair, Pair]:
    first, *later = fresh.call(_our_calls, name, SEEDS, bits=64)
    nuts = call_costs(retime(count(Job("nuts_numpyro", name, SEEDS, ESS, 10**6, MAX_SECONDS))))
    return Pair(first, nuts[0]), Pair(statistics.median(later), nuts[1])


def _our_calls(name: str, seeds: tuple[int, ...]) -> list[float]:
    target = targets.load(name)
    return [sampled(target, seed)[0] for seed in seeds]


@functools.cache
def _thousand_draws(way: str, name: str) -> float:
    return fresh.call(_drawn, way, name, bits=64)


def _drawn(way: str, name: str) -> float:
    target, key = targets.load(name), jax.random.key(0)
    start, began = target.random_start(0), time.perf_counter()
    if way == "jit":
        options = {"args": target.args, "num_draws": math.ceil(1000 / 16)}
        fit = jax.jit(lambda key: quiet.sample(key, target.logdensity, start, **options))
        result = jax.block_until_ready(fit(key))
        return unless_warned(time.perf_counter() - began, result.warnings())
    kind = {"NUTS": NUTS, "PRKLMC": PRKLMC}[way]
    kernel = kind(potential_fn=lambda x: -target.logdensity(x, *target.args))
    mcmc = MCMC(kernel, num_warmup=500, num_samples=1000, progress_bar=False)
    mcmc.run(key, init_params=start)
    jax.block_until_ready(mcmc.get_samples())
    seconds = time.perf_counter() - began
    return math.inf if mcmc.get_extra_fields()["diverging"].all() else seconds


@functools.cache
def _fits(count: int) -> tuple[race.Timing, race.Timing]:
    ours, nuts = (fresh.call(_fitted, count, is_ours, bits=32) for is_ours in (True, False))
    return ours, nuts


def _fitted(count: int, is_ours: bool) -> race.Timing:
    data = jax.device_put(models.regressions_data(count))
    if is_ours:
        return race.ours_under_vmap(models.regression, data)
    return race.nuts(models.regression, data, 4, True, MAX_SECONDS)


def _marks(ours: race.Timing, nuts: race.Timing) -> str:
    named = {"ours": ours, "NUTS": nuts}
    return "; ".join(f"{name} fell short of the ESS" for name, x in named.items() if x.mark)


def _numpyro_on_field(name: str) -> tuple[float, float]:
    """A chain on each core. Returns the scaled seconds, and the ESS that was reached."""
    target = targets.load(name)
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


def _nutpie_on_field(name: str) -> tuple[float, float]:
    """Its warm-up is taken to cost as much for each step as its draws do."""
    from benchmarks.race.peers.nutpie_nuts import Driver

    settings = {"chains": machine.cores(), "warmup": WARMUP, "low_rank": False}
    driver = Driver(settings, targets.load(name), Counter(), (2**30, np.inf))
    began = time.perf_counter()
    driver.run(0, Stopwatch(), ESS, DRAWS)
    each = (time.perf_counter() - began) / (WARMUP + DRAWS)
    return _scaled(WARMUP * each, DRAWS * each, driver.draws)


def _scaled(before: float, drawing: float, draws: np.ndarray) -> tuple[float, float]:
    ess = float(by_columns(ess_of_moments, draws).min())
    return before + drawing * ESS / ess, ess
