"""How many gradients a round takes, and how they are split into chains and midpoints."""

import math
import time
from collections.abc import Callable
from typing import Literal, TypeAlias

from prlmc_jax.model.evaluator import Evaluator
from prlmc_jax.model.model import JaxModel, Model
from prlmc_jax.runtime import checks, memory
from prlmc_jax.runtime.arrays import Array

Width: TypeAlias = int | Literal["auto"] | None

DEFAULT_CHAINS, DEFAULT_WIDTH, DEFAULT_MIDPOINTS = 16, 64, 4

_WIDTHS = 16, 64, 256, 1024, 4096
_USUAL_ESS = 1000  # the goal of a run that counts draws
# A round's own work on the host, in seconds: a fixed part, and one for each number in the batch.
_OVERHEAD, _FOR_EACH_NUMBER = 3e-4, 1e-7


def split(
    width: Width,
    num_chains: int | None,
    num_midpoints: int | None,
    timed: Callable[[int], int] = int,
) -> tuple[int, int]:
    """The width, and the midpoints of the Picard window, should it run.

    `timed` picks a width that is a multiple of its argument.
    """
    if num_midpoints is not None:
        num_midpoints = checks.count("num_midpoints", num_midpoints)
    is_auto = isinstance(width, str) and width == "auto"
    if num_midpoints and (width is None or (is_auto and num_chains)):
        return (num_chains or DEFAULT_CHAINS) * num_midpoints, num_midpoints
    if width is None:
        chains = max(num_chains or 0, DEFAULT_WIDTH)
        return DEFAULT_MIDPOINTS * math.ceil(chains / DEFAULT_MIDPOINTS), DEFAULT_MIDPOINTS
    width = timed(num_midpoints or 1) if is_auto else checks.count("width", width)
    if num_midpoints is None:
        ideal = _ideal_midpoints(width)
        divisors = [count for count in range(1, 4 * math.ceil(ideal)) if width % count == 0]
        return width, min(divisors, key=lambda count: abs(math.log(count / ideal)))
    if width % num_midpoints or num_chains not in (None, width // num_midpoints):
        raise ValueError(
            f"width={width} must be num_chains times num_midpoints, but they are {num_chains} and "
            f"{num_midpoints}. Pass width alone, or one that they divide."
        )
    return width, num_midpoints


def burn_in(num_walkers: int) -> float:
    """The effective draws that each walker gives before any are kept.

    Warm-up leaves the walkers a trace of their start, which the usual number dilute in a long run.
    Many short ones would all carry it, and no ESS would show that. It fades exponentially.
    """
    return max(math.log(num_walkers / DEFAULT_WIDTH), 0)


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


def timed(model: Model, starts: Array, ess: float | None, least: int) -> int:
    """The `quickest` width within memory, by the clock, for the gradient at the first start."""
    if checks.is_inside_transformation() or model.batching.spans_hosts:
        raise ValueError(
            'width="auto" reads the clock, so it works neither under jit or vmap nor across hosts. '
            "Pass a number, such as result.width of a short run."
        )

    def seconds(width: int) -> float:
        try:
            require_room(model, width)
        except MemoryError:
            return math.inf
        evaluate, times = Evaluator(model.target(width), width), []
        for _ in range(5):
            began = time.perf_counter()
            evaluate(starts[:1])
            times.append(time.perf_counter() - began)
        return min(times) + _OVERHEAD + _FOR_EACH_NUMBER * width * starts.shape[1]

    ess = checks.positive("target_ess", ess or _USUAL_ESS)
    return quickest(seconds, starts.shape[1], ess, least)


def require_room(model: Model, width: int) -> None:
    """Refuse rounds that cannot fit. On an accelerator, the compiled gradient counts too."""
    size = memory.of_slots(width, model.layout)
    device = model.batching.device if isinstance(model, JaxModel) else None
    memory.require(size, "The chains", "Lower width, num_chains or num_midpoints", device)
    if not isinstance(model, JaxModel) or checks.is_inside_transformation():
        return
    if memory.free_on(device) is not None:
        plan = model.target(width).compiled().memory_analysis()
        size += int(plan.temp_size_in_bytes) if plan else 0
        remedy = "Pass batch_size to take fewer at once, or lower width"
        memory.require(size, f"A round of {width} gradients", remedy, device)


def _expected_rounds(width: int, size: int, ess: float) -> float:
    """A fit to nearly Gaussian posteriors: the search, its Hessians, warm-up and then the draws."""
    search = 10 * max(1, 32 / width) + 4 * math.ceil(min(size, 1024) / width)
    return search + 12 + 3 * (burn_in(width) + ess / width)


def _ideal_midpoints(width: int) -> float:
    """For unadjusted draws. Up to 64, chains give more for each gradient.

    Beyond, midpoints do, until the window is longer than Picard iteration reaches.
    """
    return min(max(width / 64, 1.0), 32.0)
