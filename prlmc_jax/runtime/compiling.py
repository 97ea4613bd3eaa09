"""The compiler's options for the programs of a run."""

from typing import Any

import jax

_QUICK: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": 2}
if jax.__version_info__ < (0, 11):  # The older code generator takes half the time to compile.
    _QUICK["xla_cpu_use_fusion_emitters"] = False

# XLA's own options take a few tenths of a second longer, and their code is up to twice as fast.
_WORTH_OPTIMISING = 100_000  # numbers that one gradient computes

# XLA would compile and time dozens of kernels for each matrix product. On an H200 that took 2 to 8
# seconds, and at full precision the best of them was at most an eighth quicker than cuBLAS.
_FOR_A_GPU = {"xla_gpu_enable_triton_gemm": False}


def options(device: Any, work: int = 0) -> dict[str, Any] | None:
    """For `jax.jit`. They are an error inside another `jit`."""
    if device.platform == "gpu":
        return _FOR_A_GPU
    return _QUICK if device.platform == "cpu" and work < _WORTH_OPTIMISING else None
