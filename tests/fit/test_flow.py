"""The flow's written-out inverse and derivatives against JAX's own, and what training achieves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from prlmc_jax.fit.flow import training
from prlmc_jax.model.point import Point
from prlmc_jax.runtime.arrays import own_rules
from prlmc_jax.transport.flow import Pullback

RNG = np.random.default_rng(0)


def some_flow(size):
    flow = training.untrained(size, RNG)
    return flow._replace(outer=0.1 * RNG.normal(size=flow.outer.shape))


def evaluated(potential, positions):
    return Point(positions, *map(np.asarray, jax.vmap(jax.value_and_grad(potential))(positions)))


def ridge(position):
    """A narrow wave, which is no parabola."""
    return (position[0] ** 2 + ((position[1] - jnp.sin(2 * position[0])) / 0.2) ** 2) / 2


def on_ridge(count):
    along, across = RNG.normal(size=(2, count))
    return evaluated(ridge, np.stack([along, np.sin(2 * along) + 0.2 * across], axis=1))


def misfit(flow, points):
    x, _, gradient = flow.pull_back(points)
    return np.median(((gradient - x) ** 2).sum(axis=1))


@pytest.mark.parametrize("size", [2, 5])
def test_pulling_back_inverts_the_map_and_changes_variables_in_the_density(size):
    flow, x = some_flow(size), RNG.normal(size=(6, size))

    def position(x):
        return flow.forward(x[None])[0][0]

    def mapped(x):
        return ridge(position(x)) - jnp.linalg.slogdet(jax.jacfwd(position)(x))[1]

    points = evaluated(ridge, flow.forward(x)[0])
    expected = x, *jax.jit(jax.vmap(jax.value_and_grad(mapped)))(x)
    for found in flow.pull_back(points), jax.jit(lambda f, p: f.pull_back(p))(flow, points):
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-8), (*found,), expected)
    np.testing.assert_allclose(flow.coordinates(points.position), x, atol=1e-10)


def test_the_derivatives_by_the_weights_are_right():
    flow, (t, gradient, by_x, by_gradient) = some_flow(5), RNG.normal(size=(4, 5, 6))

    def loss(inner, outer):
        pulled = Pullback(flow._replace(inner=inner, outer=outer), *jnp.array([t, gradient]))
        return jnp.vdot(by_x, pulled.x) + jnp.vdot(by_gradient, pulled.gradient)

    expected = jax.jit(jax.grad(loss, (0, 1)))(flow.inner, flow.outer)
    found = Pullback(flow, t, gradient).backwards(by_x, by_gradient)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), found, expected)


def test_an_untrained_flow_changes_nothing():
    x = RNG.normal(size=(3, 7))
    np.testing.assert_array_equal(training.untrained(7, RNG).forward(x)[0], x)


@pytest.mark.parametrize("worst", [0, 1e12, 1e300], ids=["tame", "huge", "overflowing"])
def test_training_straightens_a_wave_whatever_one_gradient_is(worst):
    points, unseen, first = on_ridge(2000), on_ridge(500), training.untrained(2, RNG)
    points = points._replace(gradient=points.gradient + worst * np.eye(2000, 1))
    with own_rules():
        flow = training.trained(first, points, training.FROM_NOTHING, RNG)
    assert misfit(flow, unseen) < misfit(first, unseen) / 100
