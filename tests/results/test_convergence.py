"""ESS and R-hat, against ArviZ."""

import arviz
import numpy as np
import pytest
from scipy.signal import lfilter

from prlmc_jax.results import convergence


def chains(num_chains, num_draws):
    """Quantities that mix well, slowly and antithetically, one skewed, and one that disagrees."""
    noise = np.random.default_rng(0).normal(size=(5, num_chains, num_draws))
    series = [lfilter([1], [1, -c], x) for c, x in zip((0, 0.9, -0.5, 0.5, 0), noise, strict=True)]
    series[3] = np.exp(series[3])
    series[4] = series[4] + np.arange(num_chains)[:, None]
    return np.dstack(series)


def by_arviz(function, draws, **options):
    return np.array([float(function(column, **options)) for column in np.moveaxis(draws, 2, 0)])


@pytest.mark.parametrize("shape", [(4, 500), (16, 41), (2, 1000)])
def test_ess_and_r_hat_match_arviz(shape):
    draws = chains(*shape)
    of_mean, bulk = (by_arviz(arviz.ess, draws, method=method) for method in ("mean", "bulk"))
    of_square = by_arviz(arviz.ess, (draws - draws.mean(axis=(0, 1))) ** 2, method="mean")
    np.testing.assert_allclose(convergence.ess_of_mean(draws), of_mean, rtol=1e-6)
    np.testing.assert_allclose(convergence.ess_bulk(draws), bulk, rtol=1e-6)
    smallest = np.min([of_mean, bulk, of_square], axis=0)
    np.testing.assert_allclose(convergence.ess(draws), smallest, rtol=1e-6)
    np.testing.assert_allclose(convergence.r_hat(draws), by_arviz(arviz.rhat, draws), rtol=1e-3)


@pytest.mark.parametrize("frozen", [slice(0, 1), slice(None)], ids=["one", "all"])
def test_a_frozen_chain_has_no_ess(frozen):
    draws = chains(16, 200)
    draws[frozen] = 0.1
    assert (convergence.ess(draws) == 0).all()


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_ess_ignores_the_scale(scale):
    draws = chains(4, 100)
    np.testing.assert_allclose(convergence.ess(scale * draws), convergence.ess(draws), rtol=1e-6)
