"""The user's function with its data and its devices, ready to become a `Target` of any width."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from jax.tree_util import Partial

from prlmc_jax.model.batching import Batching
from prlmc_jax.model.host import HostDensity, HostModel
from prlmc_jax.model.layout import Layout, PyTree
from prlmc_jax.model.potential import LogDensity, check_args, check_keep, potential_of, recorder_of
from prlmc_jax.model.row_pool import RowPool
from prlmc_jax.model.target import JaxTarget
from prlmc_jax.runtime import checks, threads
from prlmc_jax.runtime.arrays import Array, own_rules


@dataclasses.dataclass(frozen=True)
class JaxModel:
    layout: Layout
    stored: Layout  # of a draw
    batching: Batching
    potential: Partial
    recorder: Partial | None
    pool: RowPool

    @property
    def is_traced(self) -> bool:
        return checks.is_traced((self.potential, self.recorder))

    def like(self, width: int) -> Array:
        """Positions with the shape and the type of a round's."""
        return np.zeros((width, self.layout.size), self.layout.dtype)

    def target(self, width: int) -> JaxTarget:
        return JaxTarget(self.potential, self.recorder, self.batching, self.like(width), self.pool)


Model: TypeAlias = JaxModel | HostModel
Density: TypeAlias = LogDensity | HostDensity


def checked_cores(cores: int | None) -> int:
    """By default, all that this process may use."""
    return threads.available() if cores is None else checks.count("cores", cores)


@contextlib.contextmanager
def opened(
    logdensity_fn: LogDensity,
    layout: Layout,
    args: tuple[Any, ...],
    keep: Callable[[PyTree], PyTree] | None,
    batching: Batching,
    cores: int | None = None,
) -> Iterator[JaxModel]:
    """The model, and the context in which to run it: its mesh, and the library's own rules."""
    with batching.tracing(args) as args:
        potential = potential_of(logdensity_fn, layout, args)
        with RowPool(checked_cores(cores)) as pool, own_rules():
            recorder, stored = recorder_of(keep, layout)
            yield JaxModel(layout, stored, batching.beside(potential), potential, recorder, pool)


@contextlib.contextmanager
def opened_anywhere(
    density: Density,
    layout: Layout,
    args: tuple[Any, ...],
    keep: Callable[[PyTree], PyTree] | None,
    batching: Batching,
    cores: int | None = None,
) -> Iterator[Model]:
    """Like `opened`, for a density in JAX or on the host."""
    if not isinstance(density, HostDensity):
        with opened(density, layout, args, keep, batching, cores) as model:
            yield model
        return
    if checks.is_inside_transformation() or checks.is_traced(args):
        raise TypeError("A HostDensity cannot be traced. Call sample outside jit and vmap.")
    if batching != Batching():
        raise ValueError(
            "Leave out devices and batch_size: a HostDensity takes one point at a time, on the "
            "host, and cores= divides its rounds."
        )
    check_args(args)
    check_keep(keep)
    with RowPool(checked_cores(cores) if density.thread_safe else 1) as pool, own_rules():
        yield HostModel(density, layout, args, keep, pool)
