"""The next stage's step: by the window's estimated bias, or by the exact kernel's rejections."""

from prlmc_jax.adaptation import bias
from prlmc_jax.engine.snapshot import LONGEST_STEP, Snapshot
from prlmc_jax.engine.statistics import Statistics
from prlmc_jax.engine.tuning import Tuning
from prlmc_jax.picard.window import SHORTEST
from prlmc_jax.runtime.anywhere import Array, namespace

# Of exact steps. Few may be rejected, since tails are stiffer than the mean. But a step that is
# short for the sake of many coordinates errs alike everywhere, and then its length is worth more.
_REJECTIONS, _MOST_REJECTIONS, _MANY_COORDINATES = 0.08, 0.2, 64


def factor(now: Snapshot, stage: Statistics, friction: Array) -> Array:
    """How many times longer the stage's step could have been, with the next stage's `friction`."""
    options = _by_rejections(now, stage), _by_heat(now.tuning, stage, friction)
    return namespace(now, stage).where(now.tuning.is_exact, *options)


def scaled(tuning: Tuning, factor: Array, is_tuned: Array) -> Array:
    """The next step. Once a run `is_tuned`, one calm stage may have missed a stiff region."""
    xp = namespace(tuning, factor)
    factor = xp.where(is_tuned & (factor > 1), xp.sqrt(factor), factor)
    shortest = SHORTEST * xp.cbrt(tuning.target_bias / 0.02)
    return xp.clip(tuning.step_size * xp.clip(factor, 0.4, 2), shortest, LONGEST_STEP)


def roughness(stage: Statistics) -> Array:
    """Divergences, as a multiple of what is acceptable: 0.5% of slots, or 5% at a bound."""
    weighted = 200 * (stage.divergences - stage.exits) + 20 * stage.exits
    return weighted.astype(stage.time.dtype) / stage.slots.clip(min=1).astype(stage.time.dtype)


def _by_rejections(now: Snapshot, stage: Statistics) -> Array:
    """They grow as the square of the step. A round that is spent on a finer path counts as one."""
    xp = namespace(now, stage)
    rounds, steps = (n.astype(stage.time.dtype) for n in (stage.chain_rounds, stage.slots))
    loss = stage.mean(stage.rejections) + (rounds - steps) / rounds.clip(min=1)
    most = min(_REJECTIONS * max(len(stage.heat) / _MANY_COORDINATES, 1), _MOST_REJECTIONS)
    allowed = xp.clip(_REJECTIONS / now.tuning.step_size, _REJECTIONS, most)
    # No step, however short, avoids the rejections that rounding causes.
    return xp.sqrt((allowed + now.grain / 2) / loss)


def _by_heat(tuning: Tuning, stage: Statistics, friction: Array) -> Array:
    """Heat, the excess variance that the window's step causes, grows as the step's cube."""
    xp = namespace(tuning, stage)
    heat = stage.largest_heat() * tuning.friction / friction
    allowed = 1 + bias.TOLERATED_DIVERGENCES * stage.time / 3
    worst = xp.maximum(heat / tuning.target_bias, (stage.divergences - stage.exits) / allowed)
    return xp.minimum(1 / xp.cbrt(worst), 1 / roughness(stage))
