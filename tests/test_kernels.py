"""The paper's eight kernels and `run`."""

import logging
import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import subjaxprs
from scipy import stats

import prlmc_jax
from tests import paper
from tests.expect import compilations

KEY = jax.random.key(0)
H, GAMMA = 1.2, 1.5
THETA, VELOCITY = np.array([0.8, -0.5]), np.array([-0.6, 0.9])


def logdensity(x):
    return -(x @ x / 2 + jnp.log(jnp.cosh(2 * x[0] - x[1])) / 2)


def gradient(x):
    return x + np.tanh(2 * x[..., :1] - x[..., 1:]) * np.array([1, -0.5])


def gaussian(position):
    return -sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(position)) / 2


def moments(draws, reference):
    """Powers up to the fourth and all products, in coordinates that whiten the reference."""
    root = np.linalg.cholesky(np.cov(reference.T))
    z = np.linalg.solve(root, (draws - reference.mean(axis=0)).T)
    i, j = np.triu_indices(len(z))
    return np.concatenate([z, z[i] * z[j], z * z * z, (z * z) ** 2])


@pytest.mark.parametrize(
    ("name", "arguments", "gamma", "num_midpoints", "num_rounds", "random_grid"),
    [
        ("lmc", (), None, 1, 1, False),
        ("rlmc", (), None, 1, 2, True),
        ("plmc", (4, 3), None, 4, 3, False),
        ("prlmc", (3, 3), None, 3, 3, True),
        ("klmc", (GAMMA,), GAMMA, 1, 1, False),
        ("rklmc", (GAMMA,), GAMMA, 1, 2, True),
        ("pklmc", (GAMMA, 3, 2), GAMMA, 3, 2, False),
        ("prklmc", (GAMMA, 2, 3), GAMMA, 2, 3, True),
        ("prklmc", (GAMMA, 17, 2), GAMMA, 17, 2, True),  # Long rows use a parallel prefix sum.
    ],
)
def test_one_large_step_has_the_papers_law(
    name, arguments, gamma, num_midpoints, num_rounds, random_grid
):
    n = 40_000 if num_midpoints < 10 else 4_000
    algorithm = getattr(prlmc_jax, name)(logdensity, H, *arguments)
    state = algorithm.init(THETA)
    rng, settings = np.random.default_rng(0), (num_midpoints, num_rounds, random_grid)
    theta, v = np.tile(THETA, (n, 1)), np.tile(VELOCITY, (n, 1))
    if gamma is None:
        expected = paper.overdamped(rng, gradient, theta, H, *settings)
    else:
        state = state._replace(velocity=VELOCITY)
        expected = np.hstack(paper.kinetic(rng, gradient, theta, v, H, gamma, *settings))

    ends, _ = jax.vmap(algorithm.step, (0, None))(jax.random.split(KEY, n), state)

    ours, theirs = moments(np.hstack(jax.tree.leaves(ends)), expected), moments(expected, expected)
    errors = np.sqrt((ours.var(axis=1) + theirs.var(axis=1)) / n)
    largest_z = np.abs((ours.mean(axis=1) - theirs.mean(axis=1)) / errors).max()
    assert largest_z < stats.norm.isf(1e-4 / 2 / len(errors))


def test_init_draws_the_velocity_with_variance_friction_or_sets_it_to_zero():
    algorithm, n = prlmc_jax.klmc(gaussian, 0.1, friction=9.0), 20_000
    velocity = algorithm.init(np.zeros(n), KEY).velocity
    assert stats.kstest(velocity, stats.norm(scale=3).cdf).pvalue > 1e-3
    np.testing.assert_array_equal(algorithm.init(np.ones(n)).velocity, 0)
    assert prlmc_jax.lmc(gaussian, 0.1).init(np.ones(n), KEY).velocity is None


def test_a_pytree_keeps_its_structure_and_types_and_moves_as_its_flat_vector_does():
    position = {"a": np.float32([[1, 2]]), "b": (3, [np.float64([4, 5])])}
    algorithm = prlmc_jax.rlmc(gaussian, 0.1)
    _, kept = prlmc_jax.run(jax.random.PRNGKey(0), algorithm, position, 3)
    _, flat = prlmc_jax.run(KEY, algorithm, np.arange(1.0, 6.0), 3)
    types = jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype.name), kept)
    assert types == {
        "a": ((3, 1, 2), "float32"),
        "b": (((3,), "float64"), [((3, 2), "float64")]),
    }
    joined = np.hstack([np.reshape(leaf, (3, -1)) for leaf in jax.tree.leaves(kept)])
    np.testing.assert_allclose(joined, flat, rtol=1e-5)


