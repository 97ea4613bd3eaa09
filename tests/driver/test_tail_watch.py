"""A run to a `target_ess` waits for a tail that is still filling."""

import numpy as np
import pytest

from prlmc_jax.driver.tail_watch import TailWatch
from tests.models import sample


@pytest.mark.parametrize(("warmup_rounds", "delay"), [(0, 5.5), (8, 0.3), (10, 0)])
def test_a_tail_falls_short_by_its_share_of_the_variance_times_its_delay(warmup_rounds, delay):
    """One walker of two stays out for all ten rounds, with 4/5 of the variance."""
    watch = TailWatch(np.zeros((1, 1)), 2, warmup_rounds)
    for _ in range(10):
        watch.add(np.array([[1.0], [10.0]]), np.array([1.0, 25.0]))
    assert watch.shortfall() == pytest.approx(4 / 5 * delay / 10)


@pytest.mark.parametrize(("shortfall", "least", "most"), [(0, 300, 2000), (0.1, 6000, 6300)])
def test_a_run_waits_for_it_but_not_for_ever(monkeypatch, shortfall, least, most):
    monkeypatch.setattr(TailWatch, "shortfall", lambda _: shortfall)
    assert least <= sample(target_ess=300).draws["log_rate"].size < most
