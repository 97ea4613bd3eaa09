"""Run a search for a latent field, and put a snapshot's chains under the map that it finds."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax.tree_util import Partial

from prlmc_jax.adaptation import review
from prlmc_jax.driver.request import Job
from prlmc_jax.engine.setup import Choice
from prlmc_jax.engine.snapshot import Snapshot
from prlmc_jax.model.batching import Batching, in_rounds, lowered_round
from prlmc_jax.model.widening import widened
from prlmc_jax.runtime import streams
from prlmc_jax.runtime.anywhere import Array, constant, integer, select
from prlmc_jax.search.field.density import Density, NoField
from prlmc_jax.transport.field import Field

_MOST_GRADIENTS = 96_000  # of a search, or as many rounds as they are at a width of 64
_TO_BEGIN = 4  # rounds that a run needs between that and its first stage


def density_of(job: Job, snapshot: Snapshot, may_go_on: Callable[[], bool]) -> Density:
    width = job.setup.width
    spare = min(job.max_rounds - int(snapshot.rounds) - _TO_BEGIN, _MOST_GRADIENTS / min(width, 64))
    evaluate = functools.partial(in_rounds, job.potential, job.setup.batching, width)
    return Density(evaluate, width, job.form.layout.dtype, lambda n: n <= spare and may_go_on())


def charged(snapshot: Snapshot, density: Density) -> Snapshot:
    return snapshot._replace(rounds=snapshot.rounds + integer(density.rounds))


def tried(
    job: Job,
    snapshot: Snapshot,
    find: Callable[[Density, np.ndarray], Field],
    starts: Array,
    may_go_on: Callable[[], bool],
) -> Snapshot:
    """A snapshot that begins warm-up under a field, or the same one with the rounds spent."""
    density = density_of(job, snapshot, may_go_on)
    try:
        with _in_64_bits(job, density):
            field = find(density, np.asarray(starts, np.float64))
    except (NoField, np.linalg.LinAlgError):
        return charged(snapshot, density)
    field = jax.tree.map(lambda x: x.astype(starts.dtype) if x.dtype.kind == "f" else x, field)
    return _begun(job, charged(snapshot, density), field)


@contextlib.contextmanager
def _in_64_bits(job: Job, density: Density) -> Iterator[None]:
    """Switch the density to 64 bits, wherever the hardware and the model allow them.

    A field rests on differences between Hessians, which are themselves differences.
    """
    batching, width = job.setup.batching, density.width
    if density.dtype != np.float64 and batching.device.platform != "tpu":
        half = max((batching.batch_size or width) // 2, 1)  # That needs the same memory.
        halved = dataclasses.replace(batching, batch_size=half)
        with jax.enable_x64(True):
            potential = widened(job.potential)
            if _compiles(potential, halved, (width, job.form.layout.size)):
                density.evaluate = functools.partial(in_rounds, potential, halved, width)
                density.dtype = np.float64
                yield
                return
    yield


def _compiles(potential: Partial, batching: Batching, shape: tuple[int, int]) -> bool:
    try:
        lowered_round(potential, batching, constant(np.zeros(shape))).compile()
    except Exception:  # JAX has no one error for a clash of types.
        return False
    return True


def _begun(job: Job, snapshot: Snapshot, field: Field) -> Snapshot:
    setup, fresh = job.setup, snapshot.afresh(field.center)
    u = 3**0.5 * streams.uniform(snapshot.key, streams.SEARCH, fresh.positions.shape)
    u = u.astype(field.center.dtype) * (np.arange(len(u)) > 0)[:, None]  # The center is a safe row.
    points = in_rounds(job.potential, setup.batching, setup.width, field.position(u)[0])
    fresh = fresh.at(select(points.is_finite(), points, points.at(np.s_[:1])))._replace(
        tuning=fresh.tuning.around(field),
        rounds=fresh.rounds + integer(-(-len(u) // setup.width)),
        modes=snapshot.modes,
    )
    if setup.choice is Choice.PICARD:
        return fresh
    # These are nearly draws, so there is nothing for the window to do before the walkers.
    return review.handed_over(job.potential, setup, fresh)._replace(warmup_rounds=integer(0))
