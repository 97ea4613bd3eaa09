"""The bend's written-out inverse and derivatives, against JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from prlmc_jax.geometry import bend as bends
from prlmc_jax.geometry import bending, linalg
from prlmc_jax.model.batching import Point
from prlmc_jax.results.bends import describe

RNG = np.random.default_rng(0)
PARENTS = np.full((5, bends.MOST_PARENTS), -1, np.int32)
PARENTS[1, 0], PARENTS[2, :2], PARENTS[3, 3] = 0, (0, 1), 2  # the longest line that is allowed
WEIGHTS = 0.2 * RNG.normal(size=(5, *bends.SHAPE))
BEND = bends.Bend(RNG.normal(size=5), RNG.uniform(0.5, 2, 5), PARENTS, WEIGHTS, True)
U = RNG.normal(size=(6, 5))


def potential(position):
    return jnp.sum(jnp.cos(position) * jnp.arange(5))


def test_pulling_back_inverts_the_map_and_changes_variables_in_the_density():
    def position(u):
        return BEND.position(u[None])[0]

    def bent_potential(u):
        return potential(position(u)) - jnp.linalg.slogdet(jax.jacfwd(position)(u))[1]

    positions = BEND.position(U)
    found = BEND.pulled_back(Point(positions, *jax.vmap(jax.value_and_grad(potential))(positions)))
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(bent_potential)))(U)
    np.testing.assert_allclose(found.position, U, atol=1e-10)
    np.testing.assert_allclose(found.value - np.log(BEND.scale).sum(), values, atol=1e-10)
    np.testing.assert_allclose(found.gradient, gradients, atol=1e-10)


def test_the_derivatives_by_the_weights_are_right():
    t, gradient, by_u, by_gradient = RNG.normal(size=(4, 5, 6))

    def outputs(weights):
        pull = bends.Pullback(PARENTS, weights, t, gradient)
        return pull.u, pull.gradient

    pull = bends.Pullback(PARENTS, WEIGHTS, t, gradient)
    of_u, of_gradient = jax.jit(jax.jacfwd(outputs))(WEIGHTS)
    expected = np.tensordot(by_u, of_u) + np.tensordot(by_gradient, of_gradient)
    np.testing.assert_allclose(pull.by_weights(by_u, by_gradient), expected, atol=1e-9)
    np.testing.assert_allclose(pull.responses(), np.einsum("inirc->ircn", of_u), atol=1e-9)


@pytest.mark.parametrize("size", [4, 300], ids=["dense", "diagonal"])
def test_a_fit_to_the_mouth_of_a_funnel_straightens_its_neck_too(size):
    def funnel(v):
        z = RNG.normal(size=(len(v), size - 1))
        sd = np.exp(v / 2)[:, None]
        gradient = np.column_stack([v / 9 + (size - 1 - (z**2).sum(axis=1)) / 2, z / sd])
        return Point(np.column_stack([v, sd * z]), 0 * v, gradient)

    points, bend = funnel(RNG.uniform(-1, 1, 512)), bends.straight(np.zeros(size))
    with np.errstate(all="ignore"):
        bend = bending.fit(points, bending.fit(points, bend))
    neck, mouth = (bend.coordinates(funnel(np.full(500, v)).position)[:, 1:] for v in (-4.0, 0.0))
    assert 0.7 < neck.std(axis=0).mean() / mouth.std(axis=0).mean() < 1.4  # It was exp(-2).
    assert "x is scaled by v" in describe(bend, ["v", *(f"x[{i}]" for i in range(size - 1))])


@pytest.mark.parametrize("seed", range(3))
def test_closely_pooled_groups_are_centred_on_their_mean_which_is_not_scaled(seed):
    rng = np.random.default_rng(seed)
    mu, v, z = (rng.normal(size=(512, size)) for size in (1, 1, 8))
    tau = np.exp(v - 1)
    position = np.hstack([mu + tau * z, mu, v])
    by_mu, by_v = (part.sum(axis=1, keepdims=True) for part in (-z / tau, 1 - z**2))
    points = Point(position, np.zeros(512), np.hstack([z / tau, mu + by_mu, v + by_v]))
    with np.errstate(all="ignore"):
        bend = bending.fit(points, bends.straight(position[0]))
    found = describe(bend, [*(f"theta[{i}]" for i in range(8)), "mu", "v"])
    assert {"theta is scaled by v", "theta is centred on mu"} <= set(found)


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize("bad", [np.inf, np.nan])
@pytest.mark.parametrize("routine", ["eigh", "left_svd", "cholesky", "inverse", "orthonormal"])
def test_a_matrix_that_is_not_finite_gives_nan_and_never_reaches_lapack(routine, bad, xp):
    matrix = np.eye(3) + 1
    matrix[0, 0] = bad
    for part in jax.tree.leaves(getattr(linalg, routine)(xp.asarray(matrix))):
        assert np.isnan(part).all()
