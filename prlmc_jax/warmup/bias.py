"""Weigh each sign of bias against what the target and chance can explain."""

from typing import Any, NamedTuple

import numpy as np
import scipy.special

from prlmc_jax.runtime.arrays import Array
from prlmc_jax.sampler.statistics import Statistics

# Per unit of time. Fewer divergences disturb under 0.2% of the draws, and a smooth density shows a
# few jumps in its tails.
TOLERATED_DIVERGENCES = 1e-3
_TOLERATED_JUMPS = 0.02
# A variance may be off by twice the target, and errs by up to 1.5 times the temperature.
_TOLERATED_BIAS = 2 / 1.5
_FALSE_ALARMS = 1e-5
_CORRELATION_TIME = 3.0


class Excess(NamedTuple):
    """Each sign as a multiple of what is tolerated: above 1, or NaN, means trouble."""

    exits: Array
    divergences: Array
    heat: Array
    jumps: Array
    kinetic: Array  # (p,)
    virial: Array  # (p + 1,): each coordinate, and then the hottest direction


class _Stein(NamedTuple):
    """By how much a mean misses the 1 that Stein's identity gives it, and what chance explains."""

    miss: Array
    chance: Array


def too_many(kept: Statistics, divergences: Array) -> Array:
    """A count of divergences, as a multiple of what is tolerated."""
    return divergences / max(TOLERATED_DIVERGENCES * kept.time, 2)


def excess(kept: Statistics, target_bias: Array) -> Excess:
    bias = _TOLERATED_BIAS * target_bias
    # Heat that is lost in the Monte Carlo error of a variance is no cause for alarm.
    hidden = kept.mean(2 * _CORRELATION_TIME) ** 0.5
    # Jumps show only between neighbouring slots that settle in the same round.
    watched_time = kept.time * (kept.slots - kept.chain_rounds) / max(kept.slots, 1)
    kinetic, virial = (abs(miss) / (bias + chance) for miss, chance in temperatures(kept))
    return Excess(
        exits=too_many(kept, kept.exits),
        divergences=too_many(kept, kept.divergences),
        heat=kept.largest_heat() / (bias + min(2 * hidden, 0.15)),
        jumps=kept.jumps.sum() / max(_TOLERATED_JUMPS * watched_time, 10),
        kinetic=kinetic,
        virial=virial,
    )


def estimate(kept: Statistics) -> Array:
    """The heat, or the error that a temperature shows beyond chance if that is larger."""
    kinetic, virial = ((abs(miss) - chance).max() for miss, chance in temperatures(kept))
    return np.max([kept.largest_heat(), kinetic, virial])


def temperatures(kept: Statistics) -> tuple[_Stein, _Stein]:
    """The means of v² and of x·∂f, which cost no gradients."""
    quantile = -float(scipy.special.ndtri(_FALSE_ALARMS / len(kept.heat)))

    def stein(miss: Array, variance: Any) -> _Stein:
        return _Stein(miss, quantile * kept.mean(_CORRELATION_TIME * variance) ** 0.5)

    misses = np.append(kept.mean(kept.virial) - 1, kept.mean(kept.worst_virial))
    variances = np.append(kept.mean(kept.virial_squared) - 1, kept.mean(kept.worst_virial_squared))
    return stein(kept.mean(kept.kinetic) - 1, 2), stein(misses, variances.clip(min=2))
