"""The exact kernel leaves a law intact at any step, and would not without its test."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from prlmc_jax.geometry import frame as frames
from prlmc_jax.model.batching import Point
from prlmc_jax.sampler import metropolis
from tests.expect import ERRORS

NUM_CHAINS, NUM_STEPS = 10**6, 5
STEP = 2.5  # Tuning gives these laws 0.1 to 0.9.
LAWS = {
    "Laplace": (stats.laplace(), jnp.abs),
    "log-gamma": (stats.loggamma(0.5), lambda x: jnp.exp(x) - x / 2),
    "Student": (stats.t(5), lambda x: 3 * jnp.log1p(x**2 / 5)),
    "half-line": (stats.expon(), lambda x: jnp.where(x > 0, x, jnp.inf)),
}


def walk(which, start):
    frame = frames.unit(jnp.zeros(1))

    def potential(x):
        return jax.lax.switch(which, [f for _, f in LAWS.values()], x[0])

    def step(walkers, key):
        proposal = metropolis.propose(frame, walkers)
        found = Point(proposal[0], *jax.vmap(jax.value_and_grad(potential))(proposal[0]))
        walkers, _ = metropolis.decide(frame, walkers, proposal, found)
        normals = jax.random.normal(key, (len(start), 3))
        return metropolis.refreshed(walkers, STEP, 0.5, normals), None

    keys = jax.random.split(jax.random.key(0), 1 + NUM_STEPS)
    return jax.lax.scan(step, metropolis.unstarted(start[:, None]), keys)[0].x[:, 0]


def largest_z_score(walk, name, num_chains):
    """Chains start from exact draws. Each ends as one more, so the counts in bins are binomial."""
    law, edges = LAWS[name][0], np.array([0, 0.001, 0.01, *np.arange(1, 10) / 10, 0.99, 0.999, 1])
    start = law.rvs(num_chains, random_state=1)
    end = np.asarray(walk(list(LAWS).index(name), start))
    assert (end != start).mean() > 0.25, "chains that never move keep any law"
    shares, found = np.diff(edges), np.histogram(law.cdf(end), edges)[0] / num_chains
    return np.max(np.abs(found - shares) / np.sqrt(shares * (1 - shares) / num_chains))


@pytest.mark.slow
def test_chains_keep_their_law_at_a_long_step():
    compiled = jax.jit(lambda *args: walk(*args))
    for name in LAWS:
        assert largest_z_score(compiled, name, NUM_CHAINS) < ERRORS, name


def test_they_lose_it_without_the_accept_step(monkeypatch):
    monkeypatch.setattr(metropolis, "_passes", lambda level, error: jnp.ones(len(level), bool))
    compiled = jax.jit(lambda *args: walk(*args))
    for name in LAWS:
        assert largest_z_score(compiled, name, NUM_CHAINS // 20) > ERRORS, name
