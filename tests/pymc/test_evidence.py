"""The marginal likelihood of a PyMC model."""

import pymc as pm
import pytest
from scipy import stats

import prlmc_jax.pymc
from tests.expect import assert_near


def test_a_conjugate_model_has_its_closed_form():
    with pm.Model():
        pm.Poisson("count", pm.Gamma("rate", 2, 1), observed=6)
        result = prlmc_jax.pymc.sample(400, random_seed=0, return_inferencedata=False)
        found = prlmc_jax.pymc.log_evidence(result, random_seed=0)
    assert_near(found, stats.nbinom(2, 0.5).logpmf(6))


def test_improper_priors_are_refused_by_name():
    with pm.Model():
        pm.Normal("y", pm.Flat("level"), pm.HalfFlat("noise"), observed=range(20))
        result = prlmc_jax.pymc.sample(80, random_seed=0, return_inferencedata=False)
        with pytest.raises(ValueError, match=r"prior of \['level', 'noise'\] is improper"):
            prlmc_jax.pymc.log_evidence(result)
