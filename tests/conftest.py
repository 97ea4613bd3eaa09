"""Tests run in 64 bits unless they ask for float32, on four virtual CPU devices."""

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
# The tests spend far longer compiling than running.
jax.config.update("jax_disable_most_optimizations", True)
