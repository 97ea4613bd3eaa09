"""Compare draws with a known law, within their Monte Carlo error."""

import numpy as np
from jax.extend.core import subjaxprs

from benchmarks.targets.ess import smallest_ess

ERRORS = 4.5  # One false alarm in 150,000 comparisons.


def assert_moments(draws, mean, sd, kurtosis=3.0, bias=0.02):
    """Check draws shaped (chain, draw, ...). `bias` is the error allowed in a variance.

    The effective size is ArviZ's, so it does not rest on the code under test.
    """
    standard = (np.asarray(draws, np.float64) - mean) / sd
    standard = standard.reshape(*standard.shape[:2], -1)
    ess = smallest_ess(standard)
    assert ess > 300, "too few effective draws to test anything"
    assert np.abs(standard.mean(axis=(0, 1))).max() < bias + ERRORS / np.sqrt(ess)
    error = np.sqrt((kurtosis - 1) / ess)
    assert np.abs(standard.var(axis=(0, 1)) - 1).max() < bias + ERRORS * error


def assert_law(draws, law, **options):
    """The same, for a SciPy distribution."""
    assert_moments(draws, law.mean(), law.std(), 3 + law.stats(moments="k"), **options)


def compilations(caplog):
    """What `jax.log_compiles` has logged of compiling, as against tracing."""
    return [line for line in caplog.messages if "ompil" in line]


def assert_near(evidence, truth):
    assert abs(evidence.value - truth) < ERRORS * evidence.error + 1e-9
    assert evidence.error < 0.02


def equations(program):
    yield from program.eqns
    for inner in subjaxprs(program):
        yield from equations(inner)
