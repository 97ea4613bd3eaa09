"""The default draws are exact, through each way in, and say so when they cannot be."""

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import prlmc_jax
from benchmarks import quiet
from benchmarks.targets import awkward
from prlmc_jax import SamplingWarning
from prlmc_jax.results.convergence import ess_of_mean
from prlmc_jax.results.result import from_record, record_of
from prlmc_jax.sampler import ghmc
from tests import densities
from tests.expect import ERRORS, assert_law, assert_moments
from tests.models import DATA, KEY, logdensity, sample


@pytest.fixture(scope="module")
def result():
    return sample(num_draws=800)


def resume(result, **options):
    return prlmc_jax.resume(result, logdensity, args=(DATA,), **options)


def assert_exact(draws):
    assert_moments(draws["mean"], DATA, 1, bias=0)
    assert_law(draws["log_rate"], stats.loggamma(3), bias=0)


def test_the_draws_have_the_shape_asked_for_and_are_right(result):
    assert result.draws["mean"].shape == (16, 800, 3)
    assert result.gradients == 64 * result.rounds
    assert_exact(result.draws)


def test_the_acceptance_rate_is_reported(result, capsys):
    rate = float(result.diagnostics.acceptance_rate)
    assert 0.8 < rate < 1
    result.summary()
    assert f"Metropolis-adjusted, acceptance rate {rate:.2f}" in capsys.readouterr().out
    by_draw = result.to_arviz().sample_stats["acceptance_rate"]
    assert float(by_draw.mean()) == pytest.approx(rate, abs=0.02)


# Each has so many draws that it fails with no accept step, as the test after this one shows.
AWKWARD = {
    "rare jump": 1000,
    "central jump": 1000,
    "penalty": 1000,
    "change point": 1000,
    "wall": 1000,
    "gap": 1000,
    "kink": 6000,
}


def z_score(name, sample=prlmc_jax.sample, **options):
    case = awkward.CASES[name]()
    start = case.start(np.random.default_rng(0))
    options = {"num_draws": AWKWARD.get(name), "args": case.args} | options
    return case.z_score(sample(KEY, case.logdensity, start, **options).draws)


@pytest.mark.filterwarnings("ignore:The gradient by x:UserWarning")
@pytest.mark.parametrize("name", AWKWARD)
def test_what_the_gradient_does_not_show_is_right_with_no_warning(name):
    assert abs(z_score(name)) < ERRORS


@pytest.fixture(scope="class")
def no_accept_step():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ghmc, "_passes", lambda level, error: np.ones(len(level), bool))
        yield


@pytest.mark.usefixtures("no_accept_step")
@pytest.mark.filterwarnings("ignore:The gradient by x:UserWarning")
class TestWithoutTheAcceptStep:
    @pytest.mark.parametrize("name", AWKWARD)
    def test_the_same_check_fails(self, name):
        with pytest.raises((AssertionError, ValueError)):  # Chains end beyond a wall.
            assert abs(z_score(name, quiet.sample, max_rounds=3000)) < ERRORS


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "options"),
    [("t3 in 10", {"num_draws": 4000}), ("50 groups", {"target_ess": 5000})],
    ids=["t3 in 10", "50 groups"],
)
def test_a_far_tail_has_its_mass(name, options):
    assert abs(z_score(name, **options)) < ERRORS


@pytest.mark.parametrize("name", ["t3", "log-gamma"])
def test_a_heavy_or_skewed_tail_mixes_quickly(name):
    case = awkward.CASES[name]()
    result = prlmc_jax.sample(KEY, case.logdensity, np.ones(1), target_ess=2000)
    assert abs(case.z_score(result.draws)) < ERRORS
    assert result.rounds < 1000