def test_float32_stays_float32_when_the_step_and_friction_are_float64():
    def go(h, gamma):
        algorithm = prlmc_jax.prklmc(gaussian, h, gamma, 2, 2)
        return prlmc_jax.run(KEY, algorithm, np.zeros(2, np.float32), 2)

    leaves = jax.tree.leaves(jax.eval_shape(go, np.float64(0.1), np.float64(2)))
    assert [leaf.dtype for leaf in leaves] == [np.float32] * 3


def end_of_run(settings):
    algorithm = prlmc_jax.prklmc(logdensity, settings[0], settings[1], 2, 2)
    return prlmc_jax.run(KEY, algorithm, settings[2:], 3)[0].position.sum()


class TestTransformations(chex.TestCase):
    settings = np.array([0.3, GAMMA, *THETA])

    @chex.variants(with_jit=True, with_device=True)
    def test_step_and_friction_may_be_arrays_or_traced(self):
        found = self.variant(end_of_run)(self.settings)
        np.testing.assert_allclose(found, end_of_run(self.settings), rtol=1e-12)

    def test_grad_matches_differences_taken_under_vmap(self):
        shifts = 1e-5 * np.vstack([np.eye(4), -np.eye(4)])
        above, below = np.split(jax.jit(jax.vmap(end_of_run))(self.settings + shifts), 2)
        slope = jax.jit(jax.grad(end_of_run))(self.settings)
        np.testing.assert_allclose(slope, (above - below) / 2e-5, rtol=1e-6)


def test_thinning_keeps_the_path():
    algorithm = prlmc_jax.lmc(logdensity, 0.1)
    _, every = prlmc_jax.run(KEY, algorithm, THETA, 11)
    last, thinned = prlmc_jax.run(KEY, algorithm, THETA, 11, thinning=3)
    np.testing.assert_allclose(thinned, every[2::3], rtol=1e-12)
    np.testing.assert_allclose(last.position, every[-1], rtol=1e-12)


def largest_array(program):
    """The most numbers in any array of a jaxpr, or of the jaxprs within it."""
    sizes = [math.prod(var.aval.shape) for equation in program.eqns for var in equation.outvars]
    return max([0, *sizes, *map(largest_array, subjaxprs(program))])


def test_thinning_stores_nothing_that_it_drops():
    algorithm = prlmc_jax.lmc(gaussian, 0.1)
    traced = jax.make_jaxpr(lambda x: prlmc_jax.run(KEY, algorithm, x, 10**8, 10**6))(np.zeros(3))
    assert largest_array(traced.jaxpr) == 100 * 3


def test_no_array_grows_as_the_square_of_the_midpoints():
    algorithm = prlmc_jax.prklmc(gaussian, 0.1, 2.0, num_midpoints=1024, num_rounds=3)
    traced = jax.make_jaxpr(algorithm.step)(KEY, algorithm.init(np.zeros(3)))
    assert 1024 * 3 <= largest_array(traced.jaxpr) <= 8 * 1024 * 3


def test_a_step_takes_q_rounds_of_which_the_first_has_one_gradient():
    widths = []

    def count(x):
        widths.append(len(x))
        return x

    @jax.custom_vjp
    def counted(x):
        return gaussian(x)

    def backward(x, scale):
        return (-scale * jax.pure_callback(count, x, x, vmap_method="expand_dims"),)

    counted.defvjp(lambda x: (gaussian(x), x), backward)
    algorithm = prlmc_jax.prlmc(counted, 0.1, num_midpoints=5, num_rounds=4)
    jax.block_until_ready(prlmc_jax.run(KEY, algorithm, THETA, 3))
    assert widths == [1, 5, 5, 5] * 3


def test_info_has_the_last_picard_correction():
    def correction(num_rounds):
        algorithm = prlmc_jax.plmc(gaussian, 0.5, num_midpoints=2, num_rounds=num_rounds)
        return algorithm.step(KEY, algorithm.init(1e9))[1].picard_correction

    # The second midpoint moves by (h/2)·θ, beside which the noise is nothing, and then stays.
    np.testing.assert_allclose([correction(q) for q in (1, 2, 3)], [0, 0.25e9, 0], rtol=1e-7)


def test_a_non_finite_step_is_reported_and_not_repaired():
    algorithm = prlmc_jax.lmc(jnp.sqrt, 0.01)
    good, bad = (algorithm.step(KEY, algorithm.init(x)) for x in (4.0, -4.0))
    assert good[1].is_finite
    assert not bad[1].is_finite
    assert np.isnan(bad[0].position)


def test_running_samplers_in_turn_compiles_each_once(caplog):
    def shifted(mean):
        return prlmc_jax.lmc(lambda x: -jnp.sum((x - mean) ** 2), 0.1)

    algorithms, start = [shifted(np.full(2, mean)) for mean in (1.0, 2.0, 3.0)], jnp.zeros(2)
    first = [prlmc_jax.run(KEY, algorithm, start, 2)[1] for algorithm in algorithms]
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        again = [prlmc_jax.run(KEY, algorithm, start, 2)[1] for algorithm in algorithms]
    assert not compilations(caplog)
    np.testing.assert_array_equal(first, again)


def test_a_python_loop_sees_rebound_data_and_compiles_nothing_for_it(caplog):
    mean = np.zeros(2)
    algorithm = prlmc_jax.lmc(lambda x: gaussian(x - mean), 0.5)
    start = algorithm.init(THETA)
    first, _ = algorithm.step(KEY, start)
    mean = np.full(2, 10.0)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        moved, _ = algorithm.step(KEY, start)
    assert not compilations(caplog)
    np.testing.assert_allclose(moved.position, first.position + 5)


ARGUMENTS = {
    "lmc": ("step_size",),
    "rlmc": ("step_size",),
    "klmc": ("step_size", "friction"),
    "rklmc": ("step_size", "friction"),
    "plmc": ("step_size", "num_midpoints", "num_rounds", "batch_size", "devices"),
    "prlmc": ("step_size", "num_midpoints", "num_rounds", "batch_size", "devices"),
    "pklmc": ("step_size", "friction", "num_midpoints", "num_rounds", "batch_size", "devices"),
    "prklmc": ("step_size", "friction", "num_midpoints", "num_rounds", "batch_size", "devices"),
}


@pytest.mark.parametrize("name", ARGUMENTS)
@pytest.mark.parametrize("bad", [0, -1, math.nan, math.inf, 2.5])
def test_a_bad_setting_gives_an_error_naming_it(name, bad):
    good = dict.fromkeys(ARGUMENTS[name], 2)
    getattr(prlmc_jax, name)(gaussian, **good)
    for argument in set(good) - ({"step_size", "friction"} if bad == 2.5 else set()):
        with pytest.raises(ValueError, match=argument):
            getattr(prlmc_jax, name)(gaussian, **good | {argument: bad})


@pytest.mark.parametrize("argument", ["num_steps", "thinning"])
@pytest.mark.parametrize("bad", [0, -1, math.nan, 2.5])
def test_a_bad_count_for_run_gives_an_error_naming_it(argument, bad):
    with pytest.raises(ValueError, match=argument):
        prlmc_jax.run(KEY, prlmc_jax.lmc(gaussian, 0.1), THETA, **{"num_steps": 4, argument: bad})


def test_other_misuse_gives_an_error_naming_the_argument():
    algorithm = prlmc_jax.lmc(gaussian, 0.1)
    with pytest.raises(TypeError, match="rng_key"):
        algorithm.step(0, algorithm.init(THETA))
    with pytest.raises(TypeError, match="num_midpoints sets a shape"):
        jax.jit(lambda count: prlmc_jax.prlmc(gaussian, 0.1, count, 2))(4)
    with pytest.raises(ValueError, match="state is from another kind"):
        prlmc_jax.klmc(gaussian, 0.1, 2.0).step(KEY, algorithm.init(THETA))
    with pytest.raises(TypeError, match=r"logdensity_fn .* shape \(2,\)"):
        prlmc_jax.run(KEY, prlmc_jax.lmc(jnp.sin, 0.1), THETA, 1)


def test_a_request_too_large_for_memory_is_refused_with_its_size_and_remedy(monkeypatch):
    algorithm = prlmc_jax.prlmc(gaussian, 0.1, num_midpoints=2**30, num_rounds=2)
    with pytest.raises(MemoryError, match=r"16\.0 GiB.*thinning.*PRLMC_JAX_MAX_GIB"):
        prlmc_jax.run(KEY, prlmc_jax.lmc(gaussian, 0.1), THETA, 2**30)
    with pytest.raises(MemoryError, match=r"GiB.*num_midpoints"):
        algorithm.init(THETA)
    monkeypatch.setenv("PRLMC_JAX_MAX_GIB", "1000")
    np.testing.assert_array_equal(algorithm.init(THETA).position, THETA)
