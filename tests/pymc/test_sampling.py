"""One conjugate model: the means are normal, the rate is gamma and the shares are Dirichlet."""

import inspect
import logging
import os
import warnings

import arviz
import bambi
import jax
import numpy as np
import pymc as pm
import pytest
import scipy.stats

import prlmc_jax
import prlmc_jax.pymc
from prlmc_jax.results.result import record_of
from tests.expect import assert_law, assert_moments, compilations

REGIONS = ["north", "<b>south</b>"]
Y = np.array([2.0, -4.0])


@pytest.fixture(scope="module")
def shared_model():
    with pm.Model(coords={"region": REGIONS, "party": list("abc")}) as model:
        y, prior, count = pm.Data("data", Y, dims="region"), pm.Data("prior", 0.0), pm.Data("n", 6)
        mean = pm.Normal("mean", prior, 1, dims="region")
        pm.Normal("y", mean, 1, observed=y, dims="region")
        rate = pm.Gamma("rate", 2, 1)
        pm.Deterministic("wait", 1 / rate)
        pm.Poisson("count", rate, observed=count)
        shares = pm.Dirichlet("shares", np.full(3, 2.0), dims="party")
        pm.Multinomial("votes", 10, shares, observed=[5, 3, 2], dims="party")
    return model


@pytest.fixture
def model(shared_model):
    with shared_model:
        yield shared_model
        pm.set_data({"data": Y, "prior": 0.0, "n": 6})


def sample(draws=400, **options):
    return prlmc_jax.pymc.sample(draws, **{"random_seed": 0, "progressbar": False, **options})


@pytest.fixture(scope="module")
def fitted(shared_model):
    return sample(model=shared_model, return_inferencedata=False)


@pytest.fixture
def idata(fitted, model):
    return prlmc_jax.pymc.to_inference_data(fitted)


def test_the_draws_follow_the_posterior(idata):
    assert_moments(idata.posterior["mean"], Y / 2, np.sqrt(0.5))
    assert_law(idata.posterior["rate"], scipy.stats.gamma(8, scale=1 / 2))
    assert_law(idata.posterior["shares"].sel(party="a"), scipy.stats.beta(7, 9))
    np.testing.assert_allclose(idata.posterior["wait"], 1 / idata.posterior["rate"])


def outline(data):
    groups = data.children if hasattr(data, "children") else data.groups()
    return {
        group: (
            {name: (v.dims, v.shape, v.dtype) for name, v in data[group].data_vars.items()},
            {name: labels.values.tolist() for name, labels in data[group].coords.items()},
        )
        for group in groups
    }


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_it_returns_what_pm_sample_returns(model):
    shared = {"random_seed": 0, "progressbar": False}
    shared["idata_kwargs"] = {"log_likelihood": True, "log_prior": True}
    ours = prlmc_jax.pymc.sample(20, **shared)
    step = pm.Metropolis()  # The quickest to build.
    shared |= {"chains": 4, "cores": 1, "compute_convergence_checks": False}
    theirs = pm.sample(20, tune=0, step=step, **shared)
    assert type(ours) is type(theirs)
    found, expected = outline(ours), outline(theirs)
    assert {"lp", "diverging"} <= set(found.pop("sample_stats")[0])
    del expected["sample_stats"]
    assert found == expected
    for group in "observed_data", "constant_data":
        assert ours[group].equals(theirs[group])
    assert ours.posterior.attrs["sampling_time"] > 0


def test_the_attributes_hold_the_cost(fitted, idata):
    for group in idata.posterior, idata.sample_stats:
        assert group.attrs["rounds"] == fitted.rounds > 0
        assert group.attrs["gradients"] == fitted.gradients > fitted.rounds


