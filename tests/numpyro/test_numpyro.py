"""The model is conjugate: its rate is Gamma(15, 4), and its share Beta(4, 8)."""

import pickle
import sys

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats
from numpyro.infer import MCMC, Predictive, init_to_value

import prlmc_jax
import prlmc_jax.numpyro
from prlmc_jax.numpyro import PRKLMC

COUNTS = np.array([3, 6, 4])
RATE, SHARE = scipy.stats.gamma(15, scale=1 / 4), scipy.stats.beta(4, 8)
FIELDS = "potential_energy", "step_size", "rounds"
DATA = {"args": (COUNTS,), "kwargs": {"heads": 3}}


def model(counts=None, *, heads=None):
    rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
    share = numpyro.sample("share", dist.Uniform())
    numpyro.deterministic("wait", 1 / rate)
    with numpyro.plate("day", 3 if counts is None else len(np.unique(counts))):  # Needs values.
        numpyro.sample("counts", dist.Poisson(rate), obs=counts)
    numpyro.sample("heads", dist.Binomial(10, share), obs=heads)


@pytest.fixture(scope="module")
def assert_posterior(assert_mean):
    def check(draws):
        assert set(draws) == {"rate", "share", "wait"}
        rate, share = np.asarray(draws["rate"]), np.asarray(draws["share"])
        np.testing.assert_allclose(draws["wait"], 1 / rate, rtol=1e-5)
        for values, exact in (rate, RATE), (share, SHARE):
            assert_mean(values, exact.mean())
            assert_mean((values - exact.mean()) ** 2, exact.var())

    return check


def chains(kernel, num_chains=1, progress_bar=False, **options):
    """Only with its bar does NumPyro compile once for many runs, and in CI it turns the bar off."""
    options = {"num_warmup": 200, "num_samples": 1000, **options}
    mcmc = MCMC(kernel, num_chains=num_chains, **options)
    mcmc.progress_bar = progress_bar
    return mcmc


@pytest.fixture(scope="module")
def mcmc():
    """Sequential chains, warmed up in one call and run in another."""
    mcmc = chains(PRKLMC(model), 2, chain_method="sequential", progress_bar=True)
    mcmc.warmup(jax.random.key(0), COUNTS, heads=3, extra_fields=FIELDS)
    mcmc.run(jax.random.key(1), COUNTS, heads=3, extra_fields=FIELDS)
    return mcmc


def test_sequential_chains_find_the_posterior(mcmc, assert_posterior):
    draws = mcmc.get_samples(group_by_chain=True)
    assert draws["rate"].shape == (2, 1000)
    assert not np.isin(draws["rate"][0], draws["rate"][1]).any()
    assert not mcmc.get_extra_fields()["diverging"].any()
    assert_posterior(draws)


def test_vectorized_chains_find_the_posterior_in_32_bits(assert_posterior):
    with jax.enable_x64(False), jax.debug_nans(True), jax.numpy_rank_promotion("raise"):
        mcmc = chains(PRKLMC(model), 4, chain_method="vectorized", num_warmup=0, num_samples=500)
        mcmc.run(jax.random.PRNGKey(0), COUNTS, heads=3, extra_fields=("accept_prob",))
    assert 0.8 < mcmc.get_extra_fields()["accept_prob"].mean() < 1
    draws = mcmc.get_samples(group_by_chain=True)
    assert (draws["rate"].shape, draws["rate"].dtype) == ((4, 500), np.float32)
    assert not np.any(mcmc.get_extra_fields()["diverging"])
    assert_posterior(draws)


def test_parallel_chains_each_draw_from_both_modes(assert_mean):
    kernel = PRKLMC(potential_fn=lambda x: (jnp.abs(x) - 20) ** 2 / 2)
    mcmc = chains(kernel, 2, chain_method="parallel")
    mcmc.run(jax.random.key(0), init_params=jnp.array([-15, 15]))
    assert not np.any(mcmc.get_extra_fields()["diverging"])
    draws = np.asarray(mcmc.get_samples(group_by_chain=True))
    errors = np.abs(draws) - 20
    for chain in draws:
        assert_mean(chain[None] > 0, 0.5)
    assert_mean(errors, 0)
    assert_mean(errors**2, 1)


