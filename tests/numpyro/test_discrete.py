"""Enumerated sites have draws and a log likelihood, which agree with exact sums."""

import itertools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats

import prlmc_jax.numpyro
from prlmc_jax.numpyro.model import functions_of
from prlmc_jax.numpyro.sites import sites_of
from prlmc_jax.numpyro.variables import variables_of
from tests import discrete
from tests.discrete import assert_shares

pytestmark = pytest.mark.filterwarnings("ignore:Some algorithms will automatically enumerate")

KEY = jax.random.key(0)


def test_a_mixture_has_its_assignments_and_its_pointwise_likelihood(assert_mean):
    def model():
        shift = numpyro.sample("shift", dist.Normal(2.0))
        with numpyro.plate("item", 8):
            group = numpyro.sample("group", dist.Categorical(jnp.array([0.4, 0.6])))
            mean = numpyro.deterministic("mean", shift * group)
            numpyro.sample("size", dist.Normal(mean), obs=discrete.SIZES)

    result = prlmc_jax.numpyro.sample(KEY, model, num_draws=250)
    draws, (shift, chances) = result.draws, discrete.mixture()
    assert_mean(draws["shift"], shift)
    assert_mean(draws["group"], chances)
    np.testing.assert_allclose(draws["mean"], draws["shift"][..., None] * draws["group"])
    data = result.to_arviz(log_likelihood=True)
    assert data.posterior["group"].dims == data.log_likelihood["size"].dims
    exact = discrete.mixture_likelihood(np.asarray(draws["shift"])).sum(-1)
    np.testing.assert_allclose(data.log_likelihood["size"], np.log(exact))


def at_one_point(model, count=4000):
    """Draws at positions that differ only by rounding, where the one parameter is 0."""
    sites = sites_of(model, (), {})
    variables = variables_of(sites, functions_of(sites, False), (), {}, None)
    positions = {name: 1e-15 * np.arange(1, count + 1) for name in sites.unconstrained}
    draws = jax.device_get(jax.jit(jax.vmap(variables))(positions))
    return draws, variables.log_likelihood({name: x[None, :16] for name, x in draws.items()})


def test_an_occupancy_has_a_likelihood_for_each_site():
    def model():
        detection = numpyro.sample("detection", dist.Uniform())
        with numpyro.plate("site", 6, dim=-2):
            present = numpyro.sample("present", dist.Bernoulli(0.7))
            with numpyro.plate("visit", 3):
                numpyro.sample("seen", dist.Bernoulli(present * detection), obs=discrete.SIGHTINGS)

    draws, pointwise = at_one_point(model)
    joint = discrete.occupancy_likelihood(np.array(0.7), np.array(0.5))
    assert_shares(draws["present"][..., 0], joint[:, 1] / joint.sum(1))
    np.testing.assert_allclose(pointwise["seen"][0], np.tile(np.log(joint.sum(1)), (16, 1)))


def test_a_change_point_has_a_likelihood_for_each_day_given_the_others():
    def rates(day):
        return jnp.where(np.arange(10) < day, 3.0, 1.0)

    def model():
        scale = numpyro.sample("scale", dist.Exponential())
        day = numpyro.sample("day", dist.DiscreteUniform(1, 9))
        with numpyro.plate("days", 10):
            numpyro.sample("counts", dist.Poisson(scale * rates(day)), obs=discrete.COUNTS)

    draws, pointwise = at_one_point(model)
    likelihood = stats.poisson.pmf(discrete.COUNTS, rates(np.arange(1, 10)[:, None]))
    weights = likelihood.prod(1)
    assert_shares(draws["day"][:, None] == np.arange(1, 10), weights / weights.sum())
    energy = functions_of(sites_of(model, (), {}), False).potential()({"scale": 0.0})
    np.testing.assert_allclose(-energy, np.log(weights.mean()) - 1)
    exact = discrete.given_the_rest(np.ones(9), likelihood)
    np.testing.assert_allclose(pointwise["counts"][0, 0], exact)


