"""The one measure of effective sample size by which all draws are judged."""

import numpy as np
from jax.typing import ArrayLike


def smallest_ess(draws: ArrayLike) -> float:
    """The smallest ArviZ ESS of a mean, over every coordinate and its centred square.

    `draws` has shape (chain, draw, p). Draws that are not finite, too few to judge or constant
    in some coordinate are worth nothing, so they give 0.
    """
    import arviz  # Slow to import, and not needed to load a target.

    values = np.asarray(draws, dtype=np.float64)
    if values.shape[1] < 4 or not np.isfinite(values).all():
        return 0.0
    if (np.ptp(values, axis=(0, 1)) == 0).any():
        return 0.0
    # ArviZ gives a series of tiny range its full length as ESS, so fix the scale first.
    values = (values - values.mean(axis=(0, 1))) / values.std(axis=(0, 1))
    columns = np.moveaxis(np.concatenate([values, values**2], axis=2), 2, 0)
    return float(np.nan_to_num([arviz.ess(column, method="mean") for column in columns]).min())
