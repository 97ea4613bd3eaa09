import jax
import jax.numpy as jnp
import numpy as np
import pytest

import prlmc_jax
from prlmc_jax import theory

KEY = jax.random.key(0)
PROBLEM = {"strong_convexity": 1, "smoothness": 4, "dim": 2, "max_midpoints": 2}


def logdensity(position):
    return -((position["a"] - 3) ** 2 + 4 * position["b"] ** 2) / 2


def test_samples_from_a_distant_start_are_independent_and_within_the_tolerance():
    plan = theory.plan("prlmc", **PROBLEM, epsilon=0.1, initial_distance=3)
    size = 400
    samples = plan.sample(KEY, logdensity, {"a": 0, "b": 0}, size)
    a, b = np.asarray(samples["a"]), np.asarray(samples["b"])
    # The gaps in mean and sd bound W2 from below. Their joint standard error is √(1.5·Σσ²/N).
    gap = np.linalg.norm([a.mean() - 3, b.mean(), a.std() - 1, b.std() - 0.5])
    assert gap <= plan.tolerance + 3 * np.sqrt(1.5 * 1.25 / size)
    assert len(np.unique(a)) == size
    assert abs(np.corrcoef(a[1:], a[:-1])[0, 1]) < 4 / np.sqrt(size)


def test_a_kinetic_sample_is_the_end_of_the_planned_run():
    plan = theory.plan("prklmc", **PROBLEM, epsilon=0.9)
    mode = {"a": 3.0, "b": 0.0}
    algorithm = prlmc_jax.prklmc(
        logdensity, plan.step_size, plan.friction, plan.num_midpoints, plan.num_rounds
    )
    state, _ = prlmc_jax.run(jax.random.split(KEY, 1)[0], algorithm, mode, plan.num_steps)
    samples = jax.jit(lambda start: plan.sample(KEY, logdensity, start, 1))(mode)
    np.testing.assert_allclose(samples["a"][0], state.position["a"], rtol=1e-9)


@pytest.mark.parametrize(
    ("start", "message"),
    [([0.0, 0.0, 0.0], "3 coordinates"), ([1.0, 0.0], "from the mode"), ([np.nan, 0], "the mode")],
)
def test_a_start_that_the_plan_does_not_cover_is_refused(start, message):
    plan = theory.plan("prlmc", **PROBLEM, epsilon=0.5)
    with pytest.raises(ValueError, match=message):
        plan.sample(KEY, lambda x: -x @ x / 2, jnp.array(start), 1)


def test_a_wrong_smoothness_that_blows_up_gives_a_warning():
    plan = theory.plan("prlmc", **PROBLEM, epsilon=0.5)
    with pytest.warns(prlmc_jax.SamplingWarning, match="smoothness"):
        plan.sample(KEY, lambda x: -1e9 * x @ x, jnp.zeros(2), 1)


def test_a_plan_prints_its_costs_and_terms():
    plan = theory.plan("prklmc", **PROBLEM, epsilon=0.1)
    printed = dict(line.split()[:2] for line in str(plan).splitlines())
    assert printed["rounds"] == f"{plan.num_steps * plan.num_rounds:,}"
    assert printed["gradients"] == f"{plan.num_steps * (2 * plan.num_rounds - 1):,}"
    assert {"memory", "friction", "mixing", "potential", "variance", "bias"} <= printed.keys()