def test_run_goes_on_from_warmup_with_its_own_key(mcmc):
    fields, first = mcmc.get_extra_fields(group_by_chain=True), mcmc.get_samples()["rate"]
    since_warmup = fields["rounds"][:, 0] - mcmc.post_warmup_state.rounds
    assert ((since_warmup >= 0) & (since_warmup < 20)).all()
    mcmc.run(jax.random.key(2), COUNTS, heads=3, extra_fields=FIELDS)
    assert np.isin(mcmc.get_samples()["rate"], first).mean() < 0.02


def test_print_summary_lists_latent_sites_and_divergences(mcmc, capsys):
    mcmc.print_summary()
    lines = capsys.readouterr().out.strip().splitlines()
    assert [line.split()[0] for line in lines[1:3]] == ["rate", "share"]
    assert lines[-1] == "Number of divergences: 0"


def test_predictive_takes_the_draws(mcmc, assert_mean):
    predicted = Predictive(model, mcmc.get_samples(), return_sites=["counts"])(
        jax.random.key(0), heads=3
    )
    assert_mean(predicted["counts"][None], RATE.mean())


def test_arviz_reads_the_run_with_the_unconstrained_log_density(mcmc):
    data = arviz.from_numpyro(mcmc, log_likelihood=False)
    rate, share = data.posterior["rate"].values, data.posterior["share"].values
    exact = RATE.logpdf(rate) + SHARE.logpdf(share) + np.log(rate * share * (1 - share))
    assert np.ptp(data.sample_stats["lp"].values - exact) < 1e-8
    assert data.sample_stats["diverging"].shape == (2, 1000)
    assert "tree_depth" not in data.sample_stats


def test_a_used_kernel_and_its_state_can_be_pickled(mcmc):
    kernel = pickle.loads(pickle.dumps(mcmc.sampler))
    state = pickle.loads(pickle.dumps(mcmc.last_state))
    assert kernel.model.__name__ == "model"
    np.testing.assert_array_equal(state.z["rate"], mcmc.last_state.z["rate"])


def test_init_strategy_and_init_params_set_the_start():
    kernel = PRKLMC(model, init_strategy=init_to_value(values={"rate": 7.0, "share": 0.5}))
    state = kernel.init(jax.random.key(0), 0, None, (COUNTS,), {"heads": 3})
    np.testing.assert_allclose([state.z["rate"], state.z["share"]], [np.log(7), 0], atol=1e-12)
    state = kernel.init(jax.random.key(0), 0, {"rate": 1, "share": 2}, (COUNTS,), {"heads": 3})
    assert state.z == {"rate": 1, "share": 2}
    with pytest.raises(ValueError, match="init_params has the shapes"):
        kernel.init(jax.random.key(0), 0, {"rate": 1.0}, (COUNTS,), {"heads": 3})


TROUBLES = {
    "none": lambda x: -(x @ x) / 2,
    "flat": lambda x: -(x[0] ** 2) / 2,
    "unbounded": lambda x: x[0] - x[1] ** 2,
    "one-sided": lambda x: -jnp.logaddexp(0, x[0]) - x[1] ** 2,
    "bound": lambda x: -(x @ x) / 2 + jnp.where(x[0] > 0, 0, -jnp.inf),
    "jump": lambda x: -(x @ x) / 2 + jnp.where(x[0] > 0, 0, -2.0),
    "steep funnel": lambda x: -(x[0] ** 2) / 200 - x[0] / 2 - x[1] ** 2 * jnp.exp(-x[0]) / 2,
    "banana": lambda x: -(x[0] ** 2) / 200 - (x[1] - 0.03 * x[0] ** 2) ** 2 / 2,
}


def troubled(which):
    x = numpyro.sample("x", dist.ImproperUniform(dist.constraints.real_vector, (), (2,)))
    numpyro.factor("density", jax.lax.switch(which, list(TROUBLES.values()), x))


@pytest.fixture(scope="module")
def run_troubled():
    """The density is picked by a traced argument, so they all share one program."""
    kernel = PRKLMC(troubled)
    mcmc = chains(kernel, num_warmup=100, num_samples=100, jit_model_args=True, progress_bar=True)

    def run(name, start=(0.5, 0.5), seed=0, mcmc=mcmc):
        key, which = jax.random.key(seed), list(TROUBLES).index(name)
        mcmc.run(key, which, init_params={"x": jnp.array(start)}, extra_fields=("rounds",))
        return jax.device_get(mcmc.get_extra_fields() | mcmc.get_samples())

    return run


