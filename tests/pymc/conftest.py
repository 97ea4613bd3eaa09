"""PyTensor evaluates in NumPy here: the tests run too little of it to repay compiling."""

import pytensor
import pytest


@pytest.fixture(autouse=True)
def no_compiling():
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        yield
