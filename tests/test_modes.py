"""The draws are of every mode, in its share, and symmetries are not taken for modes."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import prlmc_jax
from benchmarks import quiet, targets
from benchmarks.targets import basins, multimodal
from prlmc_jax import SamplingWarning
from tests.expect import ERRORS, assert_moments, assert_near
from tests.marks import some_long
from tests.models import KEY, with_state

QUICK_BASINS = (
    "schools and two bumps",
    "schools and a square",
    "sign in 10 groups",
    "sign in 1,000 groups",
    "aliases in 10 groups",
    "flip-flop in 12 groups",
    "tilted in 60 groups",
    "own rates in 6 groups",
    "own rates in 40 groups",
    "loading of 30 scores",
    "level 0",
    "level 1",
    "level and two bumps",
)
APART = multimodal.CASES["far apart"]()


def sample(case, seed=0, start=None, **options):
    start = np.zeros(case.size) if start is None else start
    options = (
        {"args": case.args} | ({} if "num_draws" in options else {"target_ess": 1000}) | options
    )
    return prlmc_jax.sample(jax.random.key(seed), case.logdensity, start, **options)


@pytest.fixture(scope="module")
def result():
    return sample(APART)


@pytest.mark.parametrize("name", multimodal.CASES)
def test_each_mode_has_its_share(name):
    case = multimodal.CASES[name]()
    result = sample(case, num_draws=1000)
    assert abs(case.z_score(result.draws)) < ERRORS
    assert result.rounds < 1500


@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize(
    "name",
    some_long(
        basins.CASES,
        *(name for name in basins.CASES if name not in QUICK_BASINS),
    ),
)
def test_each_basin_of_a_hierarchy_or_a_series_has_its_share(name, bits):
    with jax.enable_x64(bits == 64):
        case = basins.CASES[name]()
        result = sample(case, start=np.random.default_rng(0).uniform(-2, 2, case.size))
        assert abs(case.z_score(result.draws)) < ERRORS
        if np.isfinite(case.log_evidence):
            found = prlmc_jax.log_evidence(KEY, result, case.logdensity, args=case.args)
            assert abs(found.value - case.log_evidence) < ERRORS * found.error + 0.005  # its grid's


def test_starts_in_both_basins_of_a_hierarchy_give_their_shares():
    case, starts = basins.CASES["schools and two bumps"](), np.zeros((4, 11))
    starts[:, -1] = -1.5, -1.5, -1.5, 1.5
    assert abs(case.z_score(sample(case, start=starts, start_per_chain=True).draws)) < ERRORS


def test_a_start_in_each_basin_holds_both_where_every_group_must_change():
    case, rates = basins.CASES["own rates in 40 groups"](), np.array([[0.5, -1.5], [-1.5, 0.5]])
    starts = np.hstack([rates, np.zeros((2, 2)), rates.repeat(40, axis=1)])
    assert abs(case.z_score(sample(case, start=starts, start_per_chain=True).draws)) < ERRORS


def test_chains_that_fall_off_both_sides_of_a_saddle_get_a_mode_each():
    case = basins.CASES["sign in 10 groups"]()
    assert abs(case.z_score(sample(case).draws)) < ERRORS


def test_equally_high_modes_of_unequal_width_both_count_in_the_evidence():
    case = multimodal.CASES["equally high"]()
    assert_near(prlmc_jax.log_evidence(KEY, sample(case), case.logdensity, args=case.args), 0)


def test_a_run_that_is_cut_short_in_its_search_goes_on_as_an_unbroken_one(result):
    with pytest.warns(SamplingWarning, match="max_rounds"):
        short = sample(APART, max_rounds=5)
    longer = prlmc_jax.resume(short, APART.logdensity, args=APART.args, target_ess=1000)
    np.testing.assert_allclose(
        longer.diagnostics.mode_positions, result.diagnostics.mode_positions, atol=0.2
    )
    assert longer.diagnostics.warmup_rounds == result.diagnostics.warmup_rounds + 1  # to check it


def test_the_search_stays_where_the_density_is_plausible():
    """An ODE's solver can take minutes for one gradient at a log frequency of 12."""
    times, tried = np.linspace(0, 10, 30), []

    def oscillator(p):
        jax.debug.callback(lambda x: tried.append(float(x)), p[0])
        wave = p[1] * jnp.cos(jnp.exp(p[0]) * times)
        return -p @ p / 2 - jnp.sum((wave - np.cos(1.3 * times)) ** 2) / 0.02

    result = prlmc_jax.sample(KEY, oscillator, np.zeros(2), num_draws=10)
    assert abs(np.median(result.draws[..., 0]) - np.log(1.3)) < 0.01
    assert max(tried) < 12