@pytest.mark.parametrize("start", [1.0, 0.0], ids=["outside the gap", "inside it"])
def test_a_gap_in_the_gradient_gets_a_notice_that_names_the_parameter(start, capsys):
    case = awkward.gap()

    def named(position):
        return case.logdensity(jnp.stack([position["dose"], position["age"]]))

    with pytest.warns(UserWarning, match="The gradient by dose is not finite"):
        result = prlmc_jax.sample(KEY, named, {"age": 0.0, "dose": start})
    assert abs(case.z_score(result.draws["dose"][..., None])) < ERRORS
    assert result.warnings() == []
    result.summary()
    assert "Note: The gradient by dose" in capsys.readouterr().out


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", ["half normal", "uniform", "NaN below zero"])
def test_walls_are_right_and_are_no_divergences(name, dtype):
    result = densities.sample(name, dtype, target_ess=3000)
    assert_law(result.draws["a"], densities.CASES[name].law, bias=0)
    assert result.diagnostics.divergences == 0


def test_a_steep_penalty_is_a_wall_too():
    result = densities.sample("steep penalty", target_ess=1000)
    assert_law(result.draws["a"], stats.halfnorm(), bias=0)


def test_a_wrong_gradient_does_no_harm():
    assert_law(densities.sample("wrong gradient").draws["a"], stats.norm(), bias=0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["large constant", "a large term that cancels", "noise"])
def test_a_density_too_coarse_for_32_bits_is_evaluated_in_64(name, seed, tmp_path):
    with jax.enable_x64(False):
        result = densities.sample(name, np.float32, seed, num_draws=500)
        result.save(tmp_path / "run.npz")
        loaded, args = prlmc_jax.load(tmp_path / "run.npz"), densities.args(name)
        longer = prlmc_jax.resume(loaded, densities.logdensity, args=args, num_draws=100)
    assert longer.draws["a"].dtype == np.float32
    assert longer.diagnostics.acceptance_rate < 1
    assert_law(longer.draws["a"], stats.loggamma(3), bias=0)


def coarse_jump(x):
    return -x @ x / 2 + 3 * (x[0] > 0) - 1e7


@pytest.mark.parametrize("way", ["sample", "jit", "tuned_prklmc"])
def test_a_jump_under_a_large_constant_has_its_share_in_32_bits(way):
    def draws(key):
        return prlmc_jax.sample(key, coarse_jump, np.zeros(2), num_draws=500).draws

    with jax.enable_x64(False):
        if way == "tuned_prklmc":
            positions, tuning = prlmc_jax.tune(KEY, coarse_jump, np.zeros(2))
            algorithm = prlmc_jax.tuned_prklmc(coarse_jump, tuning)
            run = jax.vmap(lambda key, x: prlmc_jax.run(key, algorithm, x, 500)[1])
            found = run(jax.random.split(KEY, 16), positions)
        else:
            found = (jax.jit(draws) if way == "jit" else draws)(KEY)
    assert_law(found[..., 0] > 0, stats.bernoulli(1 / (1 + np.exp(-3))), bias=0)


def test_where_64_bits_cannot_be_had_the_draws_are_unadjusted_and_warn(capsys):
    def with_callback(x):
        zero = jax.pure_callback(lambda: np.float32(0), jax.ShapeDtypeStruct((), np.float32))
        return densities.log_gamma(x) + 1e7 + zero

    with jax.enable_x64(False), pytest.warns(SamplingWarning, match="too coarse for the accept"):
        result = prlmc_jax.sample(KEY, with_callback, 1.0)
    assert_law(result.draws, stats.loggamma(3))
    result.summary()
    assert "unadjusted" in capsys.readouterr().out


def test_many_small_jumps_do_not_pass_for_rounding():
    with jax.enable_x64(False):
        assert abs(z_score("change point")) < ERRORS


def test_the_ess_predicts_the_spread_of_repeated_runs():
    """The jump keeps the step short, so that a walker's draws are correlated."""
    case, errors = awkward.CASES["central jump"](), []
    for seed in range(25):
        options = {"args": case.args, "num_draws": 200}
        x = np.asarray(
            quiet.sample(jax.random.key(seed), case.logdensity, np.ones(4), **options).draws
        )
        values = np.dstack([case.errors(x), x[..., 1:]])  # Each has a mean of 0 and an sd of 1.
        theirs = [arviz.ess(values[..., i], method="mean") for i in range(4)]
        errors.append(values.mean(axis=(0, 1)) ** 2 * np.stack([ess_of_mean(values), theirs]))
    assert np.abs(np.mean(errors, axis=(0, 2)) - 1).max() < ERRORS * np.sqrt(2 / 100)


