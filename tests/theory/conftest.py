import jax
import pytest


@pytest.fixture(autouse=True)
def _compile_quickly():
    """These programs are small, so optimising them takes longer than running them."""
    flag = "jax_disable_most_optimizations"
    before = jax.config.read(flag)
    jax.config.update(flag, True)
    yield
    jax.config.update(flag, before)
