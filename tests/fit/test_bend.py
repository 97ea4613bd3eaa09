"""The bend's written-out inverse and derivatives, against JAX's own."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from prlmc_jax.fit import misfit
from prlmc_jax.fit.bend import fitting
from prlmc_jax.model.point import Point
from prlmc_jax.runtime import linalg
from prlmc_jax.runtime.arrays import namespace
from prlmc_jax.transport import base, triangular, warp
from prlmc_jax.transport.bend import Bend

RNG = np.random.default_rng(0)
PARENTS = np.full((5, triangular.MOST_TERMS), -1, np.int32)
PARENTS[1, :6], PARENTS[2, :12], PARENTS[3, :6] = 0, [0, 1] * 6, 2  # the longest line allowed
ROLES = np.tile(np.int32([0, 1, 2, 3, 4, 5, 1, 0, 3, 2, 5, 4]), (5, 1))
MAP = triangular.Triangular.of(PARENTS, ROLES, 0.2 * RNG.normal(size=(5, 17)))
WARPS = 0.2 * RNG.normal(size=(5, warp.NUM_WEIGHTS))
BEND = Bend(RNG.normal(size=5), RNG.uniform(0.5, 2, 5), MAP, WARPS)
U = RNG.normal(size=(6, 5))


def potential(position):
    return jnp.sum(jnp.cos(position) * jnp.arange(5))


def test_pulling_back_inverts_the_map_and_changes_variables_in_the_density():
    def position(u):
        return BEND.forward(u[None])[0][0]

    def bent_potential(u):
        return potential(position(u)) - jnp.linalg.slogdet(jax.jacfwd(position)(u))[1]

    positions = BEND.forward(U)[0]
    found = BEND.pull_back(Point(positions, *jax.vmap(jax.value_and_grad(potential))(positions)))
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(bent_potential)))(U)
    np.testing.assert_allclose(found.position, U, atol=1e-10)
    np.testing.assert_allclose(found.value - np.log(BEND.scale).sum(), values, atol=1e-10)
    np.testing.assert_allclose(found.gradient, gradients, atol=1e-10)


def test_the_derivatives_by_the_weights_are_right():
    t, gradient, by_u, by_gradient = RNG.normal(size=(4, 5, 6))

    def pulled(weights, warps):
        rows = map(namespace(weights).asarray, (t, gradient))
        inner = triangular.Pullback(dataclasses.replace(MAP, weights=weights), *rows)
        return inner, warp.Pullback(warps, inner.y, inner.gradient)

    def outputs(weights, warps):
        outer = pulled(weights, warps)[1]
        return outer.u, outer.gradient

    inner, outer = pulled(MAP.weights, WARPS)
    by_warps, *by_inner = outer.backwards(by_u, by_gradient)
    found = (
        (inner.backwards(*by_inner), inner.responses(1 / outer.slope)),
        (by_warps, outer.responses()),
    )
    jacobians = jax.jit(jax.jacfwd(outputs, (0, 1)))(MAP.weights, WARPS)
    for (by_weights, responses), of_u, of_gradient in zip(found, *jacobians, strict=True):
        expected = np.tensordot(by_u, of_u) + np.tensordot(by_gradient, of_gradient)
        np.testing.assert_allclose(by_weights, expected, atol=1e-9)
        np.testing.assert_allclose(responses, np.einsum("inik->ikn", of_u), atol=1e-9)


@pytest.mark.parametrize("size", [4, 300], ids=["dense", "diagonal"])
def test_a_fit_to_the_mouth_of_a_funnel_straightens_its_neck_too(size):
    def funnel(v):
        z = RNG.normal(size=(len(v), size - 1))
        sd = np.exp(v / 2)[:, None]
        gradient = np.column_stack([v / 9 + (size - 1 - (z**2).sum(axis=1)) / 2, z / sd])
        return Point(np.column_stack([v, sd * z]), 0 * v, gradient)

    points = funnel(RNG.uniform(-1, 1, 512))
    with np.errstate(all="ignore"):
        bend = fitting.fit(points, fitting.fit(points, None))
    neck, mouth = (
        base.inverse(bend, funnel(np.full(500, v)).position)[0][:, 1:] for v in (-4.0, 0.0)
    )
    assert 0.7 < neck.std(axis=0).mean() / mouth.std(axis=0).mean() < 1.4  # It was exp(-2).
    assert "x is scaled by v" in bend.describe(["v", *(f"x[{i}]" for i in range(size - 1))])


@pytest.mark.parametrize("seed", range(3))
def test_closely_pooled_groups_are_centred_on_their_mean_which_is_not_scaled(seed):
    rng = np.random.default_rng(seed)
    mu, v, z = (rng.normal(size=(512, size)) for size in (1, 1, 8))
    tau = np.exp(v - 1)
    position = np.hstack([mu + tau * z, mu, v])
    by_mu, by_v = (part.sum(axis=1, keepdims=True) for part in (-z / tau, 1 - z**2))
    points = Point(position, np.zeros(512), np.hstack([z / tau, mu + by_mu, v + by_v]))
    with np.errstate(all="ignore"):
        bend = fitting.fit(points, None)
    found = bend.describe([*(f"theta[{i}]" for i in range(8)), "mu", "v"])
    assert {"theta is scaled by v", "theta is centred on mu"} <= set(found)


def misfit_beyond(logdensity, draw, near, far):
    """Fit on points with a log scale within `near`, and give the misfit for those out to `far`."""
    rng = np.random.default_rng(1)

    def points(bounds):
        position = draw(rng, rng.uniform(*bounds, (512, 1)))
        gradient = -np.asarray(jax.vmap(jax.grad(logdensity))(position))
        return Point(position, np.zeros(512), gradient)

    fitted, others = points(near), points(far)
    with np.errstate(all="ignore"):
        bend = fitting.fit(fitted, fitting.fit(fitted, None))
    bent = bend.pull_back(others)
    return misfit.residual(bent.position.T, bent.gradient.T, np.full(512, 1 / 512)).squares.mean()


def test_groups_whose_mean_has_several_predictors_are_centred_far_down_the_neck():
    x = np.column_stack([np.ones(12), np.linspace(-2, 2, 12), np.tile([-1.0, 0.5, 1.5], 4)])

    def logdensity(position):
        effects, slopes, v = jnp.split(position, [12, 15])
        z = (effects - x @ slopes) / jnp.exp(v)
        return -(z @ z + slopes @ slopes + (v[0] + 1) ** 2) / 2 - 12 * v[0]

    def draw(rng, v):
        slopes = rng.normal(size=(512, 3))
        return np.hstack([slopes @ x.T + np.exp(v) * rng.normal(size=(512, 12)), slopes, v])

    assert misfit_beyond(logdensity, draw, (-2, 0), (-5, 0)) < 0.5


def test_non_centred_effects_are_followed_along_the_ridge_where_their_data_take_over():
    """Each effect z·exp(v) is seen with an error of 0.2. The prior of v makes it N(0, 1)."""
    seen = np.array([2.0, -1.0, 0.5, 1.0])

    def conditional(v):
        variance = 1 / (1 + 25 * jnp.exp(2 * v))
        return 25 * seen * jnp.exp(v) * variance, jnp.sqrt(variance)

    def logdensity(position):
        z, v = position[:-1], position[-1]
        mean, sd = conditional(v)
        return -jnp.sum(((z - mean) / sd) ** 2 / 2 + jnp.log(sd)) - v**2 / 2

    def draw(rng, v):
        mean, sd = map(np.asarray, conditional(v))
        return np.hstack([mean + sd * rng.normal(size=mean.shape), v])

    assert misfit_beyond(logdensity, draw, (-2, 1), (-3, 2)) < 0.5


def test_many_parents_share_a_sentence():
    parents = np.full((12, triangular.MOST_TERMS), -1, np.int32)
    parents[:6, 0] = range(6, 12)
    straight = Bend.affine(np.zeros(12), np.ones(12))
    own_scales = dataclasses.replace(
        straight.triangular, parents=parents, weights=np.ones((12, 17))
    )
    names = [f"{name}[{i}]" for name in "zs" for i in range(6)]
    found = straight._replace(triangular=own_scales).describe(names)
    assert found[2:] == [
        "z[2] is scaled by s[2]",
        "z[3], z[4] and z[5] are scaled by s[3], s[4] and s[5]",
    ]


@pytest.mark.parametrize("bad", [np.inf, np.nan])
@pytest.mark.parametrize("routine", ["eigh", "left_svd", "cholesky", "inverse", "orthonormal"])
def test_a_matrix_that_is_not_finite_gives_nan_and_never_reaches_lapack(routine, bad):
    matrix = np.eye(3) + 1
    matrix[0, 0] = bad
    for part in jax.tree.leaves(getattr(linalg, routine)(matrix)):
        assert np.isnan(part).all()
