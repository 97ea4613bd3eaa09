"""When a new bend is worth the time that its fit takes."""

import numpy as np

from prlmc_jax.adaptation.bend_fit import fitting, validation
from prlmc_jax.engine.history import History, Owners
from prlmc_jax.engine.snapshot import Snapshot
from prlmc_jax.engine.tuning import Tuning
from prlmc_jax.runtime.anywhere import FALSE, Array, namespace, when
from prlmc_jax.runtime.batches import in_turn

# If the step must be shorter than the first, a bend is tried. Below the second, the chains
# may still be far from their mass, and no draws are kept until one has been tried.
_SLOW, _VERY_SLOW = 0.6, 0.3
_IMPERFECT = 1.0  # Below this step a bend is refined, since its edges may still be rough.
_EXACT_LEAD, _FEW_COORDINATES = 1.8, 16  # The `_lead`, and the size up to which it has that value.
_REMEMBERED = 0.7  # the latest share of the run on which a bend is fitted


def bent_if_slow(
    now: Snapshot, pace: Array, history: History, owners: Owners, is_recent: Array
) -> tuple[Snapshot, Array, Array]:
    """The snapshot, with a new bend if the step that the stage allows, its `pace`, calls for one.

    Also returns whether it has a new one, and whether warm-up must go on for the sake of a bend.
    """
    tuning, xp, size = now.tuning, namespace(now, pace), now.tuning.bend.size
    if size > fitting.LARGEST:
        return now, FALSE, FALSE
    pace, age = pace / _lead(tuning), (now.rounds - now.stages[0, 0]) * (now.stages[0, 0] > 0)
    is_wanted = is_recent | (history.rounds > now.rounds - _REMEMBERED * age)
    is_slow = (pace < _SLOW) | (tuning.bend.is_used & (pace < _IMPERFECT))
    is_due = is_slow & (now.rounds >= now.next_look)
    is_due &= validation.has_enough(is_wanted, size)
    tuning, is_better = in_turn(_tried, is_due, tuning, history, owners, is_wanted)
    # After a failure the run doubles in length first, so that looking costs little.
    next_look = now.rounds + xp.where(is_better, age // 3, age).astype(np.int32)
    is_waiting = (pace < _VERY_SLOW) & (now.next_look == 0) & ~is_due
    after = now._replace(tuning=tuning, next_look=xp.where(is_due, next_look, now.next_look))
    return after, is_better, is_waiting | (is_better & ~(pace > _VERY_SLOW))


def _tried(
    is_due: Array, tuning: Tuning, history: History, owners: Owners, is_wanted: Array
) -> tuple[Tuning, Array]:
    def attempted(_: tuple[Tuning, Array]) -> tuple[Tuning, Array]:
        return validation.attempted(tuning, history, owners, is_wanted)

    return when(is_due, attempted, (tuning, FALSE))


def _lead(tuning: Tuning) -> Array:
    """About how many times longer the running kernel's step is than the window's would be.

    The exact kernel's errors add up over the coordinates. So in many, a short step is no reason for
    a first bend, which would replace the Hessian's frame with one fitted to a few hundred points.
    """
    xp, center = namespace(tuning), tuning.frame.center
    unbent = xp.asarray(min(1, _FEW_COORDINATES / tuning.bend.size) ** 0.5, center.dtype)
    return xp.where(tuning.is_exact, _EXACT_LEAD * xp.where(tuning.bend.is_used, 1, unbent), 1)
