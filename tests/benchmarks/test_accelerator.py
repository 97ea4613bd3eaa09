"""The accelerator benchmark runs on a processor, and its checks of the draws can fail."""

import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.accelerator import __main__, draws, models, race


@pytest.mark.long
def test_it_prints_the_time_of_a_round(capsys):
    __main__.main(["--quick", "--parts", "rounds"])
    assert "| 64 | " in capsys.readouterr().out


@pytest.mark.parametrize(("sd", "is_right"), [(1.0, True), (1.1, False), (np.nan, False)])
def test_draws_of_the_wrong_spread_fail_the_check(sd, is_right):
    values = sd * np.random.default_rng(0).normal(size=(16, 1000, 3))
    assert (draws._largest_error(draws._moments(values)) < draws.MOST_ERRORS) == is_right


@pytest.mark.long
def test_nuts_that_runs_out_of_time_is_marked():
    data = tuple(map(jnp.asarray, models.regressions_data(2)))
    assert race.nuts(models.regression, data, 2, True, seconds=0).mark == ">"
