"""With wide priors and known noise, the posterior of a regression is that of least squares."""

import logging

import bambi
import jax
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import scipy.stats
import xarray

import prlmc_jax.pymc
from prlmc_jax.pymc import model as models
from prlmc_jax.pymc import starts
from prlmc_jax.pymc.bambi import ordered
from prlmc_jax.pymc.target import Target
from prlmc_jax.results.arviz import assemble
from tests.expect import assert_moments
from tests.pymc.reference import moments

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.normal(5, 1, 60), "kind": list("abc") * 20, "site": list("uv") * 30})
DATA["y"] = 1 + 2 * DATA["x"] + (DATA["kind"] == "c") + RNG.normal(size=60)
DESIGN = np.column_stack([np.ones(60), DATA["x"], DATA["kind"] == "b", DATA["kind"] == "c"])


def test_a_fit_has_the_true_intercept_and_predicts():
    wide = bambi.Prior("Normal", mu=0, sigma=1000)
    priors = {"Intercept": wide, "common": wide, "sigma": 1.0}
    model = bambi.Model("y ~ x + kind", DATA, priors=priors)
    idata = prlmc_jax.pymc.sample(
        400, model=model, random_seed=0, progressbar=False, idata_kwargs={"log_likelihood": True}
    )
    posterior = idata.posterior
    assert set(posterior.data_vars) == {"Intercept", "x", "kind"}
    drawn = np.dstack([posterior["Intercept"], posterior["x"], posterior["kind"]])
    covariance = np.linalg.inv(DESIGN.T @ DESIGN)
    assert_moments(drawn, covariance @ DESIGN.T @ DATA["y"].values, np.sqrt(np.diag(covariance)))
    means = drawn @ DESIGN.T
    np.testing.assert_allclose(idata.log_likelihood["y"], scipy.stats.norm.logpdf(means, DATA["y"]))
    assert posterior.attrs["modeling_interface"] == "bambi"
    assert ".fit()" in str(model)  # Bambi adds this advice once a model has been fitted.
    model.predict(idata)
    np.testing.assert_allclose(idata.posterior["mu"], means)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    ("formulas", "family"),
    [(["y ~ x + (x | site)", "sigma ~ x"], "gaussian"), (["kind ~ x + site"], "categorical")],
)
def test_the_reported_variables_predict_what_the_pymc_model_computes(formulas, family):
    """Bambi's `predict` works from uncentred predictors, and the PyMC model from centred ones."""
    formula = bambi.Model(bambi.Formula(*formulas), DATA, family=family)
    formula.set_alias({"x": "slope"} if family == "categorical" else {"sigma": {"x": "spread"}})
    model, _ = models.resolve(formula)
    names = models.reported(model, formula, None, False)
    point = starts.drawers(model, None, 1)[0](0)
    derived = [name for name in ("mu", "sigma", "p") if name in model.named_vars]
    assert not {*derived, "1|site_offset"} & set(names)
    variables = models.variables_of(model, formula, names + derived, Target(model, point), None)
    values = jax.jit(variables)(point)
    draws = {name: np.asarray(values[name])[None, None] for name in names}
    labelled = pm.to_inference_data(posterior_predictive=draws, model=model)["posterior_predictive"]
    idata = assemble({"posterior": ordered(formula, xarray.Dataset(labelled.data_vars))})
    formula.predict(idata)
    for name in derived:
        np.testing.assert_allclose(idata.posterior[name][0, 0], values[name], rtol=1e-7)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_arguments_of_fit_add_offsets_and_response_parameters(caplog):
    priors = {"1|kind": bambi.Prior("Normal", mu=0, sigma=bambi.Prior("Gamma", alpha=20, beta=20))}
    model = bambi.Model("site ~ (1 | kind)", DATA, family="bernoulli", priors=priors)
    with caplog.at_level(logging.INFO, "bambi"):
        idata = prlmc_jax.pymc.sample(
            400, model=model, random_seed=0, omit_offsets=False, include_response_params=True
        )
    assert "Modeling the probability that site==u" in caplog.messages
    posterior, stored = idata.posterior, idata.posterior["p"].copy()
    scaled = posterior["1|kind_offset"] * posterior["1|kind_sigma"]
    np.testing.assert_allclose(scaled, posterior["1|kind"])
    xarray.testing.assert_allclose(model.predict(idata, inplace=False).posterior["p"], stored)


@pytest.mark.long
def test_a_hurdle_negative_binomial_is_sampled():
    counts = np.array([0, 0, 1, 2, 5])
    priors = {"Intercept": bambi.Prior("Normal", mu=1, sigma=0.5), "psi": 0.5}
    priors["alpha"] = bambi.Prior("Gamma", alpha=4, beta=2)
    data = pd.DataFrame({"y": counts})
    model = bambi.Model("y ~ 1", data, family="hurdle_negativebinomial", priors=priors)
    posterior = prlmc_jax.pymc.sample(800, model=model, random_seed=0).posterior
    level, alpha = np.meshgrid(np.linspace(-2, 4, 200), np.linspace(0.01, 15, 500))
    law = scipy.stats.nbinom(alpha, alpha / (alpha + np.exp(level)))
    weights = scipy.stats.norm.pdf(level, 1, 0.5) * scipy.stats.gamma.pdf(alpha, 4, scale=1 / 2)
    weights *= np.prod([law.pmf(count) / law.sf(0) for count in counts[2:]], axis=0)
    assert_moments(posterior["Intercept"], *moments(level, weights))
    assert_moments(posterior["alpha"], *moments(alpha, weights))


@pytest.mark.parametrize("seed", range(3))
def test_a_hurdle_gamma_on_unscaled_incomes_is_sampled_from_any_start(seed):
    """At a random start the log density is finite, but can be as low as -1e62."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"income": rng.normal(5e4, 1.5e4, 300), "age": rng.uniform(20, 70, 300)})
    means = np.exp(3 + 2e-5 * data["income"] - 0.01 * data["age"])
    data["spent"] = rng.gamma(4, means / 4) * (rng.random(300) < 0.7)
    model = bambi.Model("spent ~ income + age", data, family="hurdle_gamma")
    posterior = prlmc_jax.pymc.sample(500, model=model, random_seed=seed).posterior

    # The maximum likelihood by Fisher scoring, which is near the mean with so many rows.
    buyers = data[data["spent"] > 0]
    design, y = np.column_stack([np.ones(len(buyers)), buyers[["income", "age"]]]), buyers["spent"]
    best = np.linalg.lstsq(design, np.log(y))[0]
    for _ in range(20):
        best += np.linalg.lstsq(design, y / np.exp(design @ best) - 1)[0]
    sds = np.sqrt(np.diag(np.linalg.inv(4 * design.T @ design)))
    found = [posterior[name].mean().item() for name in ("Intercept", "income", "age")]
    np.testing.assert_array_less(abs(found - best), sds / 2)
