"""Tell whether the chains are drifting off to infinity."""

import numpy as np

from prlmc_jax.explore import laplace
from prlmc_jax.model.evaluator import Evaluator
from prlmc_jax.transport import base
from prlmc_jax.warmup.state import State

_WIDE = 1e4  # Few posteriors are so wide, and the others are spared a look where no prior reaches.
_FAR = 1e18  # beyond any proper posterior, with a square that 32 bits still hold
_FALL = 3.0  # nats


def is_shown(evaluate: Evaluator, state: State) -> bool:
    """Whether the map has grown without limit, or the density has as much mass far out as near.

    Under a tail like 1/|x| each doubling of the distance holds the same mass, so chains spread too
    slowly for a run to wait for it.
    """
    widths, (positions, values, _) = base.widths(state.heaviest), state.points
    if state.heaviest.affine.is_flat or laplace.has_run_away(widths, values):
        return True
    if widths.max() < _WIDE:
        return False
    along, far = positions[:, widths.argmax()], positions.copy()
    far[:, widths.argmax()] = np.copysign(_FAR, along - np.median(along))
    rise = evaluate(far).value - values - np.log(_FAR / abs(along - np.median(along)))
    return bool(4 * (rise < _FALL).sum() > len(rise))
