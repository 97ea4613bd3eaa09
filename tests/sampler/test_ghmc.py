"""The exact kernel leaves a law intact at any step, and would not without its tests."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from prlmc_jax.model.point import Point
from prlmc_jax.runtime.arrays import select
from prlmc_jax.sampler import ghmc
from tests.expect import ERRORS

NUM_CHAINS, NUM_STEPS = 100_000, 3
STEP = 1.5  # Tuning gives these laws 0.2 to 1.
LAWS = {
    "Laplace": (stats.laplace(), jnp.abs),
    "log-gamma": (stats.loggamma(0.5), lambda x: jnp.exp(x) - x / 2),
    "Student": (stats.t(5), lambda x: 3 * jnp.log1p(x**2 / 5)),
    "half-line": (stats.expon(), lambda x: jnp.where(x > 0, x, jnp.inf)),
    "narrow log-gamma": (stats.loggamma(0.5, scale=0.2), lambda x: jnp.exp(5 * x) - 2.5 * x),
}


def walk(potential, start, num_steps=NUM_STEPS):
    """Each walker's state after so many steps, however many rounds it needs for them."""

    evaluate = jax.jit(jax.vmap(jax.value_and_grad(lambda x: potential(x[0]))))
    first, rng = Point.unevaluated(start[:, None]), np.random.default_rng(0)
    walkers, steps, rounds = ghmc.unstarted(first, first), np.zeros(len(start), int), 0
    while steps.min() <= num_steps:
        x, memo = ghmc.propose(walkers)
        found = Point(x, *map(np.asarray, evaluate(x)))
        with np.errstate(all="ignore"):
            after, verdict = ghmc.decide(walkers, memo, found, found)
        after = ghmc.refreshed(after, verdict.is_over, STEP, 0.5, rng.normal(size=(len(x), 4)))
        walkers = select(steps <= num_steps, after, walkers)
        steps, rounds = steps + verdict.is_over, rounds + 1
    return walkers, rounds


def largest_z_score(name, num_chains):
    """Chains start from exact draws. Each ends as one more, so the counts in bins are binomial."""
    law, potential = LAWS[name]
    edges = np.array([0, 0.001, 0.01, *np.arange(1, 10) / 10, 0.99, 0.999, 1])
    start = law.rvs(num_chains, random_state=1)
    end = walk(potential, start)[0].here.seen.position[:, 0]
    assert (end != start).mean() > 0.25, "chains that never move keep any law"
    shares, found = np.diff(edges), np.histogram(law.cdf(end), edges)[0] / num_chains
    return np.max(np.abs(found - shares) / np.sqrt(shares * (1 - shares) / num_chains))


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_chains_keep_their_law_at_a_long_step(name):
    assert largest_z_score(name, NUM_CHAINS) < ERRORS


@pytest.mark.parametrize("name", LAWS)
def test_they_lose_it_without_the_accept_step(name, monkeypatch):
    monkeypatch.setattr(ghmc, "_passes", lambda level, error: np.ones(len(level), bool))
    assert largest_z_score(name, NUM_CHAINS // 5) > ERRORS


def test_they_lose_it_if_a_finer_path_is_not_checked_backwards(monkeypatch):
    decide = ghmc.decide

    def trusting(walkers, memo, found, model):
        """A path back is told of a force so wild that it always proves rough."""
        wild = Point(found.position, np.zeros_like(found.value), found.gradient + 1e6)
        return decide(walkers, memo, select(walkers.is_checking, wild, found), model)

    monkeypatch.setattr(ghmc, "decide", trusting)
    assert largest_z_score("narrow log-gamma", NUM_CHAINS // 5) > ERRORS


def test_a_standard_normal_takes_a_round_a_step_and_is_never_rejected():
    walkers, rounds = walk(lambda x: (x - 50) ** 2 / 2, np.linspace(40, 60, 100), num_steps=9)
    assert rounds == 10
    np.testing.assert_allclose(walkers.error, 0, atol=1e-9)
