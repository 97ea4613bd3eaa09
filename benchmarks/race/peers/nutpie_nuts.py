"""nutpie's NUTS, with its diagonal or its low-rank mass matrix, on the compiled JAX gradient.

Its chains are threads that each call the gradient alone, and never wait for one another. So its
rounds are the gradients of its busiest chain. Each call passes through Python, which a model that
nutpie compiles itself would not, so its seconds on a cheap gradient are an upper bound.
"""

import contextlib
import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

from benchmarks.race import machine
from benchmarks.race.meters import Counter, Stopwatch
from benchmarks.race.peers import GROWTH
from benchmarks.targets import Target
from benchmarks.targets.ess import FEWEST_DRAWS, EssGoal, smallest_ess

POLL_SECONDS = 0.1
LOW_RANK = (
    {"adaptation": "low_rank"}
    if "adaptation" in inspect.signature(nutpie.sample).parameters
    else {"low_rank_modified_mass_matrix": True}
)


class Driver:
    """nutpie cannot be continued, so trials off the clock find the length of the timed run.

    It raises `TimeoutError` at a cap. `draws` and the counter describe the latest complete run.
    """

    def __init__(
        self, settings: dict[str, Any], target: Target, counter: Counter, caps: tuple[int, float]
    ) -> None:
        self._settings, self._target, self._counter = settings, target, counter
        self._max_rounds, self._max_seconds = caps
        value_and_grad = jax.value_and_grad(target.logdensity)
        # One array crosses to Python sooner than two.
        self._gradient = jax.jit(lambda *inputs: jnp.hstack(value_and_grad(*inputs)))
        self.notes: dict[str, Any] = {}

    def run(self, seed: int, clock: Stopwatch, ess: float, length: int | None) -> None:
        """Sample until `ess` is reached or, given a `length`, for that many draws a chain."""
        self.draws = np.empty((1, 0, self._target.start.size))
        with clock.running():  # This compiles.
            jax.block_until_ready(self._gradient(np.array(self._target.start), *self._target.args))
        length = length or self._shortest(seed, ess)
        with clock.running():
            self._sample(seed, length, lambda: False)

    def _shortest(self, seed: int, ess: float) -> int:
        """The first length that reaches the ESS. A run's draws do not depend on its length."""
        length, trial = math.ceil(2 * ess / self._settings["chains"]), Stopwatch()
        while True:
            trial.reset()
            with trial.running():
                self._sample(seed, length, lambda: trial.worked() > self._max_seconds)
            if (reached := smallest_ess(self.draws)) >= ess:
                break
            length = math.ceil(length * min(3, 1.2 * ess / max(reached, 1)))
        goal, shortest = EssGoal(ess), FEWEST_DRAWS
        while not goal.is_met(self.draws[:, :shortest]):
            shortest += math.ceil(GROWTH * shortest)
        return min(shortest, length)

    def _sample(self, seed: int, length: int, is_late: Callable[[], bool]) -> None:
        chains, warmup = self._settings["chains"], self._settings["warmup"]
        start, args = np.asarray(self._target.random_start(seed)), self._target.args
        calls: list[list[int]] = []

        def make_density() -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
            calls.append(count := [0])

            def density(position: np.ndarray) -> tuple[float, np.ndarray]:
                count[0] += 1
                both = np.array(self._gradient(position.astype(start.dtype), *args), np.float64)
                return both[0], both[1:]

            return density

        def record(position: np.ndarray) -> dict[str, np.ndarray]:
            return {"position": position.copy()}

        def scatter(seed: int) -> np.ndarray:
            return start + np.random.default_rng(seed).normal(0, start.size**-0.5, start.size)

        stored = [np.dtype(np.float64)], [start.shape], ["position"]
        model = from_pyfunc(
            start.size, make_density, lambda *_: record, *stored, make_initial_point_fn=scatter
        )
        sampler = nutpie.sample(
            model,
            draws=length,
            tune=warmup,
            chains=chains,
            cores=min(chains, machine.cores()),
            seed=seed + 1,
            progress_bar=False,
            save_warmup=False,
            blocking=False,
            **(LOW_RANK if self._settings["low_rank"] else {}),
        )
        # An exception in the density would crash nutpie, so the caps are enforced from here.
        trace, capped = None, False
        while trace is None and not capped:
            with contextlib.suppress(TimeoutError):
                trace = sampler.wait(timeout=POLL_SECONDS)
            counts = [count for (count,) in calls if count]
            capped = max(counts, default=0) > self._max_rounds or is_late()
        if not (capped and self.draws.size):
            self._counter.set_from_chains(counts)
        if capped:
            if trace is None:
                sampler.cancel()
            raise TimeoutError
        self.draws = np.asarray(trace.posterior["position"], start.dtype)