@pytest.fixture(scope="module")
def after_warmup():
    """The first draws of a normal about `mean`, from one state after a warm-up about 0."""

    def shifted(mean):
        """On a Gaussian, every start would lead to the same map, and so to the same draws."""
        numpyro.sample("x", dist.Logistic(mean, 0.04))

    mcmc = chains(
        PRKLMC(shifted), num_warmup=20, num_samples=20, jit_model_args=True, progress_bar=True
    )
    mcmc.warmup(jax.random.key(0), 0.0)
    warm = mcmc.post_warmup_state

    def run(key=warm.rng_key, mean=0.0, z=warm.z):
        mcmc.post_warmup_state = warm._replace(z=z)
        mcmc.run(key, mean)
        assert not mcmc.get_extra_fields()["diverging"][5:].any()
        return np.asarray(mcmc.get_samples()["x"])

    return run


def test_a_new_key_takes_effect_from_the_first_draw(after_warmup):
    assert not np.isin(after_warmup(jax.random.key(1)), after_warmup(jax.random.key(2))).any()


def test_new_data_get_a_new_warm_up_before_the_first_draw(after_warmup):
    assert np.abs(after_warmup(mean=50.0) - 50).max() < 0.45


def test_a_replaced_position_takes_effect_from_the_first_draw(after_warmup):
    assert not np.isin(after_warmup(z={"x": jnp.array(0.3)}), after_warmup()).any()


def test_unadjusted_draws_find_the_posterior_with_every_check_on(assert_posterior):
    with jax.debug_nans(True), jax.numpy_rank_promotion("raise"):
        mcmc = chains(PRKLMC(model, exact=False), 4, chain_method="vectorized", num_warmup=0)
        mcmc.run(jax.random.key(0), COUNTS, heads=3, extra_fields=("accept_prob",))
    assert (mcmc.get_extra_fields()["accept_prob"] == 1).all()
    assert_posterior(mcmc.get_samples(group_by_chain=True))


def test_a_gibbs_wrapper_refuses_the_kernel_at_once():
    with pytest.raises(ValueError, match="must be an HMC or NUTS"):
        numpyro.infer.HMCGibbs(PRKLMC(model), lambda **_: {}, ["rate"])


def test_a_healthy_density_is_not_marked(run_troubled):
    assert not run_troubled("none")["diverging"].any()


@pytest.mark.parametrize(("name", "above"), [("bound", 1.0), ("jump", 1 / (1 + np.exp(-2)))])
def test_a_bound_or_a_jump_is_followed_and_not_marked(run_troubled, name, above):
    runs = [run_troubled(name, seed=seed) for seed in range(10)]
    shares = [(fields["x"][:, 0] > 0).mean() for fields in runs]
    assert abs(np.mean(shares) - above) <= 4.5 * scipy.stats.sem(shares)
    assert not np.any([fields["diverging"] for fields in runs])


@pytest.mark.parametrize("name", ["flat", "unbounded", "one-sided"])
def test_trouble_shows_as_divergences(run_troubled, name):
    assert run_troubled(name)["diverging"].mean() > 0.2


def assert_unit_spread(*columns):
    """Draws in a bent frame are nearly independent: these have an effective size of 50 or more."""
    assert np.abs(np.std(columns, axis=1) - 1).max() < 4.5 / np.sqrt(2 * 50)


def test_a_steep_funnel_is_right_or_marked(run_troubled):
    fields = run_troubled("steep funnel")
    v, x = fields["x"].T
    if fields["diverging"].mean() <= 0.2:
        assert_unit_spread(v / 10, x * np.exp(-v / 2))


def test_a_banana_is_bent_straight(run_troubled):
    fields = run_troubled("banana")
    x, y = fields["x"].T
    assert_unit_spread(x / 10, y - 0.03 * x**2)
    assert not fields["diverging"].any()
    assert np.ptp(fields["rounds"]) < 200  # Unbent, a draw takes several rounds.


