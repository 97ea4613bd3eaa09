"""Three models with discrete latent variables, whose posteriors are sums over a grid.

Each function gives the exact answers, in plain NumPy, for the tests of both front ends.
"""

import numpy as np
from scipy import special, stats

from tests.expect import ERRORS

COUNTS = np.array([4, 5, 3, 4, 2, 1, 2, 0, 1, 1])
SIZES = np.array([-1.2, -0.3, 0.4, 0.9, 1.5, 2.2, 2.9, 0.1])
SIGHTINGS = np.array([[1, 0, 1], [0, 0, 0], [0, 1, 0], [0, 0, 0], [1, 1, 1], [0, 0, 1]])


def change_point():
    """The log evidence, and the probability of each first day of the late rate.

    The day is uniform on 1 to 9, and both rates are Exponential(1).
    """

    def log_marginal(counts):
        total = counts.sum()
        log_integral = special.gammaln(total + 1) - (total + 1) * np.log(len(counts) + 1)
        return log_integral - special.gammaln(counts + 1).sum()

    logs = [log_marginal(COUNTS[:day]) + log_marginal(COUNTS[day:]) for day in range(1, 10)]
    return special.logsumexp(logs) - np.log(9), special.softmax(logs)


def given_the_rest(chances, likelihoods):
    """Each observation's log probability given the others, over cases with these prior chances.

    `likelihoods` has the last axes (case, observation).
    """
    rests = [np.delete(likelihoods, i, -1).prod(-1) @ chances for i in range(likelihoods.shape[-1])]
    return np.log((likelihoods.prod(-1) @ chances)[..., None] / np.stack(rests, -1))


def mixture_likelihood(shift):
    """For each size, with a last axis for its group: N(0, 1) with weight 0.4, or N(shift, 1)."""
    means = np.multiply.outer(shift, [0, 1])[..., None, :]
    return stats.norm.pdf(SIZES[:, None], means) * [0.4, 0.6]


def mixture():
    """The mean of the shift, which is N(2, 1), and each size's chance to be in the second group."""
    grid = np.linspace(-4, 8, 601)
    joint = mixture_likelihood(grid)
    weights = stats.norm.pdf(grid, 2) * joint.sum(-1).prod(-1)
    return np.average(grid, 0, weights), np.average(joint[..., 1] / joint.sum(-1), 0, weights)


def occupancy_likelihood(presence, detection):
    """For each site, with a last axis for whether it is occupied."""
    presence, detection = presence[..., None], detection[..., None, None]
    present = presence * stats.bernoulli.pmf(SIGHTINGS, detection).prod(-1)
    return np.stack([(1 - presence) * ~SIGHTINGS.any(1), present], -1)


def occupancy():
    """The mean chance of detection, and each site's of being occupied, under uniform priors."""
    middles = (np.arange(200) + 0.5) / 200
    presence, detection = (each.ravel() for each in np.meshgrid(middles, middles))
    joint = occupancy_likelihood(presence, detection)
    weights = joint.sum(-1).prod(-1)
    return np.average(detection, 0, weights), np.average(joint[..., 1] / joint.sum(-1), 0, weights)


def assert_shares(hits, chances):
    """Check how often independent draws, along the first axis, hit each outcome."""
    error = np.sqrt(chances * (1 - chances) / len(hits))
    np.testing.assert_array_less(abs(hits.mean(0) - chances), ERRORS * error + 1e-12)
