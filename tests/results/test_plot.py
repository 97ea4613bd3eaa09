import io

import jax
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot as plt

from prlmc_jax.results.result import record_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def _no_windows():
    matplotlib.use("agg")
    yield
    plt.close("all")


def noise(*shape):
    return np.random.default_rng(0).normal(size=(16, 100, *shape))


def traces(figure):
    return {axes.get_title("left"): axes for axes in figure.axes[2::2]}


def rendered(figure):
    figure.savefig(io.BytesIO(), dpi=30)
    return figure


def test_every_quantity_has_its_trace_and_marginal(result):
    figure = result.plot()
    assert list(traces(figure)) == ["beta[0]", "beta[1]", "beta[2]", "group.scale"]
    lines = [line.get_ydata() for line in traces(figure)["beta[1]"].lines]
    np.testing.assert_array_equal(lines, result.draws["beta"][..., 1])
    counts, _ = np.histogram(result.draws["group"]["scale"], 30)
    np.testing.assert_allclose(16 * figure.axes[-1].patches[0].get_data().values, counts, atol=1)


def test_the_warm_up_shows_each_window(result):
    windows = record_of(result).state.windows
    step, heat = result.plot(max_rows=1).axes[:2]
    assert len(windows) > 1
    np.testing.assert_array_equal(step.lines[0].get_xydata(), windows[:, :2])
    np.testing.assert_allclose(heat.lines[0].get_ydata(), 100 * windows[:, 2])


def test_the_slowest_quantity_is_shown_first_of_all(result_with):
    position = noise(5)
    position[..., 3] = position[..., 3].cumsum(axis=1)
    assert list(traces(result_with(position=position).plot(max_rows=1))) == ["x[3]"]


def test_divergences_are_marked_where_they_happened(result_with):
    diverging = np.zeros((16, 100), bool)
    diverging[9, 41] = True
    figure = result_with(position=noise(), diverging=diverging).plot()
    np.testing.assert_array_equal(
        traces(figure)["x"].lines[-1].get_xydata(), [[41, noise()[9, 41]]]
    )


def test_names_are_not_read_as_mathematics(result_with):
    name = r"$\nonsense{ in US$"
    assert list(traces(rendered(result_with(position={name: noise()}).plot()))) == [name]


def test_constant_and_missing_draws_can_be_drawn(result_with):
    position = {"constant": np.full((16, 100), 1e20), "missing": np.full((16, 100), np.nan)}
    assert list(traces(rendered(result_with(position=position).plot()))) == list(position)


def test_a_run_with_no_draws_shows_its_warm_up(result, result_with):
    empty = jax.tree.map(lambda part: np.asarray(part)[:, :0], record_of(result).draws)
    assert len(rendered(result_with(**empty._asdict()).plot()).axes) == 2
