"""How many gradients a round takes, and how they are split into chains and midpoints."""

import math
import time
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import numpy as np
from jax.tree_util import Partial

from prlmc_jax.engine.setup import Setup
from prlmc_jax.model.batching import Batching, in_rounds, lowered_round
from prlmc_jax.model.layout import Layout
from prlmc_jax.runtime import checks, memory
from prlmc_jax.runtime.anywhere import Array, constant

Width: TypeAlias = int | Literal["auto"] | None

DEFAULT_CHAINS, DEFAULT_MIDPOINTS = 16, 4

_WIDTHS = 16, 64, 256, 1024, 4096
_USUAL_ESS = 1000  # the goal of a run that counts draws
# A round's own work on a processor, in seconds: a fixed part, and one for each number in the batch.
# An accelerator is taken to do the second part for free.
_OVERHEAD, _FOR_EACH_NUMBER = 3e-4, 1e-7


def split(
    width: Width,
    num_chains: int | None,
    num_midpoints: int | None,
    num_starts: int | None,
    timed: Callable[[int], int],
) -> tuple[int, int]:
    """The window's chains and midpoints. `timed` picks a width that is a multiple of its argument.

    The result's `num_chains` set them only if no width does. Each of the user's `num_starts` gets
    the same number of chains, for which the width is rounded up if need be.
    """
    if num_midpoints is not None:
        num_midpoints = checks.count("num_midpoints", num_midpoints)
    is_auto = isinstance(width, str) and width == "auto"
    if width is None or (is_auto and num_chains and num_midpoints):
        return num_chains or num_starts or DEFAULT_CHAINS, num_midpoints or DEFAULT_MIDPOINTS
    least = (num_starts or 1) * (num_midpoints or 1)
    width = timed(least) if is_auto else checks.count("width", width)
    if num_midpoints and (
        width % num_midpoints or num_chains not in (None, width // num_midpoints)
    ):
        raise ValueError(
            f"width={width} must be num_chains times num_midpoints, but they are {num_chains} and "
            f"{num_midpoints}. Pass width alone, or one that they divide."
        )
    width = least * math.ceil(width / least)
    if num_midpoints is None:
        ideal = _ideal_midpoints(width)
        divisors = [
            count for count in range(1, 4 * math.ceil(ideal)) if width // least % count == 0
        ]
        num_midpoints = min(divisors, key=lambda count: abs(math.log(count / ideal)))
    return width // num_midpoints, num_midpoints


def quickest(seconds: Callable[[int], float], size: int, ess: float, least: int = 1) -> int:
    """The width that should reach this ESS soonest, if a round of each takes so many `seconds`.

    The widths are multiples of `least`. They are tried from the narrowest, while they help.
    """
    best, shortest = 0, math.inf
    for width in dict.fromkeys(least * math.ceil(width / least) for width in _WIDTHS):
        total = _expected_rounds(width, size, ess) * seconds(width)
        if best and not total < shortest:
            break
        best, shortest = width, total
    return best


def timed(
    potential: Partial, batching: Batching, key: Array, starts: Array, ess: float | None, least: int
) -> int:
    """The `quickest` width within memory, by the clock, for the gradient at the first start."""
    if checks.is_traced((potential, key, starts)) or batching.spans_hosts:
        raise ValueError(
            'width="auto" reads the clock, so it works neither under jit or vmap nor across hosts. '
            "Pass a number, such as result.width of a short run."
        )
    start, ess = np.atleast_2d(starts)[0], checks.positive("target_ess", ess or _USUAL_ESS)
    placed, is_cpu = batching.uploaded(potential), batching.device.platform == "cpu"

    def seconds(width: int) -> float:
        rows = constant(np.tile(start, (width, 1)))
        gradient = lowered_round(placed, batching, rows).compile()
        free = memory.free_on(batching.device)
        if _bytes(width, Layout.of(start), gradient) > (memory.limit() if free is None else free):
            return math.inf
        times = []
        for _ in range(4):
            began = time.perf_counter()
            in_rounds(placed, batching, width, rows)
            times.append(time.perf_counter() - began)
        return min(times) + _OVERHEAD + is_cpu * _FOR_EACH_NUMBER * rows.size

    return quickest(seconds, start.size, ess, least)


def require_room(setup: Setup, layout: Layout, gradient: Any = None) -> None:
    """Refuse rounds that cannot fit. On an accelerator, the compiled `gradient` counts too."""
    device, remedy = setup.batching.device, "Lower width, num_chains or num_midpoints"
    memory.require(_bytes(setup.width, layout), "The window", remedy, device)
    if gradient is not None and memory.free_on(device) is not None:
        remedy = "Pass batch_size to take fewer at once, or lower width"
        size = _bytes(setup.width, layout, gradient)
        memory.require(size, f"A round of {setup.width} gradients", remedy, device)


def _bytes(width: int, layout: Layout, gradient: Any = None) -> int:
    """What a round needs on a device, with the compiler's plan for its `gradient`."""
    plan = gradient and gradient.memory_analysis()
    return memory.of_slots(width, layout) + (int(plan.temp_size_in_bytes) if plan else 0)


def _expected_rounds(width: int, size: int, ess: float) -> float:
    """A fit to nearly Gaussian posteriors: the search, its Hessians, warm-up and then the draws."""
    return 10 * max(1, 32 / width) + 4 * math.ceil(min(size, 1024) / width) + 12 + 3 * ess / width


def _ideal_midpoints(width: int) -> float:
    """Up to 64, chains give more for each gradient. Beyond, they are done as soon as they are warm,
    and only midpoints make that sooner, until the window is longer than Picard iteration reaches.
    """
    return min(max(width / 64, 1.0), 32.0)
