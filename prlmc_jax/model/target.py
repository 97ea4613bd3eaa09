"""What a run asks of a model, and the answer for one that is written in JAX."""

import functools
from typing import Any, Protocol

import jax
import numpy as np
from jax.tree_util import Partial

from prlmc_jax.model import widening
from prlmc_jax.model.batching import Batching
from prlmc_jax.model.point import Point
from prlmc_jax.runtime import compiling, programs
from prlmc_jax.runtime.arrays import Array, fetch

_HOST = "cpu"  # the platform on which NumPy reads a gradient with no copy


class Target(Protocol):
    """Its methods take the flat positions of one round, in NumPy."""

    @property
    def work(self) -> int:
        """Roughly, how many numbers one gradient computes."""

    @property
    def accelerator(self) -> Any:
        """A function that puts arrays on one, if `evaluate` takes and gives them there; or None."""

    @property
    def can_widen(self) -> bool:
        """Whether the model has 32 bits, and `evaluate` may be given positions of 64."""

    def evaluate(self, positions: Array) -> Point:
        """The potential and its gradient, in the type of the positions."""

    def record(self, positions: Array) -> list[Array]:
        """The leaves that are stored for these draws."""


class JaxTarget:
    """A `Target` that compiles the batched gradient, and nothing else."""

    def __init__(
        self, potential: Partial, recorder: Partial | None, batching: Batching, like: Array
    ) -> None:
        """`like` has the shape and the type of a round's positions."""
        self._potential, self._recorder = batching.uploaded((potential, recorder))
        self._batching, self._like = batching.safe_for(potential), like
        self._options = compiling.options(batching.device)
        self.work = programs.work(potential)
        is_host = batching.device.platform == _HOST
        self.accelerator = None if is_host or batching.spans_hosts else batching.uploaded

    @functools.cached_property
    def can_widen(self) -> bool:
        return widening.is_possible(self._potential, self._like, self._batching.device)

    def evaluate(self, positions: Array) -> Point:
        if positions.dtype != self._like.dtype:
            parts = self._call(_wide, self._potential, *widening.split(positions))
            return Point(positions, *widening.joined(fetch(parts)))
        values, gradients = self._call(_gradients, self._potential, positions)
        if isinstance(positions, np.ndarray):
            values, gradients = np.asarray(values), np.asarray(gradients)
        return Point(positions, values, gradients)

    def record(self, positions: Array) -> list[Array]:
        assert self._recorder is not None
        return fetch(self._call(recorded, self._recorder, positions))

    def compiled(self) -> Any:
        """The batched gradient, for its memory analysis."""
        program = programs.jitted(_gradients, self._potential, self._options)
        given = self._batching, self._batching.place(self._like)
        return program.lower(*self._potential.args, *given).compile()

    def _call(self, fn: Any, staged: Partial, *arrays: Array) -> Any:
        program = programs.jitted(fn, staged, self._options)
        return program(*staged.args, self._batching, *self._batching.place(arrays))


def recorded(recorder: Partial, batching: Batching, positions: jax.Array) -> Any:
    size = min(batching.batch_size or len(positions), len(positions))
    return jax.lax.map(recorder, positions, batch_size=size)


def _gradients(potential: Partial, batching: Batching, positions: jax.Array) -> Any:
    return batching.evaluate(potential, positions)


def _wide(potential: Partial, batching: Batching, high: jax.Array, low: jax.Array) -> Any:
    return widening.evaluated(potential, batching, high, low)
