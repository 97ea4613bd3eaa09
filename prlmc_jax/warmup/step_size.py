"""The next window's step: by the walkers' rejections, or by the Picard window's estimated bias."""

import numpy as np

from prlmc_jax.picard.window import SHORTEST
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.sampler.statistics import Statistics
from prlmc_jax.sampler.tuning import LONGEST_STEP
from prlmc_jax.warmup import bias
from prlmc_jax.warmup.state import State

# Few steps may be rejected, since tails are stiffer than the mean. But a step that is short for the
# sake of many coordinates errs alike everywhere, and then its length is worth more.
_REJECTIONS, _MOST_REJECTIONS, _MANY_COORDINATES = 0.08, 0.15, 16


def factors(state: State, friction: float) -> Array:
    """For each mode, how many times longer its step could have been, with this new `friction`."""
    return _by_rejections(state) if state.tuning.is_exact else np.array([_by_bias(state, friction)])


def scaled(state: State, factors: Array) -> Array:
    """The next steps. After warm-up, one calm window may have missed a stiff region."""
    steps, shortest = state.tuning.step_sizes, SHORTEST * np.cbrt(state.tuning.target_bias / 0.02)
    factors = np.where(state.is_warm & (factors > 1), np.sqrt(factors), factors)
    return np.clip(steps * factors.clip(0.4, 2), shortest, LONGEST_STEP).astype(steps.dtype)


def roughness(sums: Statistics) -> float:
    """Divergences, as a multiple of what is acceptable: 0.5% of steps, or 5% at a bound."""
    return float((200 * (sums.divergences - sums.exits) + 20 * sums.exits) / max(sums.slots, 1))


def _by_rejections(state: State) -> Array:
    """They grow as the cube of the step. A round that is spent on a finer path counts as one."""
    steps = state.tuning.step_sizes
    visits, losses = state.current.visits[: len(steps)], state.current.losses[: len(steps)]
    most = min(
        _REJECTIONS * max(len(state.tuning.hottest) / _MANY_COORDINATES, 1), _MOST_REJECTIONS
    )
    allowed = np.clip(_REJECTIONS / steps, _REJECTIONS, most)
    if state.plan.target_accept is not None:
        allowed = np.minimum(allowed, 1 - state.plan.target_accept)
    # No step, however short, avoids the rejections that rounding causes.
    return np.nan_to_num(np.cbrt((allowed + state.round_off / 2) * visits / losses), nan=1)


def _by_bias(state: State, friction: float) -> float:
    """The excess variance that the window's step causes grows as the step's cube."""
    sums, tuning = state.current, state.tuning
    heat = sums.largest_heat() * tuning.friction / friction
    allowed = 1 + bias.TOLERATED_DIVERGENCES * sums.time / 3
    worst = max(heat / tuning.target_bias, (sums.divergences - sums.exits) / allowed)
    return float(1 / np.maximum(np.cbrt(worst), roughness(sums)))
