"""The verdicts of the bias, calibration, width and speed studies, on inputs of known truth."""

import jax
import numpy as np
import pytest
from scipy import signal

from benchmarks import accuracy, bias, calibration, width
from benchmarks.race.measure import FINISHED
from benchmarks.speed import __main__ as speed
from benchmarks.speed import beside_nuts
from benchmarks.speed.timing import Pair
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


def test_a_run_that_warns_or_misses_the_reference_is_not_quick():
    right = accuracy.Run(rounds=90, mean_error=0.05, sd_error=0.05, warned=False, seconds=1)
    wrong, warned = right._replace(rounds=10, mean_error=1), right._replace(rounds=10, warned=True)
    assert width.median_rounds([wrong, right, right._replace(rounds=70)]) == 90
    assert width.median_rounds([wrong, warned, right]) == np.inf


def test_a_case_that_raises_fails_its_row_and_leaves_the_others(monkeypatch, capsys):
    times = {"a": Pair(1, 4), "b": Pair(2, 2)}
    rows = {
        "broken": speed.Row("first", times.__getitem__, ("missing", "a")),
        "sound": speed.Row("second", times.__getitem__, ("a", "b")),
    }
    monkeypatch.setattr(speed, "ROWS", rows)
    with pytest.raises(SystemExit, match="failed"):
        speed.main([])
    assert "| first | failed |  |\n| second | 0.50 | 0.25–1.00 |" in capsys.readouterr().out


def test_a_later_call_pays_for_what_it_compiles_again():
    shared = {"status": FINISHED, "cold_seconds": 5, "warm_seconds": 1}
    runs = [
        shared | {"fresh_process": fresh, "recompiling_seconds": seconds}
        for fresh, seconds in [(True, 0), (False, 2)]
    ]
    assert beside_nuts.call_costs({"runs": runs}) == (5, 3)
