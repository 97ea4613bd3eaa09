"""Measure one sampler on one target, in fresh processes.

A first process counts the rounds, finds where each run reaches the ESS and judges its draws.
The counter costs tens of microseconds a round, so a second process repeats the finished runs
without it and supplies their time and memory. Only the first seed of a process compiles: the
cold time of the others is their own work plus the first one's compilation.
"""

import logging
import operator
from dataclasses import asdict, dataclass, fields
from typing import Any

import jax
import numpy as np

from benchmarks import fresh, targets
from benchmarks.race import machine
from benchmarks.race.drivers import OurDriver, PeerDriver
from benchmarks.race.meters import Counter, Stopwatch, peak_mib
from benchmarks.race.samplers import NEED_X64, NUTPIE, recipe
from benchmarks.targets.ess import smallest_ess

ESS = 1000
MEAN_TOLERANCE, SD_TOLERANCE = 0.2, 0.15
"""A run misses the reference if a mean is further off, in sd, or an sd is, relatively."""
FINISHED, WRONG, SHORT, CAPPED = (
    "finished",
    "missed the reference",
    "stopped below the ESS",
    "not reached within the cap",
)
Record = dict[str, Any]


@dataclass(frozen=True)
class Job:
    """One cell of the race.

    Attributes:
        max_rounds, max_seconds: the caps on one run. Compiling and ESS checks do not count.
        patience: the other seeds are skipped if this many are capped before any is not.
        fresh: whether every seed gets processes of its own, and so compiles.
    """

    sampler: str
    target: str
    seeds: tuple[int, ...]
    ess: float
    max_rounds: int
    max_seconds: float
    patience: int = 2
    fresh: bool = False


def count(job: Job, *, in_this_process: bool = False) -> Record:
    """The first stage: a cell with every measure, its times taken under the counter.

    `in_this_process` saves the imports, but then the times and the memory are not a cold start's.
    """
    launch = operator.call if in_this_process else _in_fresh_process
    parts = [launch(_count, job, seeds) for seeds in _by_process(job, job.seeds)]
    runs = [run for part in parts for run in part["runs"]]
    return asdict(job) | parts[0] | {"runs": runs}


def retime(cell: Record) -> Record:
    """The second stage: the cell with its finished runs timed again, without the counter."""
    job = Job(**{field.name: cell[field.name] for field in fields(Job)})
    finished = {run["seed"]: run for run in cell["runs"] if run["status"] == FINISHED}
    if not any(_counter_matters(run) for run in finished.values()):
        return cell
    machines, costs = cell["machines"], {}
    for seeds in _by_process(job, tuple(finished)):
        part = _in_fresh_process(_time, job, {seed: finished[seed]["length"] for seed in seeds})
        machines = machines | part["machines"]
        costs |= {run["seed"]: run for run in part["runs"]}
    runs = [run | costs.get(run["seed"], {}) for run in cell["runs"]]
    return cell | {"machines": machines, "runs": runs}


def _by_process(job: Job, seeds: tuple[int, ...]) -> list[tuple[int, ...]]:
    return [(seed,) for seed in seeds] if job.fresh else [seeds]


def _counter_matters(run: Record) -> bool:
    """A long run of slow rounds hides the counter, and is not worth repeating."""
    seconds = min(run["warm_seconds"], run["warm_cpu_seconds"])
    return seconds < max(3.0, 2e-3 * run["rounds"])


def _in_fresh_process(function: Any, *arguments: Any) -> Any:
    return fresh.call(_configured, function, *arguments)


def _configured(function: Any, job: Job, *arguments: Any) -> Any:
    configure(job)
    return function(job, *arguments)


def configure(job: Job) -> None:
    """Set JAX up in this process as the job needs it."""
    jax.config.update(
        "jax_enable_x64", job.target not in targets.LARGE or job.sampler.startswith(NEED_X64)
    )
    jax.config.update("jax_enable_compilation_cache", False)
    # Otherwise one program could run while the next compiles, and be booked as compilation.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    # JAX logs the exception by which a cap ends a run.
    logging.getLogger("jax").setLevel(logging.CRITICAL)


