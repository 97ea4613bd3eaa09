"""The search for a latent field, against Hessians and Jacobians from automatic differentiation."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from benchmarks.targets import basins, fields
from benchmarks.targets import densities as d
from prlmc_jax.fit.field import elimination, finding, marginal, sparsity, tables, walks
from prlmc_jax.fit.field.conditional import Split
from prlmc_jax.fit.field.density import Density, NoField
from prlmc_jax.fit.field.hessian import Pattern
from prlmc_jax.model.evaluator import Evaluator
from prlmc_jax.model.point import Point
from prlmc_jax.transport import base
from prlmc_jax.transport.field import _Built


def density_of(logdensity, args=()):
    batch = jax.jit(jax.vmap(jax.value_and_grad(lambda x: -logdensity(x, *args))))
    target = types.SimpleNamespace(evaluate=lambda rows: Point(rows, *jax.device_get(batch(rows))))
    return Density(Evaluator(target, 64), np.float64)


@np.errstate(all="ignore")
def fields_of(density, size):
    return [field for field, _ in finding.sparse(density, np.zeros((1, size)), looks_around=True)]


def field_of(logdensity, size, args=()):
    (field,) = fields_of(density_of(logdensity, args), size)
    return field


def tabulated_for(density, hyperparameters, start):
    split = Split(density, Pattern.dense(len(start)), np.array(hyperparameters))
    peak = marginal.climbed(split, start)
    return tables.tabulated(split, peak, walks.walked(split, peak))


def whitened(field, logdensity, args, u):
    gradient = jax.vmap(jax.value_and_grad(lambda x: -logdensity(x, *args)))
    positions, memo = field.forward(u)
    model = Point(positions, *jax.device_get(jax.jit(gradient)(positions)))
    return model, field.pull_back(model, memo)


@pytest.fixture(scope="module")
def grid():
    target = fields.grid_map(13)
    return target, density_of(target.logdensity, target.args)


def test_a_map_with_hubs_and_a_constraint_has_its_hessian_and_its_gaussian(grid):
    target, density = grid
    position = np.random.default_rng(0).normal(0, 0.1, target.start.size)
    pattern = sparsity.detected(density, position)
    assert np.flatnonzero(pattern.is_hub).tolist() == [0, 1, 2]
    assert np.flatnonzero(pattern.sums).tolist() == list(range(3 + 169, 3 + 2 * 169))

    split = Split(density, pattern, np.array([1, 2]))
    known = split.at(position)
    exact = -jax.jit(jax.hessian(target.logdensity))(position, *target.args)
    exact = np.asarray(exact)[np.ix_(split.nodes, split.nodes)]
    matrix, sums, strengths = known.hessian
    measured = matrix.toarray() + (sums.T * strengths) @ sums
    np.testing.assert_allclose(measured, exact, rtol=1e-3, atol=1e-6)
    assert known.law.levels
    np.testing.assert_allclose(known.law.solve(measured), np.eye(len(exact)), atol=1e-7)
    assert known.law.log_volume() == pytest.approx(-np.linalg.slogdet(measured)[1] / 2)


def test_the_map_has_the_inverse_and_the_volume_that_it_claims(grid):
    target, density = grid
    (field,) = fields_of(density, target.start.size)
    assert sorted(field.order[: len(field.root)]) == [1, 2]
    u = np.random.default_rng(1).normal(size=(3, target.start.size))
    u[:, :2] *= [[0.1], [2], [-12]]  # The last is beyond the tables.
    positions, _ = field.forward(u)
    back, log_volume = base.inverse(field, positions)
    np.testing.assert_allclose(back, u, atol=1e-5)
    jacobian = jax.jit(jax.jacfwd(lambda row, field: field.forward(row[None])[0][0]))
    expected = [np.linalg.slogdet(jacobian(row, field))[1] for row in u]
    np.testing.assert_allclose(log_volume + field.log_scale(), expected, rtol=1e-7)
    check_gradient(field, u)


def check_gradient(field, u):
    """The way back that is written out, against JAX's."""
    slope = np.random.default_rng(0).normal(size=u.shape)

    def potential(field, u):
        built = _Built(field, u)
        return (built.positions * slope).sum() - built.log_volume.sum()

    positions, memo = field.forward(u)
    found = field.pull_back(Point(positions, positions[:, 0], slope), memo).gradient
    np.testing.assert_allclose(
        found, jax.jit(jax.grad(potential, 1))(field, u), rtol=1e-6, atol=1e-8
    )


def test_a_constraint_does_not_let_the_field_swamp_its_hyperparameters_gradients(grid):
    target, density = grid
    (field,) = fields_of(density, target.start.size)
    u = np.random.default_rng(5).normal(size=(64, target.start.size))
    _, seen = whitened(field, target.logdensity, target.args, u)
    assert np.std((seen.gradient - u)[:, :2], axis=0).max() < 2


def test_a_walk_stays_whitened_as_its_scale_goes_to_zero():
    target = fields.local_level(300, step_sd=0.001)
    field = field_of(target.logdensity, 302, target.args)
    u = np.random.default_rng(2).normal(size=(8, 302))
    u[:, :1] = field.tails.inverse(-2.0 * np.arange(8)[None]).T / field.root
    model, seen = whitened(field, target.logdensity, target.args, u)
    assert model.position[-1, 0] < -12
    assert np.std((seen.gradient - u)[:, len(field.root) :], axis=1).max() < 0.2


