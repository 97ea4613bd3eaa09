"""The marginal likelihood of a NumPyro model."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.reparam import CircularReparam
from scipy import stats

import prlmc_jax.numpyro
from tests.expect import assert_near

KEY = jax.random.key(0)


@pytest.mark.long
def test_what_the_sampler_adds_for_special_sites_is_taken_out_again():
    def model():
        numpyro.sample("count", dist.Poisson(numpyro.sample("rate", dist.Gamma(2.0, 1.0))), obs=6)
        with numpyro.handlers.reparam(config={"angle": CircularReparam()}):
            numpyro.sample("angle", dist.VonMises(0.0, 8.0))
        with numpyro.plate("item", 3):
            numpyro.sample("y", dist.Normal(), obs=np.ones(3), obs_mask=np.arange(3) > 0)

    with pytest.warns(UserWarning, match="does not use"):
        result = prlmc_jax.numpyro.sample(KEY, model, num_draws=200)
    truth = stats.nbinom(2, 0.5).logpmf(6) + 2 * stats.norm.logpdf(1)
    assert_near(prlmc_jax.numpyro.log_evidence(KEY, result, model), truth)


@pytest.mark.parametrize(
    "flat",
    [dist.ImproperUniform(dist.constraints.real, (), ()).expand([2]), dist.Normal().mask(False)],
    ids=["uniform", "masked"],
)
def test_an_improper_prior_is_refused_by_name(flat):
    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("level", flat)), obs=1.0)

    result = prlmc_jax.numpyro.sample(KEY, model, num_draws=20)
    with pytest.raises(ValueError, match=r"prior of \['level'\] is improper"):
        prlmc_jax.numpyro.log_evidence(KEY, result, model)
