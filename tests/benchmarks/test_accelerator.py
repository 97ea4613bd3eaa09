"""The accelerator benchmark runs on a processor, and its checks of the draws can fail."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.special import softmax

from benchmarks.accelerator import __main__, draws, models, race


@pytest.mark.long
def test_it_prints_the_time_of_a_round(capsys):
    __main__.main(["--quick", "--parts", "rounds"])
    assert "| width 64 | " in capsys.readouterr().out


@pytest.mark.parametrize(("sd", "is_right"), [(1.0, True), (1.1, False), (np.nan, False)])
def test_draws_of_the_wrong_spread_fail_the_check(sd, is_right):
    values = sd * np.random.default_rng(0).normal(size=(16, 1000, 3))
    assert (draws._largest_error(draws._moments(values)) < draws.MOST_ERRORS) == is_right


def test_the_moments_of_a_field_are_those_of_a_grid_over_its_density():
    data = np.array([0]), np.array([1]), np.array([-1.0, 2.5])
    axes = np.linspace(-4.5, 4, 69), np.linspace(-5, 6, 45), np.linspace(-6, 6, 81)
    log_scale, middle, z = np.reshape(np.meshgrid(*axes), (3, -1))
    unit = np.minimum(np.exp(log_scale), 1.5)  # The grid of differences narrows with the funnel.
    points = np.column_stack([log_scale, middle - unit * z / 2, middle + unit * z / 2])
    weights = softmax(jax.vmap(lambda p: draws.smooth(p, *data))(points) + np.log(unit))
    expected = weights @ points, np.sqrt(weights @ (points - weights @ points) ** 2)
    np.testing.assert_allclose(draws.smooth_moments(*data), expected, atol=0.005)


def test_a_row_that_raises_leaves_the_chosen_rows_after_it(monkeypatch, capsys):
    rows = {"a first": lambda _: [1 / 0], "unwanted": lambda _: ["?"], "a second": lambda _: ["!"]}
    monkeypatch.setattr(draws, "rows", lambda _: rows)
    with pytest.raises(SystemExit, match="1 rows failed"):
        __main__.main(["--parts", "draws", "--rows", "a "])
    assert "ZeroDivisionError |\n| a second | ! |\n" in capsys.readouterr().out


@pytest.mark.long
def test_nuts_ends_though_its_draws_have_no_ess():
    def model(y):
        numpyro.deterministic("constant", y)
        numpyro.sample("x", dist.Normal())

    assert race.nuts(model, (jnp.ones(1),), 2, False, seconds=1).mark == ">"


@pytest.mark.long
def test_nuts_that_runs_out_of_time_is_marked():
    data = tuple(map(jnp.asarray, models.regressions_data(2)))
    assert race.nuts(models.regression, data, 2, True, seconds=0).mark == ">"