@pytest.mark.parametrize("scales", [(-8, -0.1), (-4, 0.2), (-0.1, -2)])
def test_a_short_walk_stays_whitened_as_either_scale_goes_to_zero(scales):
    target = fields.gappy_walk()
    density = density_of(target.logdensity, target.args)
    field = tabulated_for(density, [0, 1], np.append([-1, 0], np.zeros(30)))
    u = np.random.default_rng(6).normal(size=(8, 32))
    u[:, :2] = base.inverse(field, np.append(scales, np.zeros(30))[None])[0][:, :2]
    _, seen = whitened(field, target.logdensity, target.args, u)
    assert np.std((seen.gradient - u)[:, 2:]) < 0.2
    check_gradient(field, u)


def test_the_tail_of_a_scale_that_may_be_zero_lies_where_a_gaussians_does():
    def logdensity(position):  # With no data, the scale keeps its exponential prior.
        return position[0] - jnp.exp(position[0]) + d.normal(position[1:], 0, jnp.exp(position[0]))

    field = tabulated_for(density_of(logdensity), [0], np.zeros(9))
    rare = np.append(np.log(scipy.stats.norm.cdf(-3)), np.zeros(8))  # 6.6 sds of the peak's
    assert -4 < base.inverse(field, rare[None])[0][0, 0] < -2.5


def test_a_scale_that_is_a_sum_of_two_hyperparameters_is_followed_between_their_axes():
    def logdensity(position):
        logs, x = position[:2], position[2:]
        prior = d.normal(x, 0, jnp.exp(logs).sum()) + d.normal(x, 0.1, 10)
        return d.normal(logs, 0, 0.3) + prior

    field = tabulated_for(density_of(logdensity), [0, 1], np.zeros(42))
    u = np.random.default_rng(7).normal(size=(4, 42))
    u[:, :2] = [[-1.5, -1.5], [-1.5, 1.5], [1.5, -1.5], [1.5, 1.5]]
    _, seen = whitened(field, logdensity, (), u)
    assert np.std((seen.gradient - u)[:, 2:]) < 0.03  # Along the axes alone it would be 0.08.
    check_gradient(field, u)


@pytest.mark.parametrize("size", [2000, 20_000])
def test_the_rounds_and_the_tables_of_a_chain_grow_no_faster_than_it_does(size):
    (field,) = fields_of(density := density_of(fields.autoregression(size).logdensity), size)
    assert density.rounds <= 40
    assert sum(np.size(part) for part in jax.tree.leaves(field)) < 10 * size + 2 * 128**2


@pytest.mark.parametrize("steps", [80, 200])
def test_a_noisy_autoregression_is_whitened_where_its_noise_vanishes(steps):
    target = fields.noisy_autoregression(steps)
    field = field_of(target.logdensity, 3 + steps, target.args)
    u = field.coordinates(np.append([-0.5, -6, 1], np.zeros(steps))[None])
    u[0, 3:] = np.random.default_rng(0).normal(size=steps)
    _, seen = whitened(field, target.logdensity, target.args, u)
    assert np.std((seen.gradient - u)[0, 3:]) < 0.3


def test_links_that_are_hidden_at_the_start_are_found():
    def logdensity(position):  # At the origin, there is no persistence and there are no links.
        (log_sd, persistence), x = position[:2], position[2:]
        far = jnp.maximum(persistence - 0.5, 0) * (x - jnp.roll(x, 7))
        prior = d.normal(log_sd, 0, 0.3) + d.normal(persistence, 3, 0.1)
        return prior + d.normal(x, 0, jnp.exp(log_sd)) + d.normal(x, 1) + d.normal(far)

    field = field_of(logdensity, 130)
    u = np.random.default_rng(3).normal(size=(1, 130)) * (np.arange(130) >= len(field.root))
    _, seen = whitened(field, logdensity, (), u)
    assert np.std((seen.gradient - u)[0, len(field.root) :]) < 0.2


def test_a_walk_with_heavy_tails_is_found_far_from_the_origin():
    rng = np.random.default_rng(6)
    y = 1000 + np.cumsum(5 * rng.normal(size=400)) + 20 * rng.standard_t(4, size=400)

    def logdensity(position):
        (step, noise), x = jnp.exp(position[:2]), position[2:]
        prior = d.log_half_normal(position[:2], 50) + d.normal(x[1:], x[:-1], step)
        return prior + d.student((y - x) / noise, 4, 0, 1) - 400 * position[1]

    center = field_of(logdensity, 402).center
    np.testing.assert_allclose(np.exp(center[:2]), [5, 20], rtol=0.5)


def test_a_search_among_unlinked_effects_is_brief():
    """Each of 20 items has a slope on the abilities of 300 people, which is too many to follow."""
    rng = np.random.default_rng(0)
    answers = np.sign(rng.normal(size=(300, 1)) + rng.logistic(size=(300, 20)))

    def logdensity(x):
        (log_slopes, levels), abilities = x[:40].reshape(2, -1), x[40:, None]
        logits = jnp.exp(log_slopes) * abilities - levels
        return d.normal(x) + jax.nn.log_sigmoid(answers * logits).sum()

    density = density_of(logdensity)
    with pytest.raises(NoField):
        fields_of(density, 340)
    assert density.rounds <= 150


def test_a_density_with_a_dense_hessian_is_declined():
    with pytest.raises(NoField, match="dense"):
        field_of(lambda x: d.normal(jnp.cumsum(x)), 300)


def test_a_level_under_a_wave_has_a_field_for_each_of_its_two_explanations():
    case = basins.level(0)
    found = fields_of(density_of(case.logdensity, case.args), case.size)
    assert [field.center[0] > -1.5 for field in found] == [False, True]


def test_a_graph_that_fills_in_is_declined_before_it_takes_the_memory():
    rng, size = np.random.default_rng(4), 30_000
    ends = rng.integers(size, size=(2, 5 * size))
    with pytest.raises(NoField, match="too large a core"):
        elimination.planned(sparsity._graph(*ends, size), rng)