def test_the_rest_of_a_script_works(idata, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    pm.compute_log_likelihood(idata, progressbar=False)
    exact = scipy.stats.norm.logpdf(Y, idata.posterior["mean"])
    np.testing.assert_allclose(idata.log_likelihood["y"], exact, atol=1e-6)
    predicted = pm.sample_posterior_predictive(idata, random_seed=0, progressbar=False)
    assert_moments(predicted.posterior_predictive["y"], Y / 2, np.sqrt(1.5))
    assert "mean[north]" in arviz.summary(idata).index
    assert arviz.plot_trace(idata, var_names=["rate"]) is not None


def test_changed_data_give_the_new_posterior_with_no_compiling(fitted, model, caplog):
    pm.set_data({"data": [7.0, 7.0], "prior": 1.0, "n": 20})  # PyTensor would simplify these.
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        posterior = sample().posterior
    assert not compilations(caplog)
    assert_moments(posterior["mean"], 4, np.sqrt(0.5))
    assert_law(posterior["rate"], scipy.stats.gamma(22, scale=1 / 2))
    np.testing.assert_array_equal(fitted.to_arviz().observed_data["y"], Y)
    with pytest.raises(ValueError, match="does not match the saved state"):
        prlmc_jax.pymc.resume(fitted, 10)


def test_a_saved_result_resumes_and_converts(fitted, model, tmp_path):
    fitted.save(tmp_path / "run.npz")
    longer = prlmc_jax.pymc.resume(prlmc_jax.load(tmp_path / "run.npz"), 50, progressbar=False)
    mean = prlmc_jax.pymc.to_inference_data(longer).posterior["mean"]
    assert mean.shape == (4, 450, 2)
    np.testing.assert_array_equal(mean.sel(region="north")[:, :400], fitted.draws["mean"][..., 0])


def test_resume_refuses_another_model(fitted, result):
    with pm.Model():
        pm.Normal("other")
        with pytest.raises(ValueError, match=r"'other'.*Resume with the model"):
            prlmc_jax.pymc.resume(fitted)
        with pytest.raises(ValueError, match=r"Use prlmc_jax\.resume"):
            prlmc_jax.pymc.resume(result)


def test_a_seed_fixes_the_draws_and_var_names_pick_them(fitted, model):
    some = sample(var_names=["wait"], return_inferencedata=False)
    assert list(some.draws) == ["wait"]
    np.testing.assert_allclose(some.draws["wait"], fitted.draws["wait"])
    assert list(prlmc_jax.pymc.resume(some, 5).draws) == ["wait"]
    other = sample(var_names=["wait"], random_seed=np.random.default_rng(1))
    assert not np.isin(other.posterior["wait"], some.draws["wait"]).any()


def test_tables_and_warnings_use_the_models_names(fitted, capsys):
    assert record_of(fitted).form.position_names() == [
        *("mean[north]", "mean[<b>south</b>]", "rate", "shares_simplex__[0]", "shares_simplex__[1]")
    ]
    fitted.summary()
    assert "shares[c]" in capsys.readouterr().out
    assert fitted.to_arviz().posterior["shares"].sel(party="c").dims == ("chain", "draw")


@pytest.mark.slow
def test_an_improper_variable_is_named_with_its_coordinate():
    with pm.Model(coords={"region": REGIONS}):
        pm.Normal("y", pm.Flat("level", dims="region")[1], observed=0.0)
        with pytest.raises(ValueError, match=r"improper.*level\[north\]"):
            sample()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"tune": -1}, ValueError, "tune must be a whole number"),
        ({"target_accept": 0.9, "nuts": {"target_accept": 0.8}}, TypeError, "given twice"),
        ({"nuts": {"max_treedepth": 12}}, TypeError, "Leave out max_treedepth"),
        ({"nuts_sampler_kwargs": 3}, TypeError, "must be a dict"),
        ({"max_treedepth": 12}, TypeError, "max_rounds= limits"),
        ({"discard_tuned_samples": False}, TypeError, "warm-up are not stored"),
        ({"drawz": 5}, TypeError, "no argument 'drawz'.*target_ess"),
        ({"omit_offsets": False}, TypeError, "for a Bambi model"),
        ({"num_draws": 5}, TypeError, "draws or num_draws, not both"),
        ({"chains": 0}, ValueError, "chains must be a whole number"),
        ({"random_seed": "a"}, TypeError, "random_seed must be"),
        ({"var_names": "rate"}, TypeError, "a list of names"),
        ({"var_names": ["y"]}, ValueError, r"\['y'\], but the model can report only"),
        ({"initvals": {"wait": 1}}, ValueError, r"\['wait'\], but the model's free"),
        ({"initvals": [{}], "chains": 2}, ValueError, "each of the 2 chains"),
        ({"idata_kwargs": {"loglik": True}}, TypeError, "takes only"),
        ({"idata_kwargs": {"log_prior": True}, "var_names": ["mean"]}, ValueError, "needs .'rate'"),
        ({"idata_kwargs": {"coords": {"region": [1]}}}, ValueError, "region"),
        ({"model": "y ~ x"}, TypeError, "a PyMC or Bambi model"),
        ({"keep": "rate"}, TypeError, "keep must be a function"),
    ],
)
@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")
def test_bad_arguments_are_explained_before_the_run(model, options, error, message, monkeypatch):
    monkeypatch.delattr(prlmc_jax.driver.running, "finished")
    with pytest.raises(error, match=message):
        sample(**options)