def _count(job: Job, seeds: tuple[int, ...]) -> Record:
    """Run the seeds under the counter and the caps, in this process."""
    session = _Session(job, counted=True)
    runs: list[Record] = []
    for seed in seeds:
        runs.append(session.run(seed) | session.judge())
        if len(runs) >= job.patience and all(run["status"] == CAPPED for run in runs):
            break
    machines = {"count": machine.describe()}
    return {"settings": session.recipe.settings, "machines": machines, "runs": runs}


def _time(job: Job, lengths: dict[int, int]) -> Record:
    """Repeat runs of known length, by seed, without the counter, in this process."""
    session = _Session(job, counted=False)
    runs = [session.run(seed, length) for seed, length in lengths.items()]
    return {"machines": {"time": machine.describe()}, "runs": runs}


class _Session:
    """A sampler built for a target, with the instruments that watch it."""

    def __init__(self, job: Job, *, counted: bool) -> None:
        self._job, self._counted = job, counted
        self._target = target = targets.load(job.target)
        self._clock, self._counter = Stopwatch(), Counter(self._enforce_caps)
        self._first: tuple[np.ndarray, float] | None = None
        self.recipe = recipe(job.sampler, job.target)
        density = self._counter.watch(target.logdensity) if counted else target.logdensity
        if self.recipe.builder == NUTPIE:
            from benchmarks.race.peers import nutpie_nuts  # No other sampler should import it.

            caps = job.max_rounds, job.max_seconds
            self._driver = nutpie_nuts.Driver(self.recipe.settings, target, self._counter, caps)
        elif self.recipe.builder:
            self._driver = PeerDriver(self.recipe, target, density)
        else:
            self._driver = OurDriver(self.recipe, target, density, job.max_rounds)
        if counted:
            # The first ESS imports ArviZ, whose memory is not the sampler's.
            smallest_ess(np.random.default_rng(0).normal(size=(2, 100, 1)))

    def run(self, seed: int, length: int | None = None) -> Record:
        """Sample, and return the time and the memory that it took."""
        clock, baseline = self._clock, peak_mib()
        clock.reset()
        self._counter.reset()
        self._capped = False
        try:
            self._driver.run(seed, clock, self._job.ess, length)
        except TimeoutError:
            self._capped = True
        except Exception:
            # The cap's own exception comes back from compiled code under another type.
            if not self._capped:
                raise
        compiled_here = self._first is None
        self._first = compiling, memory = self._first or (clock.compiling, peak_mib() - baseline)
        cold = clock.working + compiling
        return {
            "seed": seed,
            "cold_seconds": cold[0],
            "cold_cpu_seconds": cold[1],
            "warm_seconds": clock.working[0],
            "warm_cpu_seconds": clock.working[1],
            "recompiling_seconds": 0.0 if compiled_here else clock.compiling[0],
            "fresh_process": compiled_here,
            "timed_with_counter": self._counted,
            "peak_mib": memory,
        }

    def judge(self) -> Record:
        """The counts of the latest run, and how good its draws are."""
        draws, counter = self._driver.draws, self._counter
        ess = smallest_ess(draws)
        errors = self._target.errors(draws) if ess else (None, None)
        if ess < self._job.ess:
            status = CAPPED if self._capped or counter.rounds >= self._job.max_rounds else SHORT
        else:
            status = (
                FINISHED if errors[0] <= MEAN_TOLERANCE and errors[1] <= SD_TOLERANCE else WRONG
            )
        return self._driver.notes | {
            "status": status,
            "rounds": counter.rounds,
            "gradients": counter.gradients,
            "width": counter.width,
            "length": draws.shape[1],
            "ess": ess,
            "mean_error": errors[0],
            "sd_error": errors[1],
        }

    def _enforce_caps(self) -> None:
        job = self._job
        if self._counter.rounds >= job.max_rounds or self._clock.worked() > job.max_seconds:
            self._capped = True
            raise TimeoutError(CAPPED)
