"""The marginal likelihood, against closed forms and quadrature."""

import jax
import numpy as np
import pytest
from scipy import stats

import prlmc_jax
from benchmarks.race.meters import Counter
from benchmarks.targets import multimodal
from prlmc_jax import SamplingWarning
from prlmc_jax.results import bridge
from prlmc_jax.transport import base
from tests.expect import ERRORS, assert_near
from tests.marks import some_long
from tests.models import DATA, KEY, logdensity, sample, with_state

TRUTH = np.log(2) + 1.5 * np.log(2 * np.pi)  # Γ(3), and three normals


@pytest.mark.parametrize(
    "name",
    some_long(
        sorted(multimodal.EVIDENCE.keys() - {"regression in 10"}),
        "regression in 100",
        "two bent modes",
    ),
)
def test_the_value_is_right_within_a_small_error(name):
    case = multimodal.EVIDENCE[name]()
    start = np.random.default_rng(0).uniform(-2, 2, case.size)
    result = prlmc_jax.sample(KEY, case.logdensity, start, args=case.args, target_ess=1000)
    found = prlmc_jax.log_evidence(KEY, result, case.logdensity, args=case.args)
    assert_near(found, case.log_evidence)


@pytest.mark.parametrize(
    "options", [{"keep": lambda p: p["log_rate"]}, {"exact": False}], ids=["keep", "unadjusted"]
)
def test_a_loaded_run_needs_no_draws(options, tmp_path):
    sample(num_draws=100, **options).save(tmp_path / "run.npz")
    loaded = prlmc_jax.load(tmp_path / "run.npz")
    assert_near(prlmc_jax.log_evidence(KEY, loaded, logdensity, args=(DATA,)), TRUTH)


def test_it_takes_at_most_a_hundred_rounds():
    result, counter = sample(num_draws=100), Counter()
    prlmc_jax.log_evidence(KEY, result, counter.watch(logdensity), args=(DATA,))
    jax.effects_barrier()
    assert 90 < counter.rounds <= 100


def test_the_bridges_error_matches_its_spread_for_correlated_draws():
    rng, scores = np.random.default_rng(0), []
    for _ in range(200):
        draws = np.repeat(rng.laplace(size=(64, 5)), 4, axis=1), rng.normal(size=1000)
        value, error = bridge.estimate(*(-abs(x) - stats.norm.logpdf(x) for x in draws))
        scores.append((value - np.log(2)) / error)
    assert abs(np.mean(np.square(scores)) - 1) < ERRORS * np.sqrt(2 / 200)


def test_too_little_overlap_gets_a_warning():
    def moved(state):
        far = base.moved(state.heaviest, np.full(4, 8.0))
        return state.tuned(mixture=state.tuning.mixture._replace(transports=(far,)))

    astray = with_state(sample(num_draws=10), moved)
    with pytest.warns(SamplingWarning, match="too little overlap"):
        prlmc_jax.log_evidence(KEY, astray, logdensity, args=(DATA,))


def test_another_density_or_an_unfinished_warm_up_is_refused():
    with pytest.raises(ValueError, match="does not match"):
        prlmc_jax.log_evidence(KEY, sample(num_draws=10), logdensity, args=(DATA + 1,))
    with pytest.warns(SamplingWarning, match="max_rounds"):
        short = sample(max_rounds=8)
    with pytest.raises(ValueError, match=r"no posterior.*still in warm-up"):
        prlmc_jax.log_evidence(KEY, short, logdensity, args=(DATA,))
