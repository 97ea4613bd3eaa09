"""What warm-up learns."""

from typing import NamedTuple

import numpy as np

from prlmc_jax.model.layout import Layout
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.sampler.umbrella import Umbrella
from prlmc_jax.transport import affine
from prlmc_jax.transport.base import Composed
from prlmc_jax.transport.mixture import Mixture

# Draws this far apart in time are nearly independent when the target is close to Gaussian.
SPACING = 2.0
# A longer step would often hold two draws, and would reach the end of the oscillator's series.
FIRST_STEP, LONGEST_STEP = 0.9, 1.4
# Less friction crosses a wide direction faster, but drains the bias of the midpoints more slowly.
MOST_FRICTION, LEAST_FRICTION = 0.8, 0.25


class Tuning(NamedTuple):
    """All that a round needs from warm-up.

    Times are in the learnt coordinates, where the posterior's standard deviations are about 1.
    """

    mixture: Mixture
    step_sizes: Array  # for each mode
    friction: Array
    spacing: Array  # the time between draws
    target_bias: Array
    hottest: Array  # (p,): a unit vector along which the Picard window's bias is largest
    round_off: Array  # the measured spacing of the potential's values, or 0
    offset: Array  # NaN, unless a model of 32 bits is evaluated in 64. Values are then less this.
    is_exact: Array  # which kernel runs: the walkers, or else the Picard window
    may_jump: Array  # between modes
    umbrella: Umbrella

    @classmethod
    def first(cls, transport: Composed, target_bias: float, thinning: int) -> "Tuning":
        like = transport.affine.center
        numbers = [FIRST_STEP], MOST_FRICTION, SPACING * thinning, target_bias
        rest = np.full(len(like), len(like) ** -0.5), 0, np.nan
        arrays = (np.asarray(each, like.dtype) for each in (*numbers, *rest))
        flags, mixture = (np.True_, np.False_), Mixture.of([transport], np.zeros(1))
        return cls._make([mixture, *arrays, *flags, Umbrella.closed(like)])

    @classmethod
    def blank(cls, layout: Layout) -> "Tuning":
        """One that is of use only for its shapes."""
        return cls.first(Composed((affine.unit(np.zeros(layout.size, layout.dtype)),)), 1, 1)

    @property
    def step_size(self) -> Array:
        """The mean over the modes."""
        return (self.step_sizes * self.mixture.weights).sum()
