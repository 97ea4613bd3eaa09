"""The integral of a density in a few dimensions, with no run of the sampler."""

import numpy as np
from scipy import stats

from tests.expect import ERRORS


def assert_normalised(logdensities, size, count=2**14):
    """Check by importance sampling that exp(`logdensities`), a function of rows, integrates to 1.

    The proposal is a Student t, which each pass but the last fits to the weighted points.
    """
    rng, centre, spread = np.random.default_rng(0), np.zeros(size), np.eye(size)
    for _ in range(3):
        proposal = stats.multivariate_t(centre, spread, df=3)
        points = proposal.rvs(count, rng).reshape(count, size)
        ratios = np.asarray(logdensities(points)) - proposal.logpdf(points)
        weights = np.exp(np.where(np.isfinite(ratios), ratios, -np.inf))
        centre = np.average(points, 0, weights)
        spread = np.atleast_2d(np.cov(points.T, aweights=weights))
    error = weights.std() / np.sqrt(count)
    assert error < 0.02, f"too rough to test anything: {weights.mean()} ± {error}"
    assert abs(weights.mean() - 1) < ERRORS * error, f"{weights.mean()} ± {error}"
