"""What the progress bar costs on a small model, where its share is the largest."""

import contextlib
import io
import statistics
import time

import jax
import numpy as np

import prlmc_jax
from prlmc_jax.__main__ import logdensity


def seconds(progress: bool) -> float:
    start = {"mu": 0.0, "log_tau": 0.0, "z": np.zeros(8)}
    began = time.perf_counter()
    with contextlib.redirect_stderr(io.StringIO()):
        prlmc_jax.sample(jax.random.key(0), logdensity, start, num_draws=3000, progress=progress)
    return time.perf_counter() - began


def main() -> None:
    seconds(True)  # Compile.
    # Without, with, with, without: a steady drift in the machine's speed cancels.
    runs = np.array([[seconds(shown) for shown in (False, True, True, False)] for _ in range(15)])
    ratios = runs[:, 1:3].sum(axis=1) / runs[:, ::3].sum(axis=1)
    print(
        f"A run of {np.median(runs):.1f} s takes {statistics.median(ratios):.3f} times as long "
        f"with the bar ({ratios.min():.3f}–{ratios.max():.3f})."
    )


if __name__ == "__main__":
    main()