def test_the_accept_step_corrects_weights_that_warm_up_got_wrong(result):
    def skewed(state):
        return state.tuned(mixture=state.tuning.mixture._replace(weights=np.array([0.1, 0.9])))

    wrong = with_state(result, skewed)
    longer = prlmc_jax.resume(wrong, APART.logdensity, args=APART.args, num_draws=1000)
    assert abs(APART.z_score(longer.draws[:, -1000:])) < ERRORS


def test_the_shares_of_the_starts_do_not_matter():
    case, starts = multimodal.CASES["light"](), np.repeat([[-5.0, 0], [5, 0]], [3, 13], axis=0)
    assert abs(case.z_score(sample(case, start=starts, start_per_chain=True).draws)) < ERRORS


def test_mode_weights_are_the_measured_shares(result, capsys):
    share = (result.draws[..., 0] > 0).mean()
    np.testing.assert_allclose(
        result.diagnostics.mode_weights, [1 - share, share] + 6 * [0], atol=0.02
    )
    np.testing.assert_allclose(result.diagnostics.mode_positions[:2], [[-5, 0], [5, 0]], atol=0.3)
    result.summary()
    assert "The draws are of 2 modes" in capsys.readouterr().out


def test_a_spike_and_the_slab_around_it_are_one_mode():
    result = sample(multimodal.CASES["one peak"]())
    assert_moments(result.draws, 0, np.sqrt(0.5002), kurtosis=6, bias=0)
    np.testing.assert_allclose(result.diagnostics.mode_weights, np.eye(8)[0], atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"devices": 2}], ids=str)
def test_the_modes_are_saved_and_resumed(result, options, tmp_path):
    result.save(tmp_path / "run.npz")
    loaded = prlmc_jax.load(tmp_path / "run.npz")
    longer = prlmc_jax.resume(loaded, APART.logdensity, args=APART.args, num_draws=300, **options)
    assert abs(APART.z_score(longer.draws[:, -300:])) < ERRORS


@pytest.mark.parametrize("max_rounds", [1, 5, 12, 30, 40, 50])
def test_a_run_that_is_cut_short_between_modes_resumes(max_rounds):
    with pytest.warns(SamplingWarning, match="max_rounds"):
        short = sample(APART, max_rounds=max_rounds)
    longer = prlmc_jax.resume(short, APART.logdensity, args=APART.args, target_ess=1000)
    assert abs(APART.z_score(longer.draws)) < ERRORS


def test_a_users_own_loop_jumps_too(result):
    positions, tuning = prlmc_jax.tuned.warm_start(result)
    algorithm = prlmc_jax.tuned_prklmc(APART.logdensity, tuning, args=APART.args)
    assert abs(APART.z_score(prlmc_jax.run(KEY, algorithm, positions[0], 3000)[1][None])) < ERRORS


def test_unadjusted_draws_cannot_jump_and_say_so():
    with pytest.warns(SamplingWarning) as caught:
        sample(APART, exact=False, num_draws=50)
    assert "do not move between them" in str(caught[0].message)


@pytest.mark.parametrize("count", [2, 3, 4])
def test_a_mixture_has_one_labelling_and_a_line_in_the_summary(count, capsys):
    case = multimodal.labelled(count)
    result = sample(case, start=np.random.default_rng(0).uniform(-2, 2, count))
    assert len(np.unique(np.argsort(result.get_samples(), axis=1), axis=0)) == 1
    result.summary()
    assert f"when {count} components are relabelled" in capsys.readouterr().out


