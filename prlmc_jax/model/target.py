"""What a run asks of a model, and the answer for one that is written in JAX."""

import functools
from typing import Any, Protocol

import jax
import numpy as np
from jax.tree_util import Partial

from prlmc_jax.model import widening
from prlmc_jax.model.batching import Batching
from prlmc_jax.model.point import Point
from prlmc_jax.model.row_pool import RowPool
from prlmc_jax.runtime import compiling, programs
from prlmc_jax.runtime.arrays import Array, concatenated, fetch, num_parts, own_rules

# A chunk of a round that computes so many numbers stays near the processor's cache, and takes far
# longer than its dispatch. Data that all its rows read must be read for enough rows to repay that.
_CHUNK, _SHARING = 2**20, 8


class Target(Protocol):
    """Its methods take the flat positions of one round, in NumPy."""

    @property
    def accelerator(self) -> Any:
        """A function that puts arrays on one, if `evaluate` takes and gives them there; or None."""

    @property
    def can_widen(self) -> bool:
        """Whether the model has 32 bits, and `evaluate` may be given positions of 64."""

    @property
    def work(self) -> int:
        """About how many numbers one value of the density handles."""

    def evaluate(self, positions: Array) -> Point:
        """The potential and its gradient, in the type of the positions."""

    def record(self, positions: Array) -> list[Array]:
        """The leaves that are stored for these draws."""


class JaxTarget:
    """A `Target` that compiles the batched gradient, and nothing else."""

    def __init__(
        self,
        potential: Partial,
        recorder: Partial | None,
        batching: Batching,
        like: Array,
        pool: RowPool,
    ) -> None:
        """`like` has the shape and the type of a round's positions."""
        self._potential, self._recorder = batching.uploaded((potential, recorder))
        self._batching, self._like = batching.safe_for(potential), like
        work, is_host = programs.program_of(potential).work, not batching.is_accelerated
        self.work = work.read
        self._options = compiling.options(batching.device, work.computed)
        self.accelerator = None if is_host or batching.spans_hosts else batching.uploaded
        # A division that the user has asked for stands, and their callbacks get no threads.
        is_free = is_host and batching == Batching() and not programs.callbacks(potential)
        # Batched LAPACK waits for XLA's threads, which other chunks could all be holding.
        is_free = is_free and not programs.calls_a_library(potential)
        self._num_chunks = _num_chunks(len(like), work) if is_free else 1
        self._map, self._executables = pool.mapper(), dict[Any, Any]()

    @functools.cached_property
    def can_widen(self) -> bool:
        return widening.is_possible(self._potential, self._like, self._batching.device)

    def evaluate(self, positions: Array) -> Point:
        if positions.dtype != self._like.dtype:
            parts = self._in_chunks(_wide, *widening.split(positions))
            return Point(positions, *widening.joined(parts))
        if not isinstance(positions, np.ndarray):
            return Point(positions, *self._call(_gradients, self._potential, positions))
        return Point(positions, *self._in_chunks(_gradients, positions))

    def record(self, positions: Array) -> list[Array]:
        assert self._recorder is not None
        return fetch(self._call(recorded, self._recorder, positions))

    def compiled(self) -> Any:
        """The batched gradient, for its memory analysis."""
        return self._compiled(_gradients, self._batching.place(self._like))

    def _compiled(self, fn: Any, *arrays: Array) -> Any:
        """Unlike a jitted function, it does not depend on the settings of the calling thread."""
        if fn not in self._executables:
            program = programs.jitted(fn, self._potential, self._options)
            lowered = program.lower(*self._potential.args, self._batching, *arrays)
            self._executables[fn] = lowered.compile()
        return self._executables[fn]

    def _in_chunks(self, fn: Any, *arrays: Array) -> Any:
        """`fn` of the potential and these rows, as NumPy's arrays."""
        if self._num_chunks == 1:
            found = self._call(fn, self._potential, *arrays)
            return fetch(found) if self.accelerator else jax.tree.map(np.asarray, found)
        chunks = list(zip(*(np.split(array, self._num_chunks) for array in arrays), strict=True))
        program, is_wide = self._compiled(fn, *chunks[0]), jax.config.read("jax_enable_x64")

        def evaluated(chunk: tuple[Array, ...]) -> Any:
            with jax.enable_x64(is_wide), own_rules():  # Each thread has settings of its own.
                found = program(*self._potential.args, self._batching, *chunk)
                return jax.tree.map(np.asarray, found)

        return concatenated(self._map(evaluated, chunks))

    def _call(self, fn: Any, staged: Partial, *arrays: Array) -> Any:
        program = programs.jitted(fn, staged, self._options)
        return program(*staged.args, self._batching, *self._batching.place(arrays))


def _num_chunks(width: int, work: programs.Work) -> int:
    """The equal parts of a round. They follow from counts, so that a key fixes the draws."""
    shared = (work.read - work.computed) / max(work.computed, 1)
    least = max(_CHUNK / max(work.computed, 1), _SHARING * shared, 1)
    return num_parts(width, least)


def recorded(recorder: Partial, batching: Batching, positions: jax.Array) -> Any:
    size = min(batching.batch_size or len(positions), len(positions))
    return jax.lax.map(recorder, positions, batch_size=size)


def _gradients(potential: Partial, batching: Batching, positions: jax.Array) -> Any:
    return batching.evaluate(potential, positions)


def _wide(potential: Partial, batching: Batching, high: jax.Array, low: jax.Array) -> Any:
    return widening.evaluated(potential, batching, high, low)
