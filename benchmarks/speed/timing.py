"""The clocks that the rows share."""

import math
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from benchmarks import quiet
from benchmarks.race.measure import ESS
from benchmarks.targets import Target

MAX_SECONDS = 900.0


class Pair(NamedTuple):
    """Two times, of which the table gives the ratio. A run that failed counts as endless."""

    seconds: float
    beside: float
    note: str = ""


def sampled(target: Target, seed: int, **options: Any) -> tuple[float, int]:
    """The seconds and the rounds of a call of `sample` to the ESS, from a random start."""
    key, start = jax.random.key(seed), target.random_start(seed)
    options |= {"args": target.args, "target_ess": ESS, "max_seconds": MAX_SECONDS}
    began = time.perf_counter()
    result = jax.block_until_ready(quiet.sample(key, target.logdensity, start, **options))
    seconds = time.perf_counter() - began
    return unless_warned(seconds, result.warnings()), result.rounds


def unless_warned(seconds: float, warnings: list[str]) -> float:
    for message in warnings:
        print(message, file=sys.stderr)
    return math.inf if warnings else seconds


def least_seconds(*calls: Callable[[], Any], repeats: int = 5) -> list[float]:
    """The quickest time of each call. Taking them in turn spreads any drift over them all."""
    least = [math.inf] * len(calls)
    for _ in range(repeats + 1):  # The first turn may compile.
        for index, call in enumerate(calls):
            began = time.perf_counter()
            jax.block_until_ready(call())
            least[index] = min(least[index], time.perf_counter() - began)
    return least
