"""Judge on the host, by the ESS, whether a run has enough draws or never will."""

import math
from collections.abc import Callable

import numpy as np

from prlmc_jax.driver.request import Job
from prlmc_jax.engine.round import Draw
from prlmc_jax.results import convergence
from prlmc_jax.results.record import Ending
from prlmc_jax.runtime import memory
from prlmc_jax.runtime.anywhere import Array, constant

FIRST_CHECK = 16  # draws per chain before the ESS means anything
PATIENCE = 4000  # rounds before a run may be given up
_NUM_SUSPECTS = 16


def first_goal(job: Job) -> int:
    """The number of draws at which to look first. The ESS of a square is seldom above that."""
    return max(FIRST_CHECK, math.ceil((job.target_ess or 0) / job.num_chains))


def looked(job: Job, draws: Draw, suspects: np.ndarray) -> tuple[int, Ending | None, np.ndarray]:
    """The number of draws at which to look at the ESS again, or the reason to stop.

    Also returns the quantities that had the least. While those `suspects` fall short, the others
    are not looked at.
    """
    count, target = draws.logdensity.shape[1], job.target_ess
    if target is None:
        return count, Ending.FINISHED, suspects
    values = _watched(job, draws)
    moments, bulk = map(_cautious, (convergence.ess_of_moments, convergence.ess_bulk))
    suspects = suspects[suspects < values.shape[2]]
    ess = _smallest(moments, values[..., suspects]) if len(suspects) else np.inf
    for statistic in moments, bulk:  # Ranks are slow to find, and seldom give the smallest.
        if ess >= target:
            found = convergence.by_columns(statistic, values)
            ess = float(found.min())
            suspects = np.argsort(found)[: _NUM_SUSPECTS * (len(found) > 4 * _NUM_SUSPECTS)]
    return *_next_goal(values, ess, target), suspects


def _next_goal(values: Array, ess: float, target: float) -> tuple[int, Ending | None]:
    count = values.shape[1]
    if ess >= target:
        return count, Ending.FINISHED
    if not convergence.varies(values).any():
        return count, Ending.NOT_MIXING
    # Aim a little short of what the ESS so far predicts, since it is noisy.
    growth = min(1.0, 0.7 * (target / ess - 1)) if ess > 0 else 1.0
    if values.nbytes * (1 + growth) > memory.limit():
        return count, Ending.MEMORY
    return count + math.ceil(count * max(growth, 0.02)), None


def is_futile(job: Job, draws: Draw, goal: int) -> bool:
    """Whether most of the run is still ahead, and its ESS is small and no longer grows.

    The `draws` and their `goal` are each walker's, so that the first of them are the earliest.
    """
    num_chains, count = draws.logdensity.shape
    if count < max(FIRST_CHECK, 800 / num_chains) or (job.num_draws and 2 * count > goal):
        return False
    values = _watched(job, draws)
    # Ranks, because one visit to a far tail can hold down the ESS of a square for long.
    ess, early = (_smallest(convergence.ess_of_ranks, values[:, :n]) for n in (count, count // 4))
    return not ess > min(6 * max(num_chains, 4), 1.6 * early)


def rough_ess(draws: Draw) -> float:
    """The smallest ESS among the first few numbers of each stored leaf, for the progress bar."""
    rows = (leaf.reshape(*leaf.shape[:2], math.prod(leaf.shape[2:])) for leaf in draws.position)
    values = constant(np.concatenate([row[..., :8] for row in rows], axis=2), np.float64)
    return _smallest(convergence.ess_of_moments, _judged(values, draws.logdensity))


def _cautious(ess: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The ESS, less by up to half where tails are heavier than a Laplace law's.

    The ESS of a square is too high until the far tail has been visited, so a run that stops on it
    tends to stop just when its standard deviation is too low.
    """
    return lambda values: ess(values) / np.clip((convergence.kurtosis(values) - 1) / 5, 1, 2)


def _watched(job: Job, draws: Draw) -> Array:
    """The stored quantities whose ESS counts, with shape (chain, draw, quantity)."""
    values: Array = job.stored.join(draws.position)
    # A function of the position may well be constant or undefined. The position itself may not.
    return values if job.form.stores_position else _judged(values, draws.logdensity)


def _judged(values: Array, logdensity: Array) -> Array:
    """The quantities that have an ESS. If none has, the log density stands in."""
    has_ess = convergence.varies(values) & np.isfinite(values).all(axis=(0, 1))
    return values[..., has_ess] if has_ess.any() else logdensity[..., None]


def _smallest(ess: Callable[[Array], Array], values: Array) -> float:
    return float(convergence.by_columns(ess, values).min())
