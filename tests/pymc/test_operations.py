"""Gradients through switches, loops and wrapped functions, where plain `jax.grad` gives NaN."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.builders import OpFromGraph
from scipy import special, stats

from prlmc_jax.driver.starts import flatten
from prlmc_jax.model.potential import potential_of
from prlmc_jax.pymc import graph
from tests.pymc.reference import ours, theirs

X = np.array([0.0, 1.0, 2.0])


def root(x):
    return pt.switch(x > 0, pt.sqrt(x), 0)


def wrapped_root():
    x = pt.dscalar()
    return OpFromGraph([x], [root(x)])


def scanned(t):
    def step(x, total, t):
        return total + root(x - t) + pt.softplus(-2000 * t)

    return pytensor.scan(step, pt.constant(X), pt.zeros(()), t, return_updates=False)[-1]


ROOTS = np.sqrt(0.5) + np.sqrt(1.5), -0.5 / np.sqrt(0.5) - 0.5 / np.sqrt(1.5)
# Each is an expression in t, with its value and derivative at t = 0.5.
CASES = {
    "switch": (lambda t: root(X - t), ROOTS),
    "maximum": (lambda t: pt.sqrt(pt.maximum(X - t, 0)), ROOTS),
    "scan": (scanned, ROOTS),
    "inner graph": (lambda t: wrapped_root()(t - 1) + wrapped_root()(8 * t), (2, 2)),
    "batched inner graph": (lambda t: pt.vectorize(wrapped_root(), "()->()")(X - t), ROOTS),
    "ifelse": (lambda t: pytensor.ifelse(t > 1, pt.sqrt(t - 1), 3 * t), (1.5, 3)),
    "reduction": (lambda t: pt.switch(t > 1, pt.prod(X * np.nan + t), 3 * t), (1.5, 3)),
    "missing data": (lambda t: pt.switch(X > 0, t * np.array([np.nan, 1, 2]), 0), (1.5, 3)),
    "dose of zero": (lambda t: (X[:2] / t) ** 0.5, (np.sqrt(2), -np.sqrt(2))),
    "wrap_jax": (lambda t: pytensor.wrap_jax(jnp.square)(root(X - t)), (2, -2)),
}


@pytest.mark.parametrize("name", CASES)
def test_what_does_not_reach_the_value_does_not_reach_the_gradient(name):
    expression, expected = CASES[name]
    with pm.Model() as model:
        pm.Potential("term", expression(pm.Flat("t")))
    np.testing.assert_allclose(ours(model, {"t": 0.5})({"t": 0.5}), expected)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_large_logit_has_a_gradient(dtype):
    with pytensor.config.change_flags(floatX=dtype), jax.enable_x64(dtype == "float64"):
        with pm.Model() as model:
            logits = pm.Normal("b", 0, 2) * np.array([1, 500, 500], dtype)
            pm.Bernoulli("y", logit_p=logits, observed=[1, 1, 0])
        found = ours(model, model.initial_point())
        for b in np.array([-30, -2, -0.2, 0, 0.2, 2, 30], dtype):
            slopes = np.array([1, 500, -500])
            value = stats.norm.logpdf(b, 0, 2) + special.log_expit(slopes * b).sum()
            gradient = slopes @ special.expit(-slopes * b) - b / 4
            np.testing.assert_allclose(found({"b": b}), [value, gradient], rtol=1e-5)


def test_a_distance_that_is_clipped_at_zero_has_pymcs_gradient():
    """On the diagonal, rounding decides on which side of the clip the squared distance falls."""
    x, y = np.random.default_rng(0).normal(size=(2, 20))
    with pm.Model() as model:
        gp = pm.gp.Marginal(cov_func=pm.gp.cov.Matern52(1, pm.Flat("length")))
        gp.marginal_likelihood("y", x[:, None], y, sigma=0.5)
    gradient, expected = jax.grad(graph.logdensity(model, {"length": 1.0})), theirs(model)
    # Only optimised code has fused multiply-adds, and the tests otherwise do without it.
    found = jax.jit(gradient, compiler_options={"xla_backend_optimization_level": 3})
    for length in np.linspace(0.3, 3, 10):
        point = {"length": np.array(length)}
        np.testing.assert_allclose(found(point)["length"], expected(point)[1], rtol=1e-7)


def test_a_while_loop_in_jax_is_differentiated_in_forward_mode():
    doubled = pytensor.wrap_jax(lambda x: jax.lax.while_loop(lambda x: x < 3, lambda x: 2 * x, x))
    with pm.Model() as model:
        t = pm.Flat("t")
        pm.Potential("term", doubled(t) + root(X - t).sum())
    layout, _ = flatten({"t": 0.5}, False, None)
    with pytest.warns(UserWarning, match="forward mode"):
        potential = potential_of(graph.logdensity(model, {"t": 0.5}), layout)
    np.testing.assert_allclose(np.hstack(potential(np.array([0.5]))), -np.add(ROOTS, (4, 8)))


@pytest.mark.long
def test_importing_leaves_pytensors_conversions_as_they_are():
    script = """
import pymc
from pytensor.link.jax.dispatch import jax_funcify
before = dict(jax_funcify.registry)
import prlmc_jax.pymc
assert dict(jax_funcify.registry) == before
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])