def test_a_kernel_that_runs_out_of_rounds_gives_up_for_good(run_troubled):
    fields = run_troubled("none", mcmc=chains(PRKLMC(troubled, max_rounds_per_draw=5)))
    assert fields["diverging"].all()
    assert (fields["rounds"] == 5).all()


def test_a_bad_start_marks_every_draw_and_wastes_no_rounds(run_troubled):
    fields = run_troubled("none", start=(np.nan, 0))
    assert fields["diverging"].all()
    assert fields["rounds"][-1] < 10


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: PRKLMC(), ValueError, "either a model or a potential_fn"),
        (lambda: PRKLMC(model, jnp.square), ValueError, "not both"),
        (lambda: PRKLMC("model"), TypeError, "must be a function"),
        (lambda: PRKLMC(model, num_midpoints=0), ValueError, "num_midpoints"),
        (lambda: PRKLMC(model, target_bias=-1), ValueError, "target_bias"),
        (lambda: start(PRKLMC(potential_fn=jnp.square)), ValueError, "Pass init_params"),
        (lambda: start(PRKLMC(lambda: None)), ValueError, "no continuous latent site"),
        (lambda: sample(model, args=COUNTS), TypeError, r"Write args=\(data,\)"),
        (lambda: sample(model, kwargs=[3]), TypeError, "kwargs must be a dict"),
        (lambda: sample(model, keep="rate"), TypeError, "keep must be a function"),
    ],
)
def test_bad_arguments_are_explained(call, error, message):
    with pytest.raises(error, match=message):
        call()


def start(kernel):
    return kernel.init(jax.random.key(0), 0)


def sample(model, **options):
    return prlmc_jax.numpyro.sample(jax.random.key(0), model, progress=False, **options)


def mixture():
    pick = numpyro.sample("pick", dist.Bernoulli(0.25), infer={"enumerate": "parallel"})
    numpyro.sample("x", dist.Normal(1.0 * pick))


def test_a_discrete_site_is_refused_by_name_without_funsor(monkeypatch):
    monkeypatch.setitem(sys.modules, "funsor", None)
    monkeypatch.delitem(sys.modules, "numpyro.contrib.funsor", raising=False)
    with pytest.raises(ImportError, match=r"\['pick'\] are discrete.*pip install funsor"):
        start(PRKLMC(mixture))


def test_a_discrete_site_is_summed_out_with_funsor(assert_mean):
    pytest.importorskip("funsor")
    mcmc = chains(PRKLMC(mixture), num_samples=4000)
    mcmc.run(jax.random.key(0))
    assert set(mcmc.get_samples()) == {"x"}
    assert_mean(mcmc.get_samples(group_by_chain=True)["x"], 0.25)


def test_a_discrete_site_with_no_end_is_refused_by_name():
    with pytest.raises(RuntimeError, match="site total does not have enumerate support"):
        sample(lambda: numpyro.sample("total", dist.Poisson(3.0)))


@pytest.fixture(scope="module")
def fitted():
    return sample(model, **DATA, num_chains=8, num_draws=250)


def test_sample_gives_a_result_on_the_constrained_scale(fitted, assert_posterior):
    assert fitted.draws["rate"].shape == (8, 250)
    assert fitted.warnings() == []
    assert_posterior(fitted.draws)


def test_a_saved_result_resumes_to_a_target_ess(fitted, tmp_path):
    fitted.save(tmp_path / "run.npz")
    loaded = prlmc_jax.load(tmp_path / "run.npz")
    longer = prlmc_jax.numpyro.resume(loaded, model, **DATA, target_ess=3000, progress=False)
    np.testing.assert_array_equal(longer.draws["wait"][:, :250], fitted.draws["wait"])
    assert min(fitted.diagnostics.ess.values()) < 3000 <= min(longer.diagnostics.ess.values())


def test_resume_refuses_another_model_or_keep(fitted, result):
    with pytest.raises(ValueError, match="Resume with the model"):
        prlmc_jax.numpyro.resume(fitted, lambda: numpyro.sample("rate", dist.Exponential()))
    with pytest.raises(ValueError, match="keep gives other shapes"):
        prlmc_jax.numpyro.resume(fitted, model, **DATA, keep=lambda sites: sites["wait"])
    with pytest.raises(ValueError, match=r"Use prlmc_jax\.resume"):
        prlmc_jax.numpyro.resume(result, model, **DATA)
