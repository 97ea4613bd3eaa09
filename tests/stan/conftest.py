import jax
import pytest


@pytest.fixture(autouse=True)
def in_32_bits():
    """JAX's default, which a Stan model must neither follow nor change."""
    with jax.enable_x64(False):
        yield
        assert not jax.config.jax_enable_x64
