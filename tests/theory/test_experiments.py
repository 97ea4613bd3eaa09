"""The experiments' instruments agree with the library's kernels, and the paper's claims hold."""

import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.theory import costs, errors
from benchmarks.theory.__main__ import EXPERIMENTS, main
from benchmarks.theory.gaussian import Coupling
from benchmarks.theory.paths import Paths
from benchmarks.theory.schemes import PARALLEL, Scheme

pytestmark = pytest.mark.slow

CURVATURES = np.array([1.0, 3.0])
SIZE = 20_000


def coarse(name):
    """A step so long that the grid and the number of rounds both shape the law."""
    return Scheme(name, 0.7, 2, 3, 13.0)


def assert_same_mean(samples, expected):
    gap = samples.mean(axis=0) - expected
    np.testing.assert_array_less(abs(gap), 4 * samples.std(axis=0) / np.sqrt(len(samples)))


@pytest.mark.parametrize("name", PARALLEL)
def test_both_instruments_have_the_law_of_the_library_kernel(name):
    """Two coordinates are Gaussian, for the moments. The third is not, and starts off its mode."""
    scheme, start = coarse(name), np.array([0.0, 0.0, 2.0])
    curvatures, bend = np.r_[CURVATURES, 1.0], np.array([0.0, 0.0, 2.0])
    kernel = scheme.kernel(lambda x: -jnp.sum(curvatures * x**2 / 2 + bend * jnp.log(jnp.cosh(x))))

    def two_steps(keys):
        state = kernel.init(start, keys[0])
        return jax.lax.scan(lambda old, key: kernel.step(key, old), state, keys[1:])[0].position

    library = np.asarray(
        jax.jit(jax.vmap(two_steps))(jax.random.split(jax.random.key(0), (SIZE, 3)))
    )
    assert_same_mean(library[:, :2] ** 2, Coupling(scheme, CURVATURES).variances(2))

    def gradient(x):
        return curvatures[:, None] * x + bend[:, None] * np.tanh(x)

    paths = Paths(np.random.default_rng(0), scheme, gradient, (SIZE, 3), scheme.slot / 32, 128)
    *_, (_, simulated) = paths.run(scheme, np.tile(start, (SIZE, 1)))
    assert_same_mean(library - simulated, 0)
    assert_same_mean(library**2 - simulated**2, 0)


@pytest.mark.parametrize("name", PARALLEL)
def test_the_computed_coupling_distance_matches_a_simulated_one(name):
    scheme, rng, shape = coarse(name), np.random.default_rng(0), (3000, 2)
    paths = Paths(rng, scheme, lambda x: CURVATURES[:, None] * x, shape, scheme.slot / 32, 192)
    reference = paths.reference(scheme, rng.standard_normal(shape) / np.sqrt(CURVATURES))
    *_, (cell, position) = paths.run(scheme, np.zeros(shape))
    squares = np.mean((position - reference[cell]) ** 2, axis=1)
    assert_same_mean(squares, Coupling(scheme, CURVATURES).error(3).upper ** 2)


def test_the_moments_of_lmc_match_their_closed_form():
    h = 0.1
    variance = 1 / (1 - h / 2)
    covariance = 2 * (1 - np.exp(-h)) / (1 - (1 - h) * np.exp(-h))
    expected = np.sqrt(variance) - 1, np.sqrt(variance + 1 - 2 * covariance)
    coupling = Coupling(Scheme("lmc", h, 1, 1, 5.0), np.ones(1))
    assert coupling.floor() == pytest.approx(expected)
    steps = coupling.steps_to(0.1)
    assert coupling.error(steps).upper <= 0.1 < coupling.error(steps - 1).upper
    assert coupling.steps_to(0.01) == np.inf


def test_the_logistic_gradient_is_that_of_its_log_density():
    model = costs.BreastCancer()
    point = np.linspace(-0.2, 0.2, model.constants.dim)
    expected = -jax.jit(jax.grad(model.logdensity))(point)
    # It sums 569 float32 terms of order 1.
    np.testing.assert_allclose(model.gradient(point[:, None])[:, 0], expected, atol=1e-3)


def test_the_bounds_hold_wherever_they_apply():
    rows = errors.against_bounds([1, 100], [0.1, 0.02], [2, 16], [2, 4])
    assert {row["name"] for row in rows} == {"prlmc", "prklmc"}
    assert all(row["lower"] <= row["upper"] <= row["bound"] for row in rows)


def test_the_error_falls_with_r_at_least_as_fast_as_the_paper_says():
    rows = errors.against_midpoints([2, 8, 32], budget=1024)
    for name, promised in errors.PAPER_SLOPES.items():
        assert errors.slope(rows, name, "num_midpoints", "upper") <= promised
    finest = {row["name"]: row for row in rows}
    assert finest["prklmc"]["upper"] < finest["pklmc"]["lower"]
    assert finest["prlmc"]["lower"] < finest["plmc"]["lower"] / 10


@pytest.mark.parametrize("name", ["prlmc", "prklmc"])
def test_the_error_falls_geometrically_with_q_to_a_floor_that_r_sets(name):
    narrow, wide = (
        [row["upper"] for row in errors.against_rounds([name], [width], [1, 2, 3, 10, 11])]
        for width in (4, 256)
    )
    # Picard iteration contracts by at least M·h = 0.5 a round.
    assert all(after < 0.5 * before for before, after in itertools.pairwise(wide[:3]))
    assert wide[-1] == pytest.approx(wide[-2], rel=1e-3)
    assert wide[-1] < narrow[-1] * (256 / 4) ** errors.PAPER_SLOPES[name]


@pytest.mark.long
def test_the_quick_mode_writes_every_result_and_figure(tmp_path, capsys):
    main(["--quick", "--output", str(tmp_path)])
    for name in EXPERIMENTS:
        assert json.loads((tmp_path / f"{name}.json").read_text())
        assert (tmp_path / f"theory-{name}.png").read_bytes().startswith(b"\x89PNG")
    assert "corrected n" in capsys.readouterr().out
