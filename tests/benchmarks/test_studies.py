"""The verdicts of the bias, calibration, width and headline studies, on inputs of known truth."""

import jax
import numpy as np
import pytest
from scipy import signal

from benchmarks import bias, calibration, headline, width
from benchmarks.race.measure import FINISHED, WRONG
from benchmarks.targets import laws
from benchmarks.targets.generative import MODELS

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", laws.LAWS)
def test_a_law_has_the_density_of_the_scipy_law_that_gives_its_variance(name):
    density, law = laws.LAWS[name]
    x = law.ppf([0.01, 0.3, 0.6, 0.99])
    assert np.ptp(jax.jit(density)(x) - law.logpdf(x)) < 1e-9


def test_a_rotated_wide_case_has_the_variances_of_exact_draws():
    case, rng = laws.grid()["rotated Laplace among 100 normals"], np.random.default_rng(0)
    direction, normals = case.options["args"][1], rng.normal(size=(40_000, laws.WIDE))
    draws = normals + np.outer(rng.laplace(size=len(normals)) - normals @ direction, direction)
    kept = np.asarray(jax.vmap(case.options["keep"])(draws))
    assert bias.Errors.of(kept[None], case.variances).verdict(0, False) == bias.KEPT
    assert case.variances.max() == pytest.approx(2)


@pytest.mark.parametrize(
    ("factor", "warned", "verdict"),
    [
        (1.04, False, bias.KEPT),
        (1.15, False, bias.BROKEN),
        (0.85, False, bias.BROKEN),
        (1.15, True, bias.WARNED),
        (np.nan, False, bias.BROKEN),
    ],
)
def test_one_wrong_variance_breaks_the_promise_beyond_monte_carlo_error(factor, warned, verdict):
    noise = np.random.default_rng(0).normal(size=(16, 8000, 4))
    draws = signal.lfilter([0.6], [1, -0.8], noise, axis=1) * np.sqrt([1, 1, 1, factor])
    errors = bias.Errors.of(draws, np.ones(4))
    # The squares of an AR(1) series of correlation r have correlation r².
    assert errors.standard_errors[0] == pytest.approx((2 * 1.64 / 0.36 / 128_000) ** 0.5, rel=0.25)
    assert errors.verdict(0.04, warned) == verdict


@pytest.mark.parametrize("name", MODELS)
def test_a_calibration_model_simulates_from_its_own_density(name):
    model, rng = MODELS[name], np.random.default_rng(0)
    pairs = [model.simulate(rng) for _ in range(4000)]
    positions, args = jax.tree.map(lambda *leaves: np.stack(leaves), *pairs)
    gradients = np.asarray(jax.jit(jax.vmap(jax.grad(model.logdensity)))(positions, *args))
    # Stein's identities: E g = 0 and E xg = -1.
    for values in (gradients, positions * gradients + 1):
        assert np.all(np.abs(values.mean(axis=0)) < 4 * values.std(axis=0) / len(values) ** 0.5)


@pytest.mark.parametrize(
    ("mean", "sd", "low", "high"), [(0, 1, 0.02, 0.09), (0.4, 1, 0.95, 1), (0, 1.4, 0.95, 1)]
)
def test_uniformity_rejects_wrong_fits_and_seldom_right_ones(mean, sd, low, high):
    rng = np.random.default_rng(0)
    draws = rng.normal(mean, sd, (300, 200, calibration.RANKS - 1))
    ranks = (draws < rng.normal(size=(300, 200, 1))).sum(axis=2)
    assert low <= np.mean([calibration.uniformity(each) < 0.05 for each in ranks]) <= high


def test_the_best_split_is_the_quickest_that_was_right():
    runs = {"64x1": (FINISHED, 90), "32x2": (WRONG, 10), "8x8": (FINISHED, 70)}
    cells = {
        (f"prlmc_{split}+exact=false", "gp"): {"runs": [{"status": status, "rounds": rounds}]}
        for split, (status, rounds) in runs.items()
    }
    assert width.best(cells, "splits", "gp", 64) == (70, "prlmc_8x8+exact=false")
    assert width.best(cells, "chains", "gp", 64) == (90, "prlmc_64x1+exact=false")


def test_a_later_call_pays_for_what_it_compiles_again():
    shared = {"status": FINISHED, "cold_seconds": 5, "peak_mib": 300, "warm_seconds": 1}
    runs = [
        shared | {"fresh_process": fresh, "recompiling_seconds": seconds}
        for fresh, seconds in [(True, 0), (False, 2)]
    ]
    assert headline.call_costs({"runs": runs}) == (5, 3, 300)
