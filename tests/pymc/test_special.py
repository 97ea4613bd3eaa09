"""Special functions and their derivatives in every argument, against mpmath."""

import itertools

import jax
import mpmath
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.special

from prlmc_jax.pymc import graph, incomplete_beta
from tests.pymc.reference import ours


def betainc(a, b, x):
    return mpmath.betainc(a, b, 0, x, regularized=True)


def inverse(function, guess):
    """The inverse in the last argument. SciPy's only starts the search."""
    return lambda *args: mpmath.findroot(
        lambda x: function(*args[:-1], x) - args[-1], float(guess(*map(float, args)))
    )


def lower(a, x):
    return mpmath.gammainc(a, 0, x, regularized=True)


def upper(a, x):
    return mpmath.gammainc(a, x, regularized=True)


def owens_t(h, a):
    area = mpmath.quad(lambda x: mpmath.exp(-(h**2) * (1 + x**2) / 2) / (1 + x**2), [0, a])
    return area / (2 * mpmath.pi)


FUNCTIONS = {
    "betainc": (betainc, (2.5, 1.0, 0.8)),
    "betaincinv": (inverse(betainc, scipy.special.betaincinv), (2.5, 0.7, 0.3)),
    "erfcinv": (lambda x: mpmath.erfinv(1 - x), (0.01,)),
    "erfcx": (lambda x: mpmath.exp(x**2) * mpmath.erfc(x), (30.0,)),
    "gammainc": (lower, (300.0, 280.0)),
    "gammaincc": (upper, (0.5, 20.0)),
    "gammainccinv": (inverse(upper, scipy.special.gammainccinv), (2.5, 0.3)),
    "gammaincinv": (inverse(lower, scipy.special.gammaincinv), (2.5, 0.3)),
    "hyp2f1": (mpmath.hyp2f1, (0.5, 1.2, 3.2, -5.0)),
    "iv": (mpmath.besseli, (1.5, 4.0)),
    "ive": (lambda v, x: mpmath.besseli(v, x) * mpmath.exp(-x), (1.5, 900.0)),
    "j0": (lambda x: mpmath.besselj(0, x), (4.0,)),
    "j1": (lambda x: mpmath.besselj(1, x), (4.0,)),
    "jv": (mpmath.besselj, (1.5, 4.0)),
    "kv": (mpmath.besselk, (1.3, 4.0)),
    "log1mexp": (lambda x: mpmath.log(-mpmath.expm1(x)), (-1e-20,)),
    "owens_t": (owens_t, (0.7, 2.0)),
}


def derivative(function, args, place):
    """With 60 digits, a central difference leaves more than float64 can show."""
    with mpmath.workdps(60):
        exact = list(map(mpmath.mpf, args))
        step = abs(exact[place]) * 1e-12
        above, below = (
            function(*exact[:place], exact[place] + change, *exact[place + 1 :])
            for change in (step, -step)
        )
        return float((above - below) / (2 * step))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_value_and_every_derivative_are_right(name):
    function, args = FUNCTIONS[name]
    point = {f"x{place}": arg for place, arg in enumerate(args)}
    with pm.Model() as model:
        pm.Potential("term", getattr(pt, name)(*map(pm.Flat, point)))
    slopes = [derivative(function, args, place) for place in range(len(args))]
    expected = [float(function(*args)), *slopes]
    np.testing.assert_allclose(ours(model, point)(point), expected, rtol=1e-6)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-9), ("float32", 1e-3)])
def test_the_incomplete_betas_slopes_hold_for_small_large_and_whole_parameters(dtype, tolerance):
    shapes = [0.01, 0.5, 1, 3, 40]
    grid = np.array(list(itertools.product(shapes, shapes, [0, 1e-3, 0.3, 0.6, 1])), dtype)
    with jax.enable_x64(dtype == "float64"):
        slope = jax.jit(incomplete_beta.slope)
        for place in range(2):
            expected = [derivative(betainc, args, place) for args in grid.tolist()]
            np.testing.assert_allclose(slope(place, *grid.T), expected, tolerance, atol=1e-36)


def test_scipy_is_called_on_large_batches_from_several_devices_at_once():
    x = np.linspace(1, 4, 5000)
    with pm.Model() as model:
        pm.Potential("term", pt.ive(1.5, x * pm.Flat("scale")))
    scales = np.linspace(1, 2, 32).reshape(4, 8)
    logdensity_fn = graph.logdensity(model, {"scale": 1.0})
    found = jax.pmap(jax.vmap(logdensity_fn))({"scale": scales})
    np.testing.assert_allclose(found, scipy.special.ive(1.5, x * scales[..., None]).sum(axis=-1))
