"""Discrete latent variables are summed out and drawn afterwards, which agrees with exact sums."""

import itertools

import arviz
import jax
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import prlmc_jax.pymc
from prlmc_jax.pymc import starts
from prlmc_jax.pymc.target import Target
from tests import discrete
from tests.discrete import assert_shares
from tests.expect import ERRORS, assert_near
from tests.marks import some_long

LIKELIHOOD = {"idata_kwargs": {"log_likelihood": True}}


def test_a_change_point_has_its_draws_its_evidence_and_its_likelihood(assert_mean):
    with pm.Model(coords={"day": range(10)}):
        days = pm.Data("days", np.arange(10), dims="day")
        first = pm.DiscreteUniform("first", 1, days.max(), initval=5)
        early, late = pm.Exponential("early", 1), pm.Exponential("late", 1)
        rate = pm.Deterministic("rate", pm.math.switch(days < first, early, late), dims="day")
        pm.Poisson("counts", rate, observed=discrete.COUNTS, dims="day")
        result = prlmc_jax.pymc.sample(400, random_seed=0, return_inferencedata=False)
        result = prlmc_jax.pymc.resume(result, 400)
        evidence = prlmc_jax.pymc.log_evidence(result, random_seed=0)
        data = prlmc_jax.pymc.to_inference_data(result, log_likelihood=True)
    posterior, (exact, chances) = data.posterior, discrete.change_point()
    assert_near(evidence, exact)
    assert posterior["first"].dtype == np.int64
    assert_mean(posterior["first"].values[..., None] == np.arange(3, 8), chances[2:7])
    rate = posterior["early"].where(posterior["day"] < posterior["first"], posterior["late"])
    np.testing.assert_array_equal(posterior["rate"], rate.transpose("chain", "draw", "day"))
    is_early = np.arange(10) < np.arange(1, 10)[:, None]
    rates = np.where(is_early, *(posterior[x].values[..., None, None] for x in ("early", "late")))
    pointwise = discrete.given_the_rest(np.ones(9), stats.poisson.pmf(discrete.COUNTS, rates))
    np.testing.assert_allclose(data.log_likelihood["counts"], pointwise, 1e-6)


def test_a_mixture_has_its_assignments_and_the_exact_loo(assert_mean):
    with pm.Model(coords={"item": list("abcdefgh")}):
        means = pm.math.stack([0.0, pm.Normal("shift", 2)])
        group = pm.Categorical("group", [0.4, 0.6], dims="item")
        pm.Normal("size", means[group], observed=discrete.SIZES, dims="item")
        data = prlmc_jax.pymc.sample(800, random_seed=0, **LIKELIHOOD)
    shift, chances = discrete.mixture()
    assert_mean(data.posterior["shift"], shift)
    assert_mean(data.posterior["group"], chances)
    assert data.log_likelihood["size"].dims == data.posterior["group"].dims
    exact = discrete.mixture_likelihood(data.posterior["shift"].values).sum(-1)
    np.testing.assert_allclose(data.log_likelihood["size"], np.log(exact), 1e-6)
    grid = np.linspace(-4, 8, 601)
    each = discrete.mixture_likelihood(grid).sum(-1)
    left_out = np.average(1 / each, 0, stats.norm.pdf(grid, 2) * each.prod(1))
    # LOO is the mean of these ratios, so its error is theirs, for half as many independent draws.
    error = (1 / exact / left_out).std(axis=(0, 1)) / np.sqrt(1600)
    found = arviz.loo(data, pointwise=True)
    found = found.elpd_i if hasattr(found, "elpd_i") else found.loo_i
    np.testing.assert_array_less(abs(found.values + np.log(left_out)), ERRORS * error)


