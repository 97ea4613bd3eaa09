"""Weigh each sign of bias against what the target and chance can explain."""

from typing import Any, NamedTuple

import scipy.stats

from prlmc_jax.sampler.tally import Tally

# Per unit of time. Fewer divergences disturb under 0.2% of the draws, and a smooth density shows a
# few jumps in its tails.
_TOLERATED_DIVERGENCES = 1e-3
_TOLERATED_JUMPS = 0.02
_TOLERATED_BIAS = 2.5  # times the target
_FALSE_ALARMS = 1e-5
_CORRELATION_TIME = 3.0


class Excess(NamedTuple):
    """Each sign as a multiple of what is tolerated: above 1, or NaN, means trouble."""

    exits: Any
    divergences: Any
    heat: Any
    jumps: Any
    kinetic: Any  # (p,)
    virial: Any  # (p,)


def excess(kept: Tally, target_bias: Any) -> Excess:
    """Works on NumPy arrays and on traced ones."""
    bias = _TOLERATED_BIAS * target_bias
    quantile = float(scipy.stats.norm.isf(_FALSE_ALARMS / len(kept.heat)))

    def miss(total: Any, variance: Any) -> Any:
        noise = kept.mean(_CORRELATION_TIME * variance) ** 0.5
        return abs(kept.mean(total) - 1) / (bias.clip(min=0.05) + quantile * noise)

    divergences = (_TOLERATED_DIVERGENCES * kept.time).clip(min=2)
    # Jumps show only between neighbouring slots that settle in the same round.
    watched_time = kept.time * (kept.slots - kept.chain_rounds) / kept.slots.clip(min=1)
    return Excess(
        exits=kept.exits / divergences,
        divergences=kept.divergences / divergences,
        heat=kept.largest_heat() / bias,
        jumps=kept.jumps.sum() / (_TOLERATED_JUMPS * watched_time).clip(min=10),
        kinetic=miss(kept.kinetic, 2),
        virial=miss(kept.virial, (kept.mean(kept.virial_squared) - 1).clip(min=2)),
    )