def test_large_components_have_one_labelling_though_many_of_their_numbers_are_alike():
    """Two topics, each a vector of 100 word scores, and one weight whose sign changes with them."""
    topics = np.random.default_rng(0).normal(size=(2, 100))

    def logdensity(p):
        one = jnp.sum((p[1:] - topics.ravel()) ** 2) + (p[0] - 1) ** 2
        other = jnp.sum((p[1:] - topics[::-1].ravel()) ** 2) + (p[0] + 1) ** 2
        return jnp.logaddexp(-one / 0.08, -other / 0.08)

    starts = np.array([[1, *topics.ravel()], [-1, *topics[::-1].ravel()]])
    result = prlmc_jax.sample(KEY, logdensity, starts, start_per_chain=True, num_draws=400)
    assert len(np.unique(np.sign(result.draws[..., 0]))) == 1


def pca(w, covariance):
    model = w @ w.T + jnp.eye(len(w)) / 4
    misfit = jnp.linalg.slogdet(model)[1] + jnp.trace(jnp.linalg.solve(model, covariance))
    return -50 * misfit - jnp.sum(w**2) / 2


@pytest.mark.parametrize("seed", range(3))
def test_a_ridge_is_no_set_of_modes(seed):
    rng = np.random.default_rng(seed)
    data = rng.normal(size=(100, 2)) @ rng.normal(size=(2, 5)) + rng.normal(size=(100, 5)) / 2
    start, args = rng.uniform(-2, 2, (5, 2)), (data.T @ data / 100,)
    result = quiet.sample(jax.random.key(seed), pca, start, args=args, num_draws=20)
    np.testing.assert_allclose(result.diagnostics.mode_weights, np.eye(8)[0], atol=1e-9)
    assert not any("has more separated" in text or "or more" in text for text in result.warnings())


def network(p, x, y):
    into, biases, out = p.reshape(3, -1)
    return -p @ p / 8 - jnp.sum((y - jnp.tanh(x[:, None] * into + biases) @ out) ** 2) / 0.02


CROWDED = {
    "spikes": (multimodal.spikes, 20, (np.linspace(-0.5, 0.5, 20),)),
    "network": (network, 15, (np.linspace(-3, 3, 60), np.sin(np.linspace(-6, 6, 60)))),
}


@pytest.mark.parametrize("name", CROWDED)
def test_more_modes_than_can_be_held_get_a_warning_that_says_so(name):
    logdensity, size, args = CROWDED[name]
    start = np.random.default_rng(0).uniform(-2, 2, size)
    result = quiet.sample(KEY, logdensity, start, args=args, num_draws=20, max_rounds=1500)
    assert any("more separated modes than the 8" in text for text in result.warnings())


@pytest.mark.parametrize("version", [4, 5])
def test_a_saved_file_with_modes_opens_and_resumes(version):
    loaded = prlmc_jax.load(Path(__file__).parent / "saved" / "modes" / f"version{version}.npz")
    longer = prlmc_jax.resume(loaded, APART.logdensity, args=APART.args, num_draws=300)
    np.testing.assert_array_equal(longer.draws[:, :-300], loaded.draws)
    assert abs(APART.z_score(longer.draws)) < ERRORS


@pytest.mark.parametrize("seed", [2, 4])
def test_climbs_that_end_apart_in_one_skewed_valley_are_one_mode(seed):
    target = targets.load("poisson_gp")
    key, start = jax.random.key(seed), target.random_start(seed)
    result = quiet.sample(key, target.logdensity, start, args=target.args, max_rounds=300)
    np.testing.assert_array_equal(result.diagnostics.mode_weights, np.eye(8)[0])


@pytest.mark.parametrize("width", [256, 1024])
def test_the_very_first_draws_of_many_walkers_have_the_shares(width):
    """At the end of a round, 0.36 of them are in the light mode, which tries more jumps."""
    runs = [
        sample(APART, seed, width=width, num_draws=width // 16) for seed in range(8192 // width)
    ]
    share = np.mean([APART.region(np.asarray(run.draws)) == 1 for run in runs])
    assert abs(share - 0.3) < ERRORS * np.sqrt(0.3 * 0.7 / 8192)
    assert max(run.rounds for run in runs) < 200
