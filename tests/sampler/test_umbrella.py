"""The weight that draws the walkers to the tails, and leaves the draws' law as it is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from prlmc_jax.model.point import Point
from prlmc_jax.sampler.chains import HostChains
from prlmc_jax.sampler.umbrella import Umbrella
from prlmc_jax.sampler.walkers import WalkerKernel
from prlmc_jax.warmup import tails
from prlmc_jax.warmup.state import Phase, Plan, State
from tests.expect import ERRORS

LAW, COUNT, FAR = stats.logistic(), 4000, 4.0
OPEN = Umbrella(np.array([1e-3]), np.array(0.8), np.array(1.5))


def evaluate(x):
    return Point(x, -LAW.logpdf(x[:, 0]), np.tanh(x / 2))


def under(umbrella):
    """A warm state whose independent chains follow the weighted law, by rejection sampling."""
    rng = np.random.default_rng(0)
    x = LAW.rvs((40 * COUNT, 1), random_state=rng)
    x = x[umbrella.weights(x) > 31 * rng.random(len(x))][:COUNT]
    state = State.first(np.zeros(2, np.uint32), Plan(COUNT, 1), 0 * x[:1], 0.02, 1)
    return state.tuned(umbrella=umbrella)._replace(points=evaluate(x), phase=Phase.SAMPLING)


def assert_far_share(x, share, count=COUNT):
    assert abs((abs(x) > FAR).mean() - share) < ERRORS * np.sqrt(share / count)


def test_its_force_is_the_gradient_of_its_potential():
    umbrella = OPEN._replace(rates=np.array([1e-3, 1e-5, 0]))
    x = jnp.asarray(3 * np.random.default_rng(0).normal(size=(20, 3)))

    def seen(x):
        return umbrella.widened(Point(x, jnp.zeros(20), 0 * x))

    np.testing.assert_allclose(seen(x).gradient, jax.grad(lambda x: seen(x).value.sum())(x))
    np.testing.assert_allclose(seen(x).value, -np.log(umbrella.weights(x)))


def test_its_weight_does_not_overflow_in_32_bits():
    umbrella = jax.tree.map(np.float32, OPEN)
    x = np.array([[1e30], [-np.inf]], np.float32)
    assert umbrella.weights(x) == pytest.approx(25)


@pytest.mark.parametrize("window", [2, 40])
def test_walkers_crowd_the_tails_and_their_draws_do_not(window):
    state, rng, draws = under(OPEN), np.random.default_rng(1), []
    points = state.points
    for _ in range(40 // window):
        chains = HostChains(
            WalkerKernel(COUNT), state.tuning, points, rng, lambda f, x: [*map(f, x)]
        )
        for _ in range(window):
            outcome = chains.step(evaluate).outcome
            draws.append(outcome.draws.position[outcome.is_draw])
        points = chains.points()
    assert (abs(points.position) > FAR).mean() > 5 * 2 * LAW.sf(FAR)
    assert_far_share(np.concatenate(draws), 2 * LAW.sf(FAR), 4 * COUNT)


def test_chains_are_resampled_when_the_umbrella_closes():
    state = tails.unweighted(under(OPEN))
    assert state.tuning.umbrella.strength == 0
    assert_far_share(state.points.position, 2 * LAW.sf(FAR))


def test_chains_are_resampled_when_it_changes_and_the_tails_keep_to_their_budget():
    before = under(OPEN)
    after = tails.retuned(before, before)

    def weight(x):
        return after.tuning.umbrella.weights(np.array([[x]]))[0]

    mean = LAW.expect(weight)
    assert mean == pytest.approx(4 / 3, abs=0.03)
    assert_far_share(after.points.position, 2 * LAW.expect(weight, lb=FAR) / mean)


def test_a_gaussian_gets_no_umbrella():
    state = under(OPEN)
    x = state.points.position
    state = state._replace(points=Point(x, x[:, 0] ** 2 / 2, x))
    assert (tails.retuned(state, state).tuning.umbrella.weights(x) == 1).all()
