"""Run a search for a latent field, and put a snapshot's chains under the map that it finds."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from prlmc_jax.adaptation import review
from prlmc_jax.engine.setup import Choice, Setup
from prlmc_jax.engine.snapshot import Snapshot
from prlmc_jax.model.batching import Batching, in_rounds, lowered_round
from prlmc_jax.model.widening import widened
from prlmc_jax.runtime import streams
from prlmc_jax.runtime.anywhere import Array, constant, integer, select
from prlmc_jax.search.field.density import Density, NoField
from prlmc_jax.transport.field import Field

_MOST_GRADIENTS = 96_000  # of a search, or as many rounds as they are at a width of 64
_TO_BEGIN = 4  # rounds that a run needs between that and its first stage


class Seeker(NamedTuple):
    """What a search may use. It runs on the host, so the potential must not be traced."""

    potential: Partial
    setup: Setup
    last_round: int
    may_go_on: Callable[[], bool] = lambda: True

    def density(self, snapshot: Snapshot) -> Density:
        width, left = self.setup.width, self.last_round - int(snapshot.rounds) - _TO_BEGIN
        spare = min(left, _MOST_GRADIENTS / min(width, 64))
        evaluate = functools.partial(in_rounds, self.potential, self.setup.batching, width)
        dtype = snapshot.positions.dtype
        return Density(evaluate, width, dtype, lambda n: n <= spare and self.may_go_on())

    def tried(
        self, snapshot: Snapshot, find: Callable[[Density, np.ndarray], Field], starts: Array
    ) -> Snapshot:
        """A snapshot that knows a field and nothing else, or the same with the rounds spent."""
        density, dtype = self.density(snapshot), snapshot.positions.dtype
        try:
            with self._in_64_bits(density, starts.shape[1]):
                field = find(density, np.asarray(starts, np.float64))
        except (NoField, np.linalg.LinAlgError):
            return charged(snapshot, density)
        field = jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, field)
        fresh = charged(snapshot, density).afresh(field.center)
        return fresh._replace(tuning=fresh.tuning.around(field), modes=snapshot.modes)

    @contextlib.contextmanager
    def _in_64_bits(self, density: Density, size: int) -> Iterator[None]:
        """Switch the density to 64 bits, wherever the hardware and the model allow them.

        A field rests on differences between Hessians, which are themselves differences.
        """
        batching, width = self.setup.batching, density.width
        if density.dtype != np.float64 and batching.device.platform != "tpu":
            half = max((batching.batch_size or width) // 2, 1)  # That needs the same memory.
            halved = dataclasses.replace(batching, batch_size=half)
            with jax.enable_x64(True):
                potential = widened(self.potential)
                if _compiles(potential, halved, (width, size)):
                    density.evaluate = functools.partial(in_rounds, potential, halved, width)
                    density.dtype = np.float64
                    yield
                    return
        yield


def charged(snapshot: Snapshot, density: Density) -> Snapshot:
    return snapshot._replace(rounds=snapshot.rounds + integer(density.rounds))


def begun(potential: Partial, setup: Setup, snapshot: Snapshot) -> Snapshot:
    """Put the chains of a snapshot that knows only its field in that field's Gaussian law."""
    field = snapshot.tuning.field
    assert field is not None
    u = 3**0.5 * streams.uniform(snapshot.key, streams.SEARCH, snapshot.positions.shape)
    u = u.astype(field.center.dtype) * (np.arange(len(u)) > 0)[:, None]  # The center is a safe row.
    points = in_rounds(potential, setup.batching, setup.width, field.position(u)[0])
    snapshot = snapshot.at(select(points.is_finite(), points, points.at(np.s_[:1])))._replace(
        rounds=snapshot.rounds + integer(-(-len(u) // setup.width))
    )
    if setup.choice is Choice.PICARD:
        return snapshot
    # These are nearly draws, so there is nothing for the window to do before the walkers.
    return review.handed_over(potential, setup, snapshot)._replace(warmup_rounds=integer(0))


def _compiles(potential: Partial, batching: Batching, shape: tuple[int, int]) -> bool:
    try:
        lowered_round(potential, batching, constant(np.zeros(shape))).compile()
    except Exception:  # JAX has no one error for a clash of types.
        return False
    return True
