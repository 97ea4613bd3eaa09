"""The compiler's options for the programs of a run on a processor."""

from typing import Any

import jax

_QUICK: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": 2}
if jax.__version_info__ < (0, 11):  # The older code generator takes half the time to compile.
    _QUICK["xla_cpu_use_fusion_emitters"] = False

# XLA's own options take a few tenths of a second longer, and their code is up to twice as fast.
_WORTH_OPTIMISING = 100_000  # numbers that one gradient computes


def options(device: Any, work: int = 0) -> dict[str, Any] | None:
    """For `jax.jit`. They would slow a GPU's code, and are an error inside another `jit`."""
    return _QUICK if device.platform == "cpu" and work < _WORTH_OPTIMISING else None