def test_every_argument_of_pymc_and_bambi_is_taken_or_has_its_replacement_named(model, monkeypatch):
    monkeypatch.delattr(prlmc_jax.pymc.graph, "logdensity")  # The refusal must come before this.
    nuts = pm.NUTS.__init__, pm.HamiltonianMC.__init__, pm.NUTS.__base__.__init__
    theirs = {
        name
        for function in (pm.sample, bambi.Model.fit, *nuts)
        for name in inspect.signature(function).parameters
    }
    # pm.sample itself gives a step method the rest.
    theirs -= {"self", "kwargs", "vars", "blocked", "dtype", "step_rand", "rng", "initial_point"}
    theirs -= {"pytensor_kwargs", *inspect.signature(prlmc_jax.pymc.sample).parameters}
    theirs -= {"target_accept", "nuts_sampler_kwargs"}
    assert len(theirs) > 25
    for name in theirs:
        with pytest.raises(TypeError, match=f"Leave out {name}: "):
            sample(**{name: 3})


@pytest.mark.parametrize("group", [None, "nuts", "nuts_sampler_kwargs"])
def test_tune_and_target_accept_are_honoured(fitted, model, group):
    given = {group: {"target_accept": 0.99}} if group else {"target_accept": 0.99}
    found = sample(tune=300, cores=2, return_inferencedata=False, **given).diagnostics
    assert found.warmup_rounds >= 300 > fitted.diagnostics.warmup_rounds
    assert found.acceptance_rate > 0.98 > fitted.diagnostics.acceptance_rate


def test_arguments_that_ask_for_what_happens_anyway_are_taken(fitted, model):
    usual = {"cores": None, "init": "auto", "discard_tuned_samples": True, "compile_kwargs": {}}
    np.testing.assert_array_equal(sample(**usual).posterior["rate"], fitted.draws["rate"])


@pytest.mark.parametrize("options", [{"compute_convergence_checks": False}, {"quiet": True}])
def test_warnings_can_be_turned_off_as_in_pymc(model, options, capsys):
    with pytest.warns(prlmc_jax.SamplingWarning):
        sample(10_000, max_rounds=100)
    with warnings.catch_warnings(action="error", category=prlmc_jax.SamplingWarning):
        sample(10_000, max_rounds=100, progressbar=True, **options)
    assert bool(capsys.readouterr().err) != ("quiet" in options)


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")
def test_a_start_that_is_not_finite_is_explained_before_the_search(model, monkeypatch):
    monkeypatch.delattr("prlmc_jax.warmup.update.next_state")
    with pytest.raises(ValueError, match=r"\['rate', 'count'\] is not finite"):
        sample(initvals={"rate": -1.0})


def test_the_draws_are_of_both_modes_wherever_the_chains_were_placed():
    with pm.Model():
        pm.NormalMixture("x", [0.5, 0.5], [-4.0, 4.0], 0.5)
        data = prlmc_jax.pymc.sample(200, initvals=[{"x": -4}] * 15 + [{"x": 4}], random_seed=0)
    assert_moments(data.posterior["x"].values, 0, np.sqrt(16.25), kurtosis=280.1875 / 16.25**2)


def test_a_missing_model_is_explained():
    with pytest.raises(TypeError, match="pass model="):
        sample()


def test_a_run_with_no_draws_gives_the_reason_and_can_be_resumed(model):
    with pytest.raises(ValueError, match=r"no draws to return.*max_rounds.*pymc.resume") as caught:
        sample(max_rounds=5, quiet=True)
    data = prlmc_jax.pymc.to_inference_data(prlmc_jax.pymc.resume(caught.value.result, 400))
    assert_moments(data.posterior["mean"], Y / 2, np.sqrt(0.5))


def test_the_number_of_devices_is_left_alone(fitted):
    assert "device_count" not in os.environ.get("XLA_FLAGS", "")
