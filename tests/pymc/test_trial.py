"""What PyMC would raise is raised, though JAX itself checks no index and no assertion."""

import jax
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.stats
from pytensor.raise_op import Assert

import prlmc_jax.pymc
from prlmc_jax.pymc import graph
from tests.expect import assert_law

FROM_ONE = np.array([1, 2, 3])


def looked_up_in_a_scan(effect):
    codes = pt.constant(FROM_ONE)
    return pytensor.scan(lambda code, x: x[code], codes, None, effect, return_updates=False)


CASES = {
    "likelihood": lambda effect: pm.Normal("culprit", effect[FROM_ONE], observed=np.zeros(3)),
    "negative": lambda effect: pm.Normal("culprit", effect[-FROM_ONE - 1], observed=np.zeros(3)),
    "prior": lambda effect: pm.Normal("culprit", effect[FROM_ONE]),
    "deterministic": lambda effect: pm.Deterministic("culprit", effect[FROM_ONE]),
    "table": lambda effect: pm.Potential("culprit", pt.outer(effect, effect)[0, FROM_ONE]),
    "write": lambda effect: pm.Deterministic("culprit", pt.zeros(3)[FROM_ONE].inc(effect)),
    "scan": lambda effect: pm.Potential("culprit", looked_up_in_a_scan(effect)),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("size", [{"shape": 3}, {"dims": "group"}], ids=["shape", "dims"])
def test_an_index_out_of_range_is_named_before_the_run(name, size, monkeypatch):
    monkeypatch.delattr(prlmc_jax.driver.running, "finished")
    with pm.Model(coords={"group": list("abc")}):
        CASES[name](pm.Normal("effect", **size))
        with pytest.raises(IndexError, match=r"in 'culprit' is out of range.*index (3|-4)"):
            prlmc_jax.pymc.sample()


def test_new_data_are_checked_and_named_in_a_new_run_and_on_resuming():
    with pm.Model():
        effect, group = pm.Normal("effect", shape=3), pm.Data("group", np.array([0, 2, 2]))
        pm.Normal("y", effect[group], observed=pm.Data("outcome", np.zeros(3)))
        result = prlmc_jax.pymc.sample(400, random_seed=0, return_inferencedata=False)
        pm.set_data({"group": [0, 2, 3]})  # JAX would read 3 as 2, and so see the same density.
        for run in prlmc_jax.pymc.sample, lambda: prlmc_jax.pymc.resume(result):
            with pytest.raises(IndexError, match=r"in 'y' is out of range.*values of \['group'\]"):
                run()


def test_an_assertion_on_data_is_raised():
    with pm.Model() as model:
        dose = pm.Data("dose", np.ones(2))
        checked = Assert("Doses must be positive")(dose, (dose > 0).all())
        pm.Normal("y", pm.Normal("x") * checked, observed=np.zeros(2))
        assert np.isfinite(graph.logdensity(model, {"x": 0.0})({"x": 0.0}))
        pm.set_data({"dose": [1.0, -1.0]})
        with pytest.raises(AssertionError, match=r"(?s)Doses must be positive.*compute 'y'"):
            prlmc_jax.pymc.sample()


REALS, WHOLE = pt.constant([1.0, 2.0]), pt.constant([1, 2])


def in_a_loop(body, index):
    return pytensor.scan(body, pt.stack([index, 0]), return_updates=False)[0]


# Functions of x and of its whole part. Each is 2 where x is 1, and PyMC raises for it at 2.5.
MOVING = {
    "read": lambda x, i: REALS[i],
    "integer table": lambda x, i: 2 * pt.neq(WHOLE[i], 1),
    "boolean table": lambda x, i: 2 * pt.constant([False, True])[i],
    "from the end": lambda x, i: 2 * (WHOLE[-1 - i] < 2),
    "several": lambda x, i: pt.outer(WHOLE, WHOLE)[pt.stack([0, i]), 0].max(),
    "write": lambda x, i: pt.zeros(2)[i].set(2).max(),
    "increments": lambda x, i: pt.zeros(2)[pt.stack([i, i])].inc(x).max(),
    "batched write": lambda x, i: pt.vectorize(lambda j: REALS[j].set(x + 1).max(), "()->()")(
        pt.stack([0, i])
    ).max(),
    "loop": lambda x, i: in_a_loop(lambda j: REALS[j], i),
    "integers in a loop": lambda x, i: 2 * pt.neq(in_a_loop(lambda j: WHOLE[j], i), 1),
    "assertion": lambda x, i: Assert()(2 * x, x < 2),
    "assertion on an integer": lambda x, i: Assert()(2 * i, x < 2),
}


def density_of(expression):
    with pm.Model() as model:
        x = pm.Flat("x")
        pm.Potential("term", expression(x, x.astype(int)))
    return jax.jit(graph.logdensity(model, {"x": 1.0}))


@pytest.mark.parametrize("name", MOVING)
def test_a_position_at_which_pymc_would_raise_has_no_density(name):
    logdensity_fn = density_of(MOVING[name])
    assert logdensity_fn({"x": 1.0}) == 2
    assert np.isnan(logdensity_fn({"x": 2.5}))


def test_an_index_in_a_branch_that_is_not_taken_does_no_harm():
    logdensity_fn = density_of(lambda x, i: pytensor.ifelse(x < 3, REALS[i], x))
    found = [logdensity_fn({"x": x}) for x in (1.0, 2.5, 7.0)]
    np.testing.assert_array_equal(found, [2, np.nan, 7])


def test_no_draw_lies_where_a_write_is_out_of_range():
    with pm.Model():
        x = pm.Normal("x", 0, 3)
        pm.Normal("y", pt.zeros(3)[abs(x).astype(int)].set(1).sum(), observed=1)
        draws = prlmc_jax.pymc.sample(800, random_seed=0).posterior["x"]
    assert abs(draws).max() < 3
    assert_law(draws, scipy.stats.truncnorm(-1, 1, scale=3))
