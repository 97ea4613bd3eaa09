"""Stan programs with closed forms, from the call to ArviZ."""

import arviz
import jax
import numpy as np
import pytest
import scipy.stats
import stanli

import prlmc_jax
from prlmc_jax import SamplingWarning, stan
from prlmc_jax.model import row_pool
from tests.expect import ERRORS, assert_law, assert_moments

NORMAL = """
data { int N; vector[N] y; }
parameters { real mu; }
transformed parameters { real twice = 2 * mu; }
model { mu ~ normal(0, 1); y ~ normal(mu, 1); }
generated quantities {
  real y_new = normal_rng(mu, 1);
  vector[N] log_lik;
  for (n in 1:N) log_lik[n] = normal_lpdf(y[n] | mu, 1);
}
"""
Y = np.linspace(-0.5, 2.5, 24)
DATA = {"N": len(Y), "y": Y}
MEAN, SD = Y.sum() / 25, 0.2


def run(model=NORMAL, data=DATA, **options):
    defaults = {"seed": 0, "draws": 100, "return_inferencedata": False}
    return stan.sample(model, data, **defaults | options)


def of_x(statements, declaration="real x;", rest=""):
    return f"parameters {{ {declaration} }} model {{ {statements} }} {rest}"


def assert_same(one, other):
    jax.tree.map(np.testing.assert_array_equal, one.draws, other.draws)


def test_a_file_gives_every_block_and_loo(tmp_path):
    (tmp_path / "parts.stan").write_text(NORMAL)
    (tmp_path / "model.stan").write_text("// é\r\n#include parts.stan\r\n", "utf-8-sig")
    data = stan.sample(tmp_path / "model.stan", DATA, seed=0, dims={"log_lik": ["case"]})
    posterior = data["posterior"]
    assert list(posterior.data_vars) == ["mu", "twice", "y_new"]
    assert (posterior["mu"].shape, posterior["mu"].dtype) == ((4, 1000), np.float64)
    assert_moments(posterior["mu"].values, MEAN, SD)
    assert_moments((posterior["y_new"] - posterior["mu"]).values, 0, 1)
    np.testing.assert_array_equal(posterior["twice"], 2 * posterior["mu"])
    assert data["log_likelihood"]["log_lik"].dims == ("chain", "draw", "case")
    exact = scipy.stats.norm.logpdf(Y, (Y.sum() - Y) / 24, np.sqrt(1 + 1 / 24))
    ratios = np.exp(exact - data["log_likelihood"]["log_lik"].values)
    error = ratios.sum(axis=2).std() / np.sqrt(float(arviz.ess(data)["mu"]))
    loo = arviz.loo(data)
    assert abs(getattr(loo, "elpd_loo", None) or loo.elpd) == pytest.approx(
        -exact.sum(), abs=ERRORS * error
    )


def test_constraints_and_shapes_are_stans():
    code = """
    data { matrix[2, 3] centre; }
    parameters { real<lower=0> rate; simplex[3] p; matrix[2, 3] m; array[2] vector[3] a; }
    model {
      rate ~ gamma(5, 2); p ~ dirichlet([2, 3, 5]');
      to_vector(m) ~ normal(to_vector(centre), 1);
      for (i in 1:2) a[i] ~ normal(-centre[i]', 1);
    }
    """
    centre = 10.0 * np.arange(6).reshape(2, 3)
    posterior = stan.sample(code, {"centre": centre}, seed=0)["posterior"]
    assert_law(posterior["rate"].values, scipy.stats.gamma(5, scale=0.5))
    assert_law(posterior["p"].values[..., 1], scipy.stats.beta(3, 7))
    assert_moments(posterior["m"].values, centre, 1)
    assert_moments(posterior["a"].values, -centre, 1)
    assert posterior["m"].dims[2:] == ("m_dim_0", "m_dim_1")
    assert list(posterior["m_dim_1"].values) == [0, 1, 2]


def test_a_rejected_point_is_outside_the_support():
    result = run(of_x('if (x < 0) reject("negative"); x ~ std_normal();'), None, draws=2000)
    assert_law(result.draws["x"], scipy.stats.halfnorm())


def test_it_resolves_what_32_bits_cannot():
    result = run(of_x("x ~ normal(1000, 1e-6);"), None, draws=1000)
    assert_moments(result.draws["x"], 1000, 1e-6)


def test_the_seed_alone_fixes_the_draws(monkeypatch):
    monkeypatch.setattr(row_pool, "_SECONDS_PER_THREAD", 1e-12)
    one = run(cores=1)
    assert_same(one, run(cores=3))
    assert_same(one, run(stanli.bridgestan_model(stan_code=NORMAL, data=DATA), None))
    with jax.enable_x64(True):
        assert_same(one, run())
    assert not np.isin(run(seed=1).draws["y_new"], one.draws["y_new"]).any()


def test_a_saved_run_goes_on_with_the_same_transformed_data(tmp_path):
    code = "transformed data { real centre = normal_rng(0, 100); }" + of_x(
        "x ~ normal(centre, 1);", rest="generated quantities { real c = centre; real unused = x; }"
    )
    first = run(code, None, var_names=["c", "x"])
    first.save(tmp_path / "run.npz")
    later = stan.resume(prlmc_jax.load(tmp_path / "run.npz"), code, iter_sampling=900)
    assert_same(later, stan.resume(first, code, draws=900))
    posterior = stan.to_inference_data(later)["posterior"]
    assert list(posterior.data_vars) == ["x", "c"]
    np.testing.assert_array_equal(posterior["x"][:, :100], first.draws["x"])
    assert_moments(posterior["x"].values, first.draws["c"][0, 0], 1)


def test_resume_refuses_another_model():
    result = run()
    with pytest.raises(ValueError, match="does not match the saved state"):
        stan.resume(result, NORMAL, DATA | {"y": Y + 1})
    with pytest.raises(ValueError, match="has 2 unconstrained parameters, but the run has 1"):
        stan.resume(result, of_x("x ~ std_normal();", "vector[2] x;"))


def test_keep_stores_a_function_of_the_variables():
    result = run(keep=lambda draw: {"gap": draw["twice"] - draw["mu"]})
    np.testing.assert_array_equal(result.draws["gap"], run().draws["mu"])


def test_messages_use_stans_names_from_1(capsys):
    code = of_x("x[1] ~ std_normal(); x[2, 2] ~ std_normal();", "array[2] vector[2] x;")
    with pytest.raises(ValueError, match=r"does not fall off along x\[2, 1\]"):
        run(code, None)
    run(of_x("x ~ std_normal();", "vector[2] x;"), None).summary()
    assert {"x[1]", "x[2]"} <= set(capsys.readouterr().out.split())


def test_generated_quantities_that_fail_are_nan_and_spare_the_parameters():
    code = of_x("x ~ std_normal();", rest="generated quantities { real y = normal_rng(0, x); }")
    with pytest.warns(SamplingWarning, match="are NaN.*normal_rng: Scale parameter is -"):
        draws = run(code, None, draws=1000).draws
    np.testing.assert_array_equal(np.isnan(draws["y"]), draws["x"] < 0)
    assert_moments(draws["x"], 0, 1)


def test_outputs_that_the_interpreter_drops_are_reported():
    code = of_x("x ~ std_normal();", rest="generated quantities { tuple(real, int) t = (x, 1); }")
    with pytest.warns(UserWarning, match="no transformed parameters or generated.*bridgestan"):
        run(code, None)


def test_a_model_without_threads_gets_one(monkeypatch):
    model = stanli.bridgestan_model(stan_code=NORMAL, data=DATA)
    monkeypatch.setattr(model, "model_info", lambda: "STAN_THREADS=false")
    with pytest.warns(UserWarning, match="built without threads"):
        run(model, None, cores=2)


FAR = of_x(
    'if (x < 50) reject("x is too low"); x ~ normal(60, 1); s ~ exponential(1);',
    "real x; real<lower=0> s;",
)


@pytest.mark.parametrize(
    ("inits", "chains"),
    [({"x": 55}, 4), ([{"x": 55, "s": 1}, {"x": [70], "lp__": 0}], 2), (100.0, 4)],
)
def test_inits_reach_a_support_that_random_starts_miss(inits, chains):
    draws = run(FAR, None, inits=inits, draws=2000).draws
    assert len(draws["x"]) == chains
    assert_moments(draws["x"], 60, 1)


def test_chains_may_all_start_at_zero():
    assert_moments(run(inits=0, draws=1000).draws["mu"], MEAN, SD)


def test_cmdstanpys_keywords_are_honoured():
    theirs = {"iter_sampling": 400, "thin": 2, "iter_warmup": 150, "adapt_delta": 0.99}
    usual = {"parallel_chains": 2, "show_progress": False, "save_warmup": False, "metric": None}
    result = run(draws=None, **theirs, **usual)
    assert result.draws["mu"].shape == (4, 200)
    assert result.diagnostics.warmup_rounds >= 150
    assert_same(result, run(draws=200, thinning=2, min_warmup=150, target_accept=0.99))


def test_a_run_with_no_draws_can_be_resumed_from_its_error():
    with pytest.warns(SamplingWarning), pytest.raises(ValueError, match="no draws") as caught:
        run(max_rounds=3, return_inferencedata=True)
    assert_moments(stan.resume(caught.value.result, NORMAL, DATA).draws["mu"], MEAN, SD)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"model": "parameters { real x } model {}"}, ValueError, "Syntax error.*line 1"),
        ({"model": "absent.stan"}, FileNotFoundError, "absent.stan"),
        ({"model": 3}, TypeError, "model must be a path"),
        ({"model": "generated quantities { real x = 1; }"}, ValueError, "no parameters"),
        ({"model": of_x("", "complex x;")}, ValueError, r"cannot run.*bridgestan\.StanModel"),
        ({"model": FAR}, ValueError, "No start was found.*Stan says: x is too low"),
        ({"model": of_x("target += log(0);")}, ValueError, "The log density is -inf"),
        ({"model": FAR, "inits": {"s": -1}}, ValueError, "constraints. Stan says.*-1"),
        ({"model": FAR, "inits": {"x": 60, "s": 0}}, ValueError, "start of s is on a bound"),
        ({"inits": {"nu": 1}}, ValueError, r"'nu', but the parameters are \['mu'\]"),
        ({"inits": {"mu": [1, 2]}}, ValueError, r"of shape \(\)"),
        ({"inits": [{}], "chains": 2}, ValueError, "1 items for 2 chains"),
        ({"inits": -1}, ValueError, "inits must be finite and above zero"),
        ({"var_names": ["nu"]}, ValueError, r"var_names has \['nu'\]"),
        ({"dims": {"nu": ["a"]}, "return_inferencedata": True}, ValueError, "dims has the key"),
        ({"seed": "one"}, TypeError, "^seed must be"),
        ({"cores": 0}, ValueError, "cores must be a whole number"),
        ({"adapt_delta": 1.5}, ValueError, "adapt_delta must be between"),
        ({"iter_sampling": 5}, TypeError, "draws or iter_sampling, not both"),
        ({"max_treedepth": 12}, TypeError, "Leave out max_treedepth: there is no tree"),
        ({"tune": 5}, TypeError, "stan.sample has no argument 'tune'"),
    ],
)
def test_bad_input_is_explained(options, error, message):
    with pytest.raises(error, match=message):
        run(**options)
