"""Tests run in 64 bits unless they ask for float32, on four virtual CPU devices."""

import os

import jax

pytest_plugins = ["tests.fixtures"]

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)

# The tests spend far longer compiling than running.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__ < (0, 11):  # Later releases lack this older, quicker code generator.
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )
