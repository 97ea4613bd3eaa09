import jax
import jax.numpy as jnp
import numpy as np
import pytest

from prlmc_jax import theory

KEY = jax.random.key(0)
FEATURES = np.random.default_rng(0).normal(size=(12, 4))


def curvatures(logdensity_fn, point):
    return np.linalg.eigvalsh(-jax.jit(jax.hessian(logdensity_fn))(point))[[0, -1]]


def ends(constants):
    return [constants.strong_convexity, constants.smoothness]


def test_gaussian_constants_are_those_of_the_hessian():
    covariance = FEATURES.T @ FEATURES
    expected = curvatures(lambda x: -x @ np.linalg.inv(covariance) @ x / 2, np.ones(4))
    assert ends(theory.gaussian_constants(covariance)) == pytest.approx(expected)


@pytest.mark.parametrize("features", [FEATURES, FEATURES.T], ids=["tall", "wide"])
def test_ridge_constants_are_those_of_the_hessian(features):
    def logdensity(x):
        return -jnp.sum(((features @ x - 1) / 0.5) ** 2) / 2 - jnp.sum((x / 3) ** 2) / 2

    found = theory.ridge_constants(features, prior_scale=3, noise_scale=0.5)
    assert ends(found) == pytest.approx(curvatures(logdensity, np.ones(found.dim)))


def test_logistic_constants_are_reached_at_zero_and_far_away():
    def logdensity(x):
        return jax.nn.log_sigmoid(FEATURES @ x).sum() - jnp.sum((x / 3) ** 2) / 2

    expected = curvatures(logdensity, np.full(4, 1e4))[0], curvatures(logdensity, np.zeros(4))[1]
    assert ends(theory.logistic_constants(FEATURES, prior_scale=3)) == pytest.approx(expected)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("spectrum", [np.r_[1, np.linspace(5, 50, 300), 90], np.full(302, 2.0)])
def test_lanczos_finds_the_ends_of_the_spectrum_and_says_it_is_an_estimate(spectrum, dtype):
    def logdensity(position):
        return -jnp.sum(spectrum.astype(dtype) * position["x"] ** 2) / 2

    position = {"x": np.zeros(302, dtype)}
    found = theory.estimate_constants(KEY, logdensity, position, num_iterations=40)
    assert ends(found) == pytest.approx(spectrum[[0, -1]], rel=1e-4)
    assert not found.exact
    assert "no guarantee" in str(found)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.gaussian_constants([[1, 2], [2, 1]]), "positive definite"),
        (lambda: theory.gaussian_constants([[1, 0], [2, 1]]), "symmetric"),
        (lambda: theory.gaussian_constants(FEATURES), "square"),
        (lambda: theory.logistic_constants([1, 2], prior_scale=1), "features must be a matrix"),
        (lambda: theory.logistic_constants([[np.nan]], prior_scale=1), "features holds NaN"),
        (lambda: theory.ridge_constants([[1]], prior_scale=1, noise_scale=0), "noise_scale"),
        (lambda: theory.estimate_constants(KEY, jnp.square, 0.0), "not strongly concave"),
        (lambda: theory.estimate_constants(KEY, jnp.log, 0.0), "not finite"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
