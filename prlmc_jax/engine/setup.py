"""The choices that shape a run's compiled programs: its kernels, and how a round is divided."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from prlmc_jax.engine.exact_kernel import ExactKernel
from prlmc_jax.engine.kernel import Kernel
from prlmc_jax.engine.window_kernel import WindowKernel
from prlmc_jax.model.batching import Batching
from prlmc_jax.runtime import checks
from prlmc_jax.runtime.anywhere import Array, select

Value = TypeVar("Value")


class Choice(enum.Enum):
    """What the user's `exact=` asks to give the draws. Files hold the values."""

    PICARD = "picard"
    EXACT = "exact"
    AUTO = "auto"  # exact, unless warm-up finds that rounding swamps the accept step

    @classmethod
    def of(cls, exact: bool | None, dtype: Any) -> "Choice":
        if exact is None:
            return cls.EXACT if dtype == np.float64 else cls.AUTO
        return cls.EXACT if checks.flag("exact", exact) else cls.PICARD


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Setup:
    """A run begins on the first of its kernels. `Tuning.is_exact` says which is running now."""

    kernels: tuple[Kernel, ...]
    choice: Choice
    batching: Batching

    @classmethod
    def of(
        cls,
        num_chains: int,
        num_midpoints: int,
        choice: Choice,
        batching: Batching,
        num_walkers: int | None = None,
    ) -> "Setup":
        """A window and, unless ruled out, exact walkers: by default, one for each gradient."""
        window = WindowKernel(num_chains, num_midpoints)
        walkers = ExactKernel(num_walkers or num_chains * num_midpoints)
        return cls((window,) if choice is Choice.PICARD else (window, walkers), choice, batching)

    @property
    def width(self) -> int:
        return self.kernels[0].num_chains * self.kernels[0].num_slots

    @property
    def num_chains(self) -> int:
        """The most that any kernel has. A kernel with fewer stands for several of them each."""
        return self.kernels[-1].num_chains

    def running(self, is_exact: Array, fn: Callable[[Kernel], Value]) -> Value:
        """`fn` of the kernel that is running. If traced, it must give one shape for them all."""
        if len(self.kernels) > 1 and checks.is_traced(is_exact):
            return select(is_exact, fn(self.kernels[-1]), fn(self.kernels[0]))
        return fn(self.kernels[-1] if len(self.kernels) == 1 or is_exact else self.kernels[0])
