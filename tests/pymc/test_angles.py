"""A latent angle has one mode and a proper density, although PyMC repeats it every turn."""

from pathlib import Path

import bambi
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import prlmc_jax.pymc
from tests.expect import assert_near

MEAN_COSINE = special.i1(2) / special.i0(2)


def test_a_von_mises_alone_has_its_law_and_an_evidence_of_zero(assert_mean):
    with pm.Model():
        pm.VonMises("angle", 3, 2)
        result = prlmc_jax.pymc.sample(1600, random_seed=0, return_inferencedata=False)
        result = prlmc_jax.pymc.resume(result, 400)
        assert_near(prlmc_jax.pymc.log_evidence(result, random_seed=0), 0)
    assert_mean(np.cos(result.draws["angle"] - 3), MEAN_COSINE)
    assert_mean(np.sin(result.draws["angle"] - 3), 0)


@pytest.mark.long
def test_a_von_mises_prior_in_bambi_has_the_evidence_of_its_closed_form(assert_mean):
    y = np.array([2.9, -3.0, 2.5, 3.1, -2.7])
    priors = {"Intercept": bambi.Prior("VonMises", mu=0, kappa=1), "kappa": 3.0}
    data = pd.DataFrame({"y": y})
    model = bambi.Model("y ~ 1", data, family="vonmises", link="identity", priors=priors)
    result = prlmc_jax.pymc.sample(1000, model=model, random_seed=0, return_inferencedata=False)
    resultant = 1 + 3 * np.exp(1j * y).sum()
    assert_mean(np.sin(result.draws["Intercept"] - np.angle(resultant)), 0)
    exact = stats.vonmises(1).logpdf(0) + stats.vonmises(3).logpdf(y).sum()
    exact -= stats.vonmises(abs(resultant)).logpdf(np.angle(resultant))
    assert_near(prlmc_jax.pymc.log_evidence(result, model=model, random_seed=0), exact)


@pytest.mark.filterwarnings("ignore::prlmc_jax.SamplingWarning")
def test_a_run_that_has_its_angle_on_the_line_resumes_but_has_no_evidence(assert_mean):
    saved = prlmc_jax.load(Path(__file__).parent / "angle_on_the_line.npz")
    with pm.Model():
        pm.VonMises("angle", 0.5, 2)
        angle = prlmc_jax.pymc.resume(saved, 195).draws["angle"]
        with pytest.raises(ValueError, match=r"older release.*angle.*Sample the model again"):
            prlmc_jax.pymc.log_evidence(saved)
    assert_mean(np.cos(angle - 0.5), MEAN_COSINE)