MOVES, SEEN = np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([0.2, 1.1, 0.4])


def test_a_global_site_and_those_of_a_plate_are_drawn_jointly():
    def model():
        level = numpyro.sample("level", dist.Normal())
        regime = numpyro.sample("regime", dist.Bernoulli(0.4))
        with numpyro.plate("item", 3):
            state = numpyro.sample("state", dist.Categorical(jnp.asarray(MOVES)[regime]))
            numpyro.sample("y", dist.Normal(level + state), obs=SEEN)

    draws, pointwise = at_one_point(model)
    every = np.array(list(itertools.product([0, 1], repeat=4)))
    regimes, states = every[:, :1], every[:, 1:]
    weights = (MOVES[regimes, states] * stats.norm.pdf(SEEN, states)).prod(1)
    weights *= stats.bernoulli.pmf(regimes[:, 0], 0.4)
    found = np.column_stack([draws["regime"], draws["state"]])
    assert_shares((found[:, None] == every).all(2), weights / weights.sum())
    exact = discrete.given_the_rest([0.6, 0.4], MOVES @ stats.norm.pdf(SEEN, [[0], [1]]))
    np.testing.assert_allclose(pointwise["y"][0, 0], exact)


def test_an_observation_that_rules_out_a_value_is_left_out_exactly():
    def model():
        chance = numpyro.sample("chance", dist.Uniform())
        present = numpyro.sample("present", dist.Bernoulli(0.4))
        law = dist.Uniform(0, chance + present, validate_args=True)
        with numpyro.plate("item", 2):
            numpyro.sample("y", law, obs=jnp.array([0.2, 1.1]))

    likelihoods = stats.uniform.pdf([0.2, 1.1], 0, [[0.5], [1.5]])
    exact = discrete.given_the_rest([0.6, 0.4], likelihoods)
    np.testing.assert_allclose(at_one_point(model, 16)[1]["y"][0, 0], exact)


def test_the_states_of_a_scan_are_summed_out_but_not_drawn():
    def model():
        def step(state, y):
            state = numpyro.sample("state", dist.Categorical(jnp.asarray(MOVES)[state]))
            numpyro.sample("y", dist.Normal(level + state), obs=y)
            return state, None

        level = numpyro.sample("level", dist.Normal())
        scan(step, 0, SEEN)

    sites = sites_of(model, (), {})
    variables = variables_of(sites, functions_of(sites, False), (), {}, None)
    assert set(jax.eval_shape(variables, sites.unconstrained)) == {"level"}
    with pytest.raises(ValueError, match=r"cannot draw \['state'\] from a scan"):
        variables.log_likelihood({})


def test_a_site_that_a_scan_reads_is_drawn():
    def model():
        def step(_, y):
            return None, numpyro.sample("y", dist.Normal(level + pick), obs=y)

        level = numpyro.sample("level", dist.Normal())
        pick = numpyro.sample("pick", dist.Bernoulli(0.4))
        scan(step, None, SEEN)

    draws, pointwise = at_one_point(model)
    weights = stats.norm.pdf(SEEN, [[0], [1]]).prod(1) * [0.6, 0.4]
    assert_shares(draws["pick"], weights[1] / weights.sum())
    exact = discrete.given_the_rest([0.6, 0.4], stats.norm.pdf(SEEN, [[0], [1]]))
    np.testing.assert_allclose(pointwise["y"][0, 0], exact)


def test_a_run_that_stored_no_discrete_draws_resumes_without_them():
    def model():
        numpyro.sample("x", dist.Normal(1.0 * numpyro.sample("pick", dist.Bernoulli(0.25))))

    saved = prlmc_jax.load(Path(__file__).parent / "without_discrete_draws.npz")
    draws = prlmc_jax.numpyro.resume(saved, model, num_draws=95).draws
    assert {name: x.shape for name, x in draws.items()} == {"x": (16, 100)}
