"""The exact kernel leaves a law intact at any step, and would not without its tests."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from prlmc_jax.sampler import ghmc
from prlmc_jax.model.batching import Point
from prlmc_jax.runtime.arrays import select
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

    def one_round(carry):
        before, steps, rounds = carry
        x = ghmc.propose(before)
        found = Point(x, *jax.vmap(jax.value_and_grad(lambda x: potential(x[0])))(x))
        walkers, outcome = ghmc.decide(before, found)
        normals = jax.random.normal(jax.random.key(rounds), (len(start), 4), np.float32)
        refreshed = ghmc.refreshed(walkers, STEP, 0.5, normals.astype(x.dtype))
        walkers, is_active = select(outcome.is_over, refreshed, walkers), steps <= num_steps
        return select(is_active, walkers, before), steps + (outcome.is_over & is_active), rounds + 1

    carry = ghmc.unstarted(start[:, None]), jnp.zeros(len(start), int), 0
    walkers, _, rounds = jax.lax.while_loop(lambda c: c[1].min() <= num_steps, one_round, carry)
    return walkers, rounds


def largest_z_score(name, num_chains):
    """Chains start from exact draws. Each ends as one more, so the counts in bins are binomial."""
    law, potential = LAWS[name]
    edges = np.array([0, 0.001, 0.01, *np.arange(1, 10) / 10, 0.99, 0.999, 1])
    start = law.rvs(num_chains, random_state=1)
    end = np.asarray(walk(potential, jnp.asarray(start))[0].here.x[:, 0])
    assert (end != start).mean() > 0.25, "chains that never move keep any law"
    shares, found = np.diff(edges), np.histogram(law.cdf(end), edges)[0] / num_chains
    return np.max(np.abs(found - shares) / np.sqrt(shares * (1 - shares) / num_chains))


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_chains_keep_their_law_at_a_long_step(name):
    assert largest_z_score(name, NUM_CHAINS) < ERRORS


@pytest.mark.parametrize("name", LAWS)
def test_they_lose_it_without_the_accept_step(name, monkeypatch):
    monkeypatch.setattr(ghmc, "_passes", lambda level, error: jnp.ones(len(level), bool))
    assert largest_z_score(name, NUM_CHAINS // 5) > ERRORS


def test_they_lose_it_if_a_finer_path_is_not_checked_backwards(monkeypatch):
    decide = ghmc.decide

    def trusting(walkers, found):
        """A path back is told of a force so wild that it always proves rough."""
        wild = Point(found.position, jnp.zeros_like(found.value), found.gradient + 1e6)
        return decide(walkers, select(walkers.is_checking, wild, found))

    monkeypatch.setattr(ghmc, "decide", trusting)
    assert largest_z_score("narrow log-gamma", NUM_CHAINS // 5) > ERRORS


def test_a_standard_normal_takes_a_round_a_step_and_is_never_rejected():
    walkers, rounds = walk(lambda x: (x - 50) ** 2 / 2, jnp.linspace(40, 60, 100), num_steps=9)
    assert rounds == 10
    np.testing.assert_allclose(walkers.error, 0, atol=1e-9)
