"""The user's function with its data and its devices, ready to become a `Target` of any width."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jax.tree_util import Partial

from prlmc_jax.model.batching import Batching
from prlmc_jax.model.layout import Layout, PyTree
from prlmc_jax.model.potential import LogDensity, potential_of, recorder_of
from prlmc_jax.model.target import JaxTarget
from prlmc_jax.runtime import checks
from prlmc_jax.runtime.arrays import Array, own_rules


@dataclasses.dataclass(frozen=True)
class JaxModel:
    layout: Layout
    stored: Layout  # of a draw
    batching: Batching
    potential: Partial
    recorder: Partial | None

    @property
    def is_traced(self) -> bool:
        return checks.is_traced((self.potential, self.recorder))

    def like(self, width: int) -> Array:
        """Positions with the shape and the type of a round's."""
        return np.zeros((width, self.layout.size), self.layout.dtype)

    def target(self, width: int) -> JaxTarget:
        return JaxTarget(self.potential, self.recorder, self.batching, self.like(width))


@contextlib.contextmanager
def opened(
    logdensity_fn: LogDensity,
    layout: Layout,
    args: tuple[Any, ...],
    keep: Callable[[PyTree], PyTree] | None,
    batching: Batching,
) -> Iterator[JaxModel]:
    """The model, and the context in which to run it: its mesh, and the library's own rules."""
    with batching.tracing(args) as args:
        potential = potential_of(logdensity_fn, layout, args)
        with own_rules():
            recorder, stored = recorder_of(keep, layout)
            yield JaxModel(layout, stored, batching.beside(potential), potential, recorder)
