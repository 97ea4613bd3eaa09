"""Leave some cases of a test to `make test-long`."""

import pytest


def some_long(cases, *long):
    assert set(long) <= set(cases)
    return [pytest.param(case, marks=[pytest.mark.long] * (case in long)) for case in cases]
