"""The one measure of effective sample size by which all draws are judged.

It is the smallest ArviZ ESS of a mean, over every coordinate and its centred square, for draws
of shape (chain, draw, p). Draws that are not finite, or constant in a coordinate, score 0.
"""

import numpy as np
from jax.typing import ArrayLike

FEWEST_DRAWS = 10
"""Shorter chains score 0: ArviZ sums no autocorrelation for them, and returns N log10 N."""


def smallest_ess(draws: ArrayLike) -> float:
    """The ESS of the worst coordinate or centred square."""
    values = np.asarray(draws)
    return min(_ess(values, series) for series in range(2 * values.shape[2]))


class EssGoal:
    """Tests growing draws against an ESS, quickly: what fell short last time is tried first."""

    def __init__(self, ess: float) -> None:
        self._wanted, self._laggard = ess, 0

    def is_met(self, draws: np.ndarray) -> bool:
        for series in np.roll(np.arange(2 * draws.shape[2]), -self._laggard):
            if _ess(draws, series) < self._wanted:
                self._laggard = series
                return False
        return True


def _ess(draws: np.ndarray, series: int) -> float:
    """Series 2i is coordinate i, and series 2i + 1 is its centred square."""
    import arviz  # Slow to import, and not needed to load a target.

    coordinate, squared = divmod(series, 2)
    values = draws[:, :, coordinate].astype(np.float64)
    if values.shape[1] < FEWEST_DRAWS or not np.isfinite(values).all() or np.ptp(values) == 0:
        return 0.0
    # ArviZ gives a series of tiny range its full length as ESS, so fix the scale first.
    values = (values - values.mean()) / np.ptp(values)
    return float(np.nan_to_num(arviz.ess(values**2 if squared else values, method="mean")))
