import math

import pytest

from prlmc_jax import theory

TARGET = {"strong_convexity": 2.0, "smoothness": 50.0, "dim": 18}  # κ = 25 and √(p/m) = 3.
OVERDAMPED = {"step_size": 8e-4, "num_midpoints": 4, "num_rounds": 3, "num_steps": 1250}
KINETIC = {
    "step_size": 1.6e-4,
    "friction": 250.0,
    "num_midpoints": 4,
    "num_rounds": 3,
    "num_steps": 6250,
}  # In both, the scaled step is 0.04 and m·n·h = 2.
SETTINGS = {"prlmc": OVERDAMPED, "prklmc": KINETIC}


def bound(method, **changes):
    return theory.bound(method, **(TARGET | SETTINGS.get(method, OVERDAMPED) | changes))


def test_theorem_1_matches_arithmetic_on_the_printed_formula():
    expected = {
        "mixing": 1.03 * (3 + 4) / math.e,
        "variance": 2.1 * (6.4e-5 + 0.02) * 3,
        "bias": 2.1 * (1.6e-3 + 0.01) * 3,
    }
    found = bound("prlmc", initial_distance=4)
    assert found.terms == pytest.approx(expected)
    assert found.total == pytest.approx(sum(expected.values()))


def test_theorem_2_matches_arithmetic_on_the_printed_formula():
    expected = {
        "mixing": 3.04 * (3 + 4) / math.e**2,
        "potential": 1.1 * 5 / math.e,
        "variance": 80.11 * math.sqrt(4e-6 + 1.024e-7) * 3,
        "bias": 4.33 * math.sqrt(6.4e-11 + 1.048576e-14) * 5 * 3,
    }
    found = bound("prklmc", initial_distance=4, excess_potential=50)
    assert found.terms == pytest.approx(expected)
    assert found.total == pytest.approx(sum(expected.values()))


def test_half_a_description_of_the_start_implies_the_worst_other_half():
    both = bound("prklmc", initial_distance=2, excess_potential=100)
    assert bound("prklmc", initial_distance=2) == both
    both = bound("prklmc", initial_distance=3, excess_potential=9)
    assert bound("prklmc", excess_potential=9) == both
    assert bound("prklmc", initial_distance=0) == bound("prklmc")


@pytest.mark.parametrize(
    ("method", "changes", "named"),
    [
        ("prlmc", {"num_midpoints": 1, "step_size": 1e-4}, "num_midpoints"),
        ("prlmc", {"num_rounds": 1, "step_size": 1e-6}, "num_rounds"),
        ("prlmc", {"step_size": 2.1e-3}, "smoothness * step_size"),
        ("prlmc", {"step_size": 2e-3, "num_rounds": 2}, "sqrt(kappa Mh)"),
        ("prklmc", {"num_rounds": 1, "step_size": 1e-7}, "num_rounds"),
        ("prklmc", {"step_size": 4.1e-4}, "friction * step_size"),
        ("prklmc", {"step_size": 4e-4, "num_midpoints": 2}, "1e-6"),
        ("prklmc", {"friction": 249.0}, "5 * smoothness"),
        ("prklmc", {"friction": 50.0, "smoothness": 10.0}, "kappa >= 10"),
    ],
)
def test_the_one_failing_condition_is_named(method, changes, named):
    found = bound(method, **changes)
    (violation,) = found.violations
    assert named in violation
    assert violation in str(found)
    assert found.total == math.inf


def test_a_small_condition_number_is_treated_as_ten():
    assert bound("prklmc", smoothness=2.0) == bound("prklmc", smoothness=20.0)


def test_a_huge_step_is_reported_rather_than_overflowing():
    assert bound("prklmc", step_size=1e6, num_rounds=500).total == math.inf


@pytest.mark.parametrize(
    ("method", "changes", "named"),
    [
        ("lmc", {}, "method"),
        ("prlmc", {"strong_convexity": 51}, "exceeds smoothness"),
        ("prlmc", {"dim": 2.5}, "dim"),
        ("prlmc", {"friction": 250}, "friction"),
        ("prklmc", {"friction": None}, "friction"),
        ("prlmc", {"step_size": math.nan}, "step_size"),
        ("prlmc", {"num_steps": 0}, "num_steps"),
        ("prlmc", {"initial_distance": -1}, "initial_distance"),
        ("prklmc", {"excess_potential": math.inf}, "excess_potential"),
    ],
)
def test_bad_arguments_are_named(method, changes, named):
    with pytest.raises(ValueError, match=named):
        bound(method, **changes)
