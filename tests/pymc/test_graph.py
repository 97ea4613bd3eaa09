"""The JAX functions agree with PyMC's own, which PyTensor evaluates in NumPy."""

import jax
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py

from benchmarks import pymc_models
from prlmc_jax.driver import spellings
from prlmc_jax.driver.starts import flatten
from prlmc_jax.model.batching import Batching
from prlmc_jax.model.model import opened
from prlmc_jax.pymc import graph, starts
from prlmc_jax.pymc.target import Target

pytestmark = pytest.mark.filterwarnings("ignore:Data in")


def data_as_a_mask_and_a_size():
    x = pm.Normal("x", shape=pm.Data("size", np.int64(3)).astype("int64"))
    pm.Normal("y", x[pm.Data("mask", np.array([1, 0, 1])) > 0].sum(), observed=1.0)


def correlation_matrix():
    pm.LKJCorr("correlation", n=3, eta=2)


def censored():
    pm.Censored("y", pm.Normal.dist(pm.Normal("mean")), 0, None, observed=[0, 1.0])


def build(name):
    if name in pymc_models.MODELS:
        return pymc_models.build(name)
    with pm.Model() as model:
        globals()[name]()
    return model


def start(model, initvals=None):
    return starts.drawers(model, initvals, 1)[0](0)


@pytest.mark.parametrize(
    "name",
    [
        *("poisson_groups", "correlated", "mixture", "imputed", "survival", "marginal_gp"),
        *("data_as_a_mask_and_a_size", "correlation_matrix", "censored"),
    ],
)
def test_the_density_and_the_variables_are_pymcs(name):
    model = build(name)
    point, outputs = start(model), {each.name: each for each in model.unobserved_value_vars}
    exact = model.compile_fn(
        [model.logp(), *outputs.values()], inputs=model.value_vars, mode="FAST_COMPILE"
    )(point)
    logdensity_fn, values = graph.logdensity(model, point), graph.values(model, outputs, point)
    (value, gradient), found = jax.jit(lambda x: (jax.value_and_grad(logdensity_fn)(x), values(x)))(
        point
    )
    for ours, theirs in zip([value, *map(found.get, outputs)], exact, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-12)
    assert all(np.isfinite(leaf).all() for leaf in gradient.values())


def test_a_parameter_outside_its_domain_has_no_density():
    with pm.Model() as model:
        pm.Bernoulli("y", pm.Normal("p"), observed=1)  # Unchecked, p = 2 would be likelier than 1.
    assert graph.logdensity(model, {"p": 0.5})({"p": 2.0}) == -np.inf


def test_an_operation_without_jax_is_named_with_its_variable():
    outside = wrap_py([pt.dscalar], [pt.dscalar])(np.cbrt)
    with pm.Model() as model:
        root = pm.Deterministic("root", outside(pm.Normal("x")))
        outputs = {each.name: each for each in model.unobserved_value_vars}
        with pytest.raises(NotImplementedError, match=r"'root'.*cbrt.*out of var_names"):
            graph.values(model, outputs, {"x": 1.0})
        pm.Normal("y", root, observed=1.0)
    with pytest.raises(NotImplementedError, match=r"'y'.*cbrt.*wrap_jax"):
        graph.logdensity(model, {"x": 1.0})


def test_a_minibatch_is_refused():
    with pm.Model() as model:
        batch = pm.Minibatch(np.arange(9.0), batch_size=3)
        pm.Normal("y", pm.Normal("x"), observed=batch, total_size=9)
    with pytest.raises(NotImplementedError, match=r"'y'.*random numbers"):
        graph.logdensity(model, {"x": 1.0})


def test_starts_are_near_initvals_and_drawn_again_until_finite():
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("wall", pt.switch(abs(x) > 9.5, 0, -np.inf))
    drawers = starts.drawers(model, [{"x": 10.0}, {x: -10.0}] * 8, 16)
    source = starts.random(model, Target(model, {"x": 0.0}), drawers, spellings.generator(0))
    layout, rows = flatten(source.draw(0), True, 16)
    with opened(graph.logdensity(model, {"x": 0.0}), layout, (), None, Batching()) as density:
        found = source.finite(density.target(16).evaluate, rows)
    assert (abs(rows) < 9.5).any()
    signed = found[:, 0] * np.tile([1, -1], 8)
    assert ((signed > 9.5) & (signed < 11)).all()
    assert len(set(signed)) == 16


@pytest.mark.parametrize(
    "seed", [int, np.random.default_rng, np.random.RandomState, jax.random.key, lambda n: [n, 5]]
)
def test_every_kind_of_seed_fixes_the_stream(seed):
    first, again, other = (spellings.generator(seed(n)).random() for n in (1, 1, 2))
    assert first == again != other