@pytest.mark.long
def test_an_occupancy_has_its_sites_and_a_likelihood_for_each(assert_mean):
    with pm.Model(coords={"site": list("abcdef"), "visit": [1, 2, 3]}):
        presence, detection = pm.Uniform("presence"), pm.Uniform("detection")
        present = pm.Bernoulli("present", presence, dims="site")
        pm.Deterministic("total", present.sum())
        chance = present[:, None] * detection
        pm.Bernoulli("seen", chance, observed=discrete.SIGHTINGS, dims=("site", "visit"))
        data = prlmc_jax.pymc.sample(800, random_seed=0, **LIKELIHOOD)
    posterior, (detection, chances) = data.posterior, discrete.occupancy()
    assert_mean(posterior["detection"], detection)
    assert_mean(posterior["present"].sel(site=["b", "d"]), chances[[1, 3]])
    assert posterior["present"].sel(site=list("acef")).all()
    np.testing.assert_array_equal(posterior["total"], posterior["present"].sum("site"))
    assert data.log_likelihood["seen"].dims == ("chain", "draw", "site")
    exact = discrete.occupancy_likelihood(
        posterior["presence"].values, posterior["detection"].values
    )
    np.testing.assert_allclose(data.log_likelihood["seen"], np.log(exact.sum(-1)), 1e-6)


Y = np.array([0.2, 1.4])


def nested():
    regime = pm.Bernoulli("a", 0.3)
    return pm.Bernoulli("b", 0.2 + 0.6 * regime, shape=2), 0


def side_by_side():
    states, shift = pm.Bernoulli("b", 0.4, shape=2), pm.DiscreteUniform("a", 0, 1)
    return states, shift


def two_scalars():
    shift = pm.Bernoulli("a", 0.3)
    return pm.DiscreteUniform("b", 0, 1), shift


@pytest.mark.parametrize(
    "prior", some_long([nested, side_by_side, two_scalars], side_by_side, two_scalars)
)
def test_several_variables_are_drawn_jointly(prior):
    with pm.Model() as model:
        states, shift = prior()
        pm.Normal("y", pm.Normal("level") + 2 * states - shift, observed=Y)
    target = Target(model, starts.drawers(model, None, 1)[0](0))
    points = jax.jit(jax.vmap(target.point))({"level": 1e-15 * np.arange(4000)})
    found, shape = np.column_stack([points["a"], points["b"]]), points["b"].shape[1:]
    every = np.array(list(itertools.product([0, 1], repeat=found.shape[1])))
    joint = model.compile_logp()
    weights = np.exp([joint({"level": 0.0, "a": a, "b": np.reshape(b, shape)}) for a, *b in every])
    np.testing.assert_allclose(target.logdensity({"level": 0.0}), np.log(weights.sum()), 1e-6)
    assert_shares((found[:, None] == every).all(2), weights / weights.sum())


def indicators():
    return pm.Bernoulli("z", 0.5, shape=3)


REFUSED = {
    "count": (lambda: pm.Poisson("z", 3), "only a Bernoulli"),
    "missing": (
        lambda: pm.Poisson("z", 3, observed=np.ma.masked_equal([1, 9], 9)).sum(),
        "missing counts. Drop",
    ),
    "selection": (lambda: np.eye(3)[:2] @ indicators(), "all their combinations"),
    "total": (lambda: indicators().sum(), "all their combinations"),
    "broadcast": (lambda: pm.Bernoulli("z", 0.5, shape=1), "no axis of length 1"),
    "range": (lambda: pm.DiscreteUniform("z", 0, pm.Uniform("top", 1, 5)), "range depends"),
    "potential": (lambda: pm.Potential("term", 2.0 * indicators()).sum(), "a Potential depends"),
    "bounds": (lambda: pm.Uniform("x", 0, 1 + pm.Bernoulli("z", 0.5)), "with bounds depends"),
}


@pytest.mark.filterwarnings("ignore:Data in")
@pytest.mark.parametrize("name", REFUSED)
def test_a_sum_that_cannot_be_done_is_refused_with_its_variable_and_reason(name):
    mean, reason = REFUSED[name]
    with pm.Model():
        pm.Normal("y", mean() + pm.Normal("level"), observed=Y)
        with pytest.raises(ValueError, match=f"'z(_unobserved)?' is discrete.*{reason}"):
            prlmc_jax.pymc.sample()


def test_a_model_with_no_continuous_variable_is_refused():
    with pm.Model():
        indicators()
        with pytest.raises(ValueError, match="no continuous free variable"):
            prlmc_jax.pymc.sample()