def test_a_chain_that_stops_accepting_is_reported(result):
    record = jax.device_get(record_of(result))
    draws = jax.tree.map(np.array, record.draws)
    for part in (draws.logdensity, *draws.position.values()):
        part[5, 100:160] = part[5, 100]
    assert result.warnings() == []
    assert "Chain 5 stopped accepting" in from_record(record._replace(draws=draws)).warnings()[0]


def test_a_run_changes_its_kernel_only_when_asked_and_then_drops_its_draws():
    unadjusted = sample(exact=False, num_draws=100)
    assert resume(unadjusted, num_draws=10).diagnostics.acceptance_rate == 1
    exact = resume(unadjusted, exact=True, num_draws=400)
    assert exact.draws["mean"].shape == (16, 400, 3)
    assert not np.isin(exact.draws["log_rate"], unadjusted.draws["log_rate"]).any()
    assert exact.diagnostics.warmup_rounds < unadjusted.rounds + 15
    assert_exact(exact.draws)
    assert resume(exact, exact=True, num_draws=20).draws["mean"].shape == (16, 420, 3)
    assert resume(exact, exact=False, num_draws=20).draws["mean"].shape == (16, 20, 3)


def test_a_run_that_is_cut_short_at_any_round_resumes_exactly():
    """In 32 bits, where the search also measures the rounding."""

    def normal(x):
        return -(x**2) / 2

    for max_rounds in range(1, 34):
        with pytest.warns(SamplingWarning, match="max_rounds"):
            short = prlmc_jax.sample(KEY, normal, np.float32(1), max_rounds=max_rounds)
        assert short.rounds <= max_rounds
        longer = prlmc_jax.resume(short, normal, num_draws=100)
        assert longer.draws.shape == (16, short.draws.shape[1] + 100)
        assert longer.diagnostics.heat == longer.diagnostics.bias == 0
        assert_moments(longer.draws, 0, 1, bias=0)
    assert short.draws.size, "the last of them must have got past warm-up"


def test_devices_give_the_same_draws():
    shared, alone = sample(num_draws=20, devices=4), sample(num_draws=20)
    np.testing.assert_allclose(shared.draws["mean"], alone.draws["mean"], atol=1e-8)


def test_under_jit_the_run_is_the_same_and_holds_modes():
    def call(args):
        start, options = dict.fromkeys("ab", np.float32(0)), {"num_draws": 201, "args": args}
        return prlmc_jax.sample(KEY, densities.logdensity, start, **options)

    traced = jax.jit(call)
    exact = traced(densities.args("normal"))
    on_host = call(densities.args("normal"))
    np.testing.assert_allclose(exact.draws["a"], on_host.draws["a"], atol=0.01)
    assert "acceptance_rate" in exact.to_arviz().sample_stats

    both = traced(densities.args("two modes"))
    assert both.warnings() == []
    assert_moments(both.draws["a"], 0, np.sqrt(101), kurtosis=10_603 / 101**2, bias=0)

    coarse = traced(densities.args("large constant"))
    assert coarse.warnings() == []
    assert_law(coarse.draws["a"], stats.loggamma(3))


def test_a_wide_run_of_short_walkers_has_the_share_beyond_a_jump():
    def raised(x):
        return -x @ x / 2 + 2 * (x[0] > 2.5)

    odds = np.e**2 * stats.norm.sf(2.5) / stats.norm.cdf(2.5)
    runs = (quiet.sample(jax.random.key(i), raised, jnp.zeros(2), width=1024) for i in range(16))
    shares = [np.mean(run.draws[..., 0] > 2.5) for run in runs]
    assert abs(np.mean(shares) - odds / (1 + odds)) < ERRORS * stats.sem(shares)
