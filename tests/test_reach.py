"""Hierarchies and ridges, as their authors write them, from random starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import prlmc_jax
from benchmarks import targets
from benchmarks.targets import awkward
from tests.expect import ERRORS, assert_moments
from tests.models import KEY

SCHOOLS = targets.load("centred_schools")


def schools(p):
    position = jnp.concatenate([p["theta"], p["mu"][None], p["tau"][None]])
    return SCHOOLS.logdensity(position, *(data.astype(position.dtype) for data in SCHOOLS.args))


def sample_schools(seed, dtype=np.float64, **options):
    flat = np.asarray(SCHOOLS.random_start(seed), dtype)
    start = {"theta": flat[:8], "mu": flat[8], "tau": flat[9]}
    return prlmc_jax.sample(jax.random.key(seed), schools, start, **{"target_ess": 1000} | options)


def assert_schools(draws):
    """The reference is by quadrature. log τ has an exponential tail, and a kurtosis near 9."""
    flat = np.dstack([draws["theta"], draws["mu"], draws["tau"]])
    assert_moments(flat, *SCHOOLS.reference(), kurtosis=9)


@pytest.fixture(scope="module")
def result():
    return sample_schools(0)


@pytest.mark.parametrize(("seed", "dtype"), [(1, np.float64), (2, np.float64), (3, np.float32)])
def test_a_centred_hierarchy_is_right_and_quick(seed, dtype):
    result = sample_schools(seed, dtype)
    assert_schools(result.draws)
    assert result.rounds < 1500


def non_centred_schools(position, y, sigma):
    z, mu, log_tau = position[:8], position[8], position[9]
    prior = log_tau - jnp.log1p(jnp.exp(2 * log_tau) / 25) - (z @ z + mu**2 / 25) / 2
    return prior - jnp.sum(((y - mu - jnp.exp(log_tau) * z) / sigma) ** 2) / 2


@pytest.mark.parametrize("seed", [6, 17])
def test_a_search_that_ends_in_the_tail_of_a_log_scale_flings_no_chain(seed):
    """From these starts it ends where the log density of log τ is almost a straight line."""
    key, start = jax.random.key(seed), SCHOOLS.random_start(seed)
    result = prlmc_jax.sample(key, non_centred_schools, start, args=SCHOOLS.args, target_ess=1000)
    z, mu, log_tau = np.split(np.asarray(result.draws), [8, 9], axis=2)
    assert_schools({"theta": mu + np.exp(log_tau) * z, "mu": mu, "tau": log_tau})
    assert result.rounds < 1000


def test_the_result_says_what_was_bent(result, capsys):
    assert any("theta" in line and "scaled by tau" in line for line in result.bends())
    result.summary()
    assert "scaled by tau." in capsys.readouterr().out


@pytest.mark.parametrize("options", [{}, {"exact": False}, {"devices": 2}], ids=str)
def test_a_bent_run_is_saved_and_resumed(result, options, tmp_path):
    result.save(tmp_path / "run.npz")
    loaded = prlmc_jax.load(tmp_path / "run.npz")
    assert loaded.bends() == result.bends()
    longer = prlmc_jax.resume(loaded, schools, num_draws=100, **options)
    assert_schools(jax.tree.map(lambda part: part[:, -100:], longer.draws))


def test_a_bent_tuning_serves_a_users_own_loop(result):
    positions, tuning = prlmc_jax.tuned.warm_start(result)
    algorithm = prlmc_jax.tuned_prklmc(schools, tuning)
    run = jax.vmap(lambda key, position: prlmc_jax.run(key, algorithm, position, 200)[1])
    assert_schools(run(jax.random.split(KEY, 16), positions))


@pytest.mark.parametrize("seed", range(3))
def test_neals_funnel_is_right_in_the_coordinates_that_make_it_normal(seed):
    funnel = targets.load("funnel")
    key, start = jax.random.key(seed), funnel.random_start(seed)
    result = prlmc_jax.sample(key, funnel.logdensity, start, target_ess=1000)
    v, x = np.split(np.asarray(result.draws), [1], axis=2)
    assert_moments(np.dstack([v / 3, x * np.exp(-v / 2)]), 0, 1)
    assert result.rounds < 1000


def test_a_curved_ridge_is_followed():
    banana = targets.load("banana")
    result = prlmc_jax.sample(KEY, banana.logdensity, banana.random_start(0), target_ess=1000)
    assert_moments(result.draws, *banana.reference(), kurtosis=14)
    assert "x[1] is curved along x[0]" in result.bends()
    assert result.rounds < 700


@pytest.mark.long
def test_a_scale_is_found_among_more_children_of_a_mean_than_there_are_candidates():
    """This search ends far down the neck, where all 200 effects move with their mean."""
    case = awkward.groups(200, 0.3)
    start = case.start(np.random.default_rng(0))
    result = prlmc_jax.sample(KEY, case.logdensity, start, args=case.args, target_ess=1000)
    assert abs(case.z_score(result.draws)) < ERRORS
    assert result.rounds < 1000


def test_a_gaussian_gets_no_bend():
    assert prlmc_jax.sample(KEY, lambda x: -x @ x - x.sum() ** 2, np.ones(10)).bends() == []


def test_a_product_of_latent_variables_reaches_its_mass_at_once():
    """Its density rises for ever as the abilities shrink and the items' slopes grow."""
    rng, (people, items) = np.random.default_rng(0), (200, 12)
    logits = rng.normal(size=(people, 1)) * rng.lognormal(0, 0.3, items) - rng.normal(size=items)
    y = rng.logistic(size=logits.shape) < logits

    def logdensity(p):
        logits = p["ability"][:, None] * jnp.exp(p["log_slope"]) - p["difficulty"]
        prior = sum(jnp.sum(part**2) for part in p.values()) / -2
        return prior + jnp.sum(jax.nn.log_sigmoid(jnp.where(y, logits, -logits)))

    sizes = {"ability": people, "log_slope": items, "difficulty": items}
    start = {name: rng.uniform(-2, 2, size) for name, size in sizes.items()}
    result = prlmc_jax.sample(KEY, logdensity, start, target_ess=1000, max_rounds=700)
    # Stein's identity holds along the ridge only for chains that have found its mass.
    gradients = jax.vmap(jax.vmap(jax.grad(logdensity)))(result.draws)
    along = (result.draws["ability"] * gradients["ability"]).sum(axis=2) + people
    along -= gradients["log_slope"].sum(axis=2)
    assert_moments(along, 0, along.std())
