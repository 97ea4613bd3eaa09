"""The progress bar, and Ctrl-C."""

import gc
import os
import re
import signal
import sys

import numpy as np
import pytest
from scipy import stats

import prlmc_jax
from prlmc_jax import SamplingWarning, sampling
from prlmc_jax.driver import progress
from tests.expect import assert_law
from tests.models import DATA, KEY, before_each_round, logdensity, sample


def test_the_bar_shows_the_run_and_changes_no_draw(capsys):
    silent = sample(num_draws=200, progress=False)
    assert capsys.readouterr() == ("", "")
    shown = sample(num_draws=200, progress=True)
    bar = capsys.readouterr().err
    ess = min(leaf.min() for leaf in shown.diagnostics.ess.values())
    counts = f"rounds={shown.rounds}, ESS=~{ess:.0f}, divergences={shown.diagnostics.divergences}"
    assert re.search(f"sampling.*200/200.*{counts}", bar)
    np.testing.assert_array_equal(shown.draws["mean"], silent.draws["mean"])


def test_the_bar_names_the_warm_up(capsys):
    with pytest.warns(SamplingWarning, match="still in warm-up"):
        sample(max_rounds=8, progress=True)
    assert "warm-up" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("quiet_seconds", "is_terminal", "is_shown"),
    [(0, True, True), (1e6, True, False), (0, False, False)],
)
def test_by_default_only_a_long_run_on_a_terminal_shows_a_bar(
    quiet_seconds, is_terminal, is_shown, capsys, monkeypatch
):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", quiet_seconds)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    sample(num_draws=200)
    assert ("sampling" in capsys.readouterr().err) == is_shown


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_ctrl_c_that_python_swallows_in_a_finaliser_still_stops_the_call():
    class Litter:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    def density(x):
        Litter()
        gc.collect()
        return -(x**2)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            prlmc_jax.sample(KEY, density, 0.0)
    finally:
        signal.signal(signal.SIGINT, handler)


@pytest.mark.parametrize("calls", [3, 100], ids=["in the search", "while sampling"])
def test_ctrl_c_returns_the_draws_so_far_ready_to_resume(calls):
    def interrupt(_, number):
        if number == calls:
            os.kill(os.getpid(), signal.SIGINT)

    whole = sample(num_draws=1000)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with (
            before_each_round(interrupt),
            pytest.warns(SamplingWarning, match="interrupted.*resume"),
        ):
            partial = sample(num_draws=1000)
    finally:
        signal.signal(signal.SIGINT, handler)

    count = partial.draws["mean"].shape[1]
    assert (count > 0) == (calls > 3)
    assert np.isin(partial.draws["log_rate"], whole.draws["log_rate"]).all()
    longer = prlmc_jax.resume(partial, logdensity, args=(DATA,), target_ess=2000)
    assert_law(longer.draws["log_rate"], stats.loggamma(3))


@pytest.mark.parametrize("step", ["from_record", "reported"])
def test_no_ctrl_c_loses_the_draws_while_the_result_is_put_together(step, monkeypatch):
    original = getattr(sampling, step)

    def interrupted(argument):
        for _ in range(3):
            signal.raise_signal(signal.SIGINT)
        return original(argument)

    monkeypatch.setattr(sampling, step, interrupted)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert sample(num_draws=100).draws["log_rate"].shape == (16, 100)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    except KeyboardInterrupt:
        pytest.fail("The draws were lost.")
    finally:
        signal.signal(signal.SIGINT, handler)
