import itertools
import math
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from prlmc_jax import theory

METHODS = ("prlmc", "prklmc")


def plan(method, kappa=100, epsilon=0.1, **options):
    problem = {"strong_convexity": 1, "smoothness": kappa, "dim": 1, "epsilon": epsilon}
    return theory.plan(method, **(problem | options))


def paper(method, kappa, x, R, Q):
    """The theorems, transcribed again: their floor over √(p/m), and whether they apply."""
    if method == "prlmc":
        root = np.sqrt(kappa * x)
        small = x**Q + x / R + (x ** (Q - 1) + x / R**1.5) * root <= 0.1
        floor = 2.1 * (x**Q + x / R**0.5 + (x ** (Q - 1) + x / R) * root)
        return floor, small & (x <= 0.1) & (R >= 2) & (Q >= 2)
    bias = kappa * (x**6 / R**3 + x ** (4 * Q - 2))
    floor = 80.11 * np.sqrt(x**3 / R**2 + x ** (2 * Q - 1)) + 4.33 * np.sqrt(bias)
    return floor, (bias <= 1e-6) & (x <= 0.1) & (Q >= 2) & (kappa >= 10)


def steps_from_mode(method, kappa, epsilon, x, R, Q):
    floor, applies = paper(method, kappa, x, R, Q)
    scale, constant = (2, 1.03) if method == "prlmc" else (5, 3.04)
    with np.errstate(invalid="ignore"):
        steps = np.ceil(scale * kappa / x * np.log(constant / (epsilon - floor)))
    return np.where(applies & (floor < epsilon), steps, np.inf)


def brute_force(method, kappa, epsilon, R):
    """The fewest steps for each Q, over a fine grid of step sizes."""
    x, Q = np.geomspace(1e-5, 0.1, 1500)[:, None], np.arange(2, 14)
    return steps_from_mode(method, kappa, epsilon, x, float(R), Q).min(axis=0), Q


def powers_of_ten(low, high):
    return st.floats(low, high).map(lambda exponent: 10**exponent)


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(
    method=st.sampled_from(METHODS),
    m=powers_of_ten(-6, 6),
    kappa=powers_of_ten(0, 8),
    dim=st.integers(1, 10**6),
    epsilon=powers_of_ten(-6, -0.001),
    cap=st.none() | st.integers(2, 10**4),
    objective=st.sampled_from(["rounds", "gradients"]),
    distance=st.just(0.0) | powers_of_ten(-3, 6),
)
def test_every_plan_satisfies_its_theorem(method, m, kappa, dim, epsilon, cap, objective, distance):
    options = {"max_midpoints": cap, "objective": objective, "initial_distance": distance}
    found = plan(method, m * kappa, epsilon, strong_convexity=m, dim=dim, **options)
    h, radius = found.step_size, math.sqrt(dim / m)
    rate = m * found.num_steps * h
    if method == "prlmc":
        x, transient = m * kappa * h, 1.03 * math.exp(-rate / 2) * (distance + radius)
    else:
        transient = 3.04 * math.exp(-rate) * (distance + radius)
        transient += 1.1 * math.sqrt(math.exp(-rate) * kappa / 2) * distance
        x, kappa = found.friction * h, max(kappa, 10)
        assert found.friction == pytest.approx(5 * m * kappa)
    floor, applies = paper(method, kappa, x, found.num_midpoints, found.num_rounds)
    assert applies
    assert transient + floor * radius <= epsilon * radius
    assert found.guaranteed
    assert found.num_midpoints <= (cap or math.inf)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("kappa", "epsilon"), [(10, 0.3), (100, 0.1), (1e5, 0.01)])
@pytest.mark.parametrize("cap", [2, 30, None])
def test_the_plan_has_the_fewest_midpoints_within_5_percent_of_the_fewest_rounds(
    method, kappa, epsilon, cap
):
    def fewest_rounds(R):
        return np.prod(brute_force(method, kappa, epsilon, R), axis=0).min()

    found = plan(method, kappa, epsilon, max_midpoints=cap)
    allowed = 1.05 * fewest_rounds(cap or 1e30)
    assert found.rounds <= allowed
    if found.num_midpoints > 1:
        # Neighbours on the brute-force grid differ by 0.62%.
        assert fewest_rounds(int(0.9 * found.num_midpoints)) > allowed / 1.0062


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("kappa", "epsilon"), [(10, 0.5), (1e6, 0.1), (100, 0.003)])
def test_no_width_takes_fewer_gradients_than_the_gradient_plan(method, kappa, epsilon):
    found = plan(method, kappa, epsilon, objective="gradients")
    for R in [*range(1, 20), 32, 100, 1000]:
        steps, Q = brute_force(method, kappa, epsilon, R)
        assert found.gradients <= (steps * (1 + (Q - 1) * R)).min()


@pytest.mark.parametrize("method", METHODS)
def test_a_plan_needs_at_most_70_percent_of_the_corrected_corollary(method):
    for kappa, epsilon in itertools.product([10, 100, 1e4], [0.5, 0.1, 0.01, 0.001]):
        printed = theory.corollary(
            method, strong_convexity=1, smoothness=kappa, dim=1, epsilon=epsilon
        )
        R, Q = printed.num_midpoints, printed.num_rounds
        corrected = Q * steps_from_mode(method, kappa, epsilon, 0.1, R, Q)
        assert plan(method, kappa, epsilon).rounds <= 0.7 * corrected < math.inf


def test_a_hard_plan_takes_under_a_second():
    started = time.process_time()
    plan("prlmc", kappa=1e8, epsilon=1e-8)
    assert time.process_time() - started < 1


@pytest.mark.parametrize(
    ("method", "printed", "mixing"),
    [
        ("prlmc", (1e-3, None, 3081, 8, 6552), 1.03 * math.sqrt(0.01 / 7)),
        ("prklmc", (2e-4, 500, 1100, 10, 19241), 3.04 * math.sqrt(0.01 / 22)),
    ],
)
def test_the_corollaries_are_as_printed_and_miss_their_accuracy(method, printed, mixing):
    found = theory.corollary(method, strong_convexity=1, smoothness=100, dim=1, epsilon=0.01)
    shape = found.num_midpoints, found.num_rounds, found.num_steps
    assert (found.step_size, found.friction, *shape) == pytest.approx(printed)
    assert found.bound.terms["mixing"] == pytest.approx(mixing, rel=1e-3)  # n is rounded up.
    assert not found.bound.violations
    assert not found.guaranteed
    assert "NOT guaranteed" in str(found)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"epsilon": 0}, "epsilon"),
        ({"epsilon": 1}, "epsilon"),
        ({"epsilon": 1e-300}, "epsilon"),
        ({"kappa": 0.5}, "exceeds smoothness"),
        ({"objective": "time"}, "objective"),
        ({"max_midpoints": 0}, "max_midpoints"),
        ({"max_midpoints": 1}, "at least 2 midpoints"),
    ],
)
def test_bad_arguments_are_named(options, named):
    with pytest.raises(ValueError, match=named):
        plan("prlmc", **options)
