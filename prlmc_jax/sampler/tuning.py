"""What warm-up learns, and which kernel is to draw with it."""

import enum
from typing import Any, NamedTuple

import jax
import numpy as np

from prlmc_jax.geometry.bend import Bend
from prlmc_jax.geometry.frame import Frame
from prlmc_jax.model import checks
from prlmc_jax.model.anywhere import Array


@jax.tree_util.register_static
class Kernel(enum.Enum):
    """What is asked to give the draws, once the window has warmed up. Files hold the values."""

    PICARD = "picard"
    EXACT = "exact"
    AUTO = "auto"  # exact, unless warm-up finds that rounding swamps the accept step

    @classmethod
    def of(cls, exact: bool | None, dtype: Any) -> "Kernel":
        if exact is None:
            return cls.EXACT if dtype == np.float64 else cls.AUTO
        return cls.EXACT if checks.flag("exact", exact) else cls.PICARD


class Tuning(NamedTuple):
    """All that a round needs from warm-up. Times are in the frame, where a swing takes 2π."""

    frame: Frame
    step_size: Array
    friction: Array
    target_bias: Array
    spacing: Array  # the time between draws
    hottest: Array  # (p,): a unit vector along the direction with the most heat
    bend: Bend
    blur: Array  # the spacing that rounding was measured to give the log density's values, or 0
    kernel: Kernel
    is_exact: Array  # whether the draws have an accept step. Under `jit`, AUTO's is traced.

    def asking_for(self, kernel: Kernel) -> "Tuning":
        return self._replace(kernel=kernel, is_exact=np.bool_(kernel is not Kernel.PICARD))

    def widths(self) -> Array:
        """The frame's scale in the user's parameters, which a warp can make far larger."""
        return self.bend.widths(self.frame.center, self.frame.scale)
