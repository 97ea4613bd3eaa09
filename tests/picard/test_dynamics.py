"""The exact flows, against matrix exponentials and quadrature in 40 digits."""

import jax
import mpmath
import numpy as np
import pytest
from mpmath.calculus.quadrature import GaussLegendre

from prlmc_jax.picard import dynamics

DIGITS = 40


def reference(matrix, force, diffusion, t):
    """The flow of dz = matrix·z dt - force·g dt + √diffusion dW, with noise on the last row."""
    with mpmath.workdps(DIGITS):
        a, b, t = mpmath.matrix(matrix), mpmath.matrix(force), mpmath.mpf(float(t))
        hold, covariance = mpmath.zeros(a.rows, 1), mpmath.zeros(a.rows)
        for node, weight in GaussLegendre(mpmath.mp).calc_nodes(4, mpmath.mp.prec):  # 24 nodes
            flow = mpmath.expm(a * t * (1 + node) / 2)
            hold += weight * t / 2 * flow * b
            covariance += weight * t / 2 * diffusion * flow[:, a.rows - 1] * flow[:, a.rows - 1].T
        flow = mpmath.expm(a * t)
        parts = flow - mpmath.eye(a.rows), flow * b, hold, covariance, [mpmath.det(covariance)]
        return [np.array(list(part), dtype=float) for part in parts]


def kinetic(gamma, scaled_times):
    equation = [[0, 1], [0, -gamma]], [0, gamma], 2 * gamma**2
    return dynamics.kinetic(gamma), equation, np.array(scaled_times) / gamma


def oscillator(friction):
    equation = [[0, 1], [-1, -friction]], [0, 1], 2 * friction
    return dynamics.oscillator(friction), equation, [1e-8, 1e-4, 0.03, 0.5, 1.0]


CASES = {
    "overdamped": (dynamics.overdamped, ([[0]], [1], 2), [1e-12, 0.1, 30]),
    "kinetic": kinetic(2.0, [1e-8, 1e-5, 1e-2, 0.5, 1.99, 2.01, 10]),
    "kinetic, high friction": kinetic(4096.0, [1e-8, 1e-3, 1]),
    "oscillator": oscillator(0.6),
    "oscillator, low friction": oscillator(0.25),
}


@pytest.mark.parametrize("case", CASES)
def test_every_entry_keeps_its_digits_down_to_tiny_times(case):
    flow, equation, times = CASES[case]
    times = np.float32(times)
    expected = [reference(*equation, t) for t in times]
    for dtype in (np.float32, np.float64):
        found = jax.jit(flow)(times.astype(dtype))
        assert {part.dtype for part in found} == {np.dtype(dtype)}
        drift, impulse, hold, root = (np.asarray(part, np.float64) for part in found)
        # The determinant shows the noise that the position does not share with the velocity.
        assert not np.tril(root, -1).any()
        determinant = np.diagonal(root, axis1=1, axis2=2).prod(axis=1) ** 2
        parts = drift, impulse, hold, root @ root.mT, determinant
        for part, truth in zip(parts, zip(*expected, strict=True), strict=True):
            tolerance = 32 * np.finfo(dtype).eps
            np.testing.assert_allclose(part.reshape(len(times), -1), truth, rtol=tolerance)


@pytest.mark.parametrize("case", ["overdamped", "kinetic"])
def test_no_time_changes_nothing_and_has_finite_derivatives(case):
    flow, zero = CASES[case][0], np.float32(0)
    found, slopes = jax.jit(lambda t: (flow(t), jax.jacrev(flow)(t)))(zero)
    assert not any(np.any(part) for part in (found.drift, found.hold, found.noise))
    assert all(np.isfinite(part).all() for part in slopes)
