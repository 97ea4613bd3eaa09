"""Whether the walkers are still filling a tail that warm-up has left empty.

The walkers begin in the bulk. So a point that they reach only after a long absence from it is
missing from the first part of the run, and a variance is too low. No ESS shows that.
"""

import numpy as np

from prlmc_jax.runtime.arrays import Array

_OUTSIDE = 2.0  # an umbrella's weight at which a walker has left the bulk


class TailWatch:
    """For chains that are at these positions after so many rounds of warm-up."""

    def __init__(self, positions: Array, width: int, warmup_rounds: int) -> None:
        self._center, self._head_start = np.median(positions, axis=0).astype(float), warmup_rounds
        self._absences, self._rounds = np.zeros(width), 0
        # Of the squared distances; and of each, times the first rounds in which it had no chance.
        self._sums = np.zeros((2, positions.shape[1]))

    def add(self, positions: Array, weights: Array) -> None:
        """The walkers after one more round, with the umbrella's weights there."""
        self._absences = (self._absences + 1) * (weights > _OUTSIDE)
        delays = (self._absences - self._head_start).clip(min=0)
        self._sums += np.array([1 / weights, delays / weights]) @ (positions - self._center) ** 2
        self._rounds += 1

    def shortfall(self) -> float:
        """The largest share of a variance that the draws lack, as far as the run has shown."""
        whole, late = self._sums
        return float(np.nan_to_num(late / (whole * self._rounds)).max())
