"""How much time the compiler may spend on a program of the library's own, on a processor.

Those programs are hundreds of small loops, which gain nothing from its slowest passes. A short run
of a small model is over before even the quick ones have repaid their time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from prlmc_jax.runtime.checks import is_traced

_BRIEF = 5e8  # numbers to compute. Optimising saves them a second, and takes several.

_OPTIONS: dict[str, Any] = {
    "xla_cpu_parallel_codegen_split_count": 2,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
if jax.__version_info__ < (0, 11):  # The older code generator takes half the time to compile.
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False


class Compiling(NamedTuple):
    level: int | None = None  # of optimisation. None leaves all options to the user.
    donated: tuple[int, ...] = ()  # arguments whose memory the program may reuse

    def given(self, *inputs: Any) -> "Compiling":
        """The options would also slow a GPU's code, and are an error inside another `jit`."""
        is_allowed = jax.default_backend() == "cpu" and not is_traced(inputs)
        return self if is_allowed else self._replace(level=None)

    def jit(self, fn: Callable[..., Any]) -> Any:
        level = {"xla_backend_optimization_level": self.level}
        options = None if self.level is None else _OPTIONS | level
        return jax.jit(fn, donate_argnums=self.donated, compiler_options=options)


USUAL = Compiling()


def for_work(numbers: float, donated: tuple[int, ...] = ()) -> Compiling:
    """For a program whose calls will compute about so many numbers in all.

    The level changes rounding, so it must follow from counts, and never from the clock.
    """
    return Compiling(int(numbers > _BRIEF), donated)


def seldom_called(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` for a small function that knows no model."""
    brief = for_work(0)
    jitted = {how: how.jit(fn) for how in (brief, USUAL)}
    return lambda *args: jitted[brief.given(args)](*args)
