"""Decide when a run is given the map of a latent field, and when it is better off with none.

A large model is tested at once for a sparse Hessian, which takes two rounds. Any other begins with
the frame and the bend alone. If the chains then prove slow, the other way is put on trial.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator

import jax
import numpy as np

from prlmc_jax.adaptation import review
from prlmc_jax.driver.request import Job
from prlmc_jax.driver.searching import searched
from prlmc_jax.engine.setup import Choice
from prlmc_jax.engine.snapshot import Snapshot, unsearched
from prlmc_jax.engine.tuning import LARGE_FIELD
from prlmc_jax.model.batching import in_rounds
from prlmc_jax.runtime import streams
from prlmc_jax.runtime.anywhere import Array, integer, select
from prlmc_jax.search.field import finding
from prlmc_jax.search.field.density import Density, NoField
from prlmc_jax.search.field.elimination import LARGEST_CORE
from prlmc_jax.transport.field import Field

_PATIENCE = 120  # rounds of warm-up, after which a map has shown what it can do
# The `pace` below which a field is sought, and that below which one is doubted. Models that a bend
# suits have 0.35 or more. Thousands of coordinates that are slightly skewed leave a field 0.15.
_SLOW, _HOPELESS = 0.3, 0.08
_MOST_GRADIENTS = 96_000  # of a search for a field, or as many rounds as they are at a width of 64
_TO_BEGIN = 4  # rounds that a run needs between that and its first stage


def is_tested_first(job: Job) -> bool:
    return job.form.layout.size > LARGE_FIELD and not job.setup.batching.spans_hosts


def if_sparse(job: Job, snapshot: Snapshot, starts: Array) -> Snapshot:
    """For a run that has not searched: the snapshot with a field, or only with the rounds spent."""
    density = _density(job, snapshot, job.has_time)
    is_sparse = finding.seems_sparse(density, np.asarray(starts, np.float64))
    snapshot = snapshot._replace(rounds=snapshot.rounds + integer(density.rounds))
    return _tried(job, snapshot, finding.sparse, starts, job.has_time) if is_sparse else snapshot


def is_ripe(snapshot: Snapshot) -> bool:
    """Whether the tuning is old enough for its `pace` to be judged."""
    return bool(snapshot.rounds >= snapshot.stages[0, 0] + _PATIENCE)


def pace(snapshot: Snapshot) -> float:
    """About the share of an independent draw that a chain gains in a round."""
    return float(snapshot.tuning.step_size * snapshot.tuning.friction)


def is_slow(job: Job, snapshot: Snapshot) -> bool:
    """Whether a `rival` is worth its rounds. A field can hold only one mode."""
    tuning, modes = snapshot.tuning, snapshot.modes
    if tuning.field is not None:
        return pace(snapshot) < _HOPELESS
    is_single = tuning.mixture is None and not modes.is_ridge and not modes.missing > 0
    is_possible = 2 < job.form.layout.size <= LARGEST_CORE and not job.setup.batching.spans_hosts
    return is_single and is_possible and pace(snapshot) < _SLOW


def is_fresh(snapshot: Snapshot) -> bool:
    return not snapshot.stages.any()


def rival(job: Job, snapshot: Snapshot, may_go_on: Callable[[], bool]) -> Snapshot:
    """A run that begins again with a field, or without its own; or this one, if none is found."""
    typical = snapshot.positions[snapshot.logdensities.argsort()[[len(snapshot.positions) // 2]]]
    if snapshot.tuning.field is None:
        return _tried(job, snapshot, finding.dense, typical, may_go_on)
    fresh, last_round = _afresh(snapshot, typical[0]), integer(job.max_rounds)
    return searched(job.potential, job.setup, fresh, typical, last_round, None, may_go_on)


def _tried(
    job: Job,
    snapshot: Snapshot,
    find: Callable[[Density, np.ndarray], Field],
    starts: Array,
    may_go_on: Callable[[], bool],
) -> Snapshot:
    setup, evaluate = (
        job.setup,
        functools.partial(in_rounds, job.potential, job.setup.batching, job.setup.width),
    )
    density = _density(job, snapshot, may_go_on)
    try:
        with _in_64_bits(job, density) as precise:
            field = find(precise, np.asarray(starts, np.float64))
    except (NoField, np.linalg.LinAlgError):
        return snapshot._replace(rounds=snapshot.rounds + integer(density.rounds))

    field = jax.tree.map(lambda x: x.astype(starts.dtype) if x.dtype.kind == "f" else x, field)
    fresh = _afresh(snapshot, field.center)
    spread = 3**0.5 * streams.uniform(snapshot.key, streams.SEARCH, fresh.positions.shape)
    spread = spread.astype(starts.dtype) * (np.arange(len(spread)) > 0)[:, None]
    points = evaluate(field.position(spread)[0])  # The first is the center, where all is finite.
    fresh = fresh.at(select(points.is_finite(), points, points.at(np.s_[:1])))._replace(
        tuning=fresh.tuning.around(field),
        rounds=snapshot.rounds + integer(density.rounds + density.rounds_for(len(spread))),
        modes=snapshot.modes,
    )
    if setup.choice is Choice.PICARD:
        return fresh
    # These are nearly draws, so there is nothing for the window to do before the walkers.
    handed_over = review.handed_over(job.potential, setup, fresh)
    return handed_over._replace(warmup_rounds=integer(0))


def _density(job: Job, snapshot: Snapshot, may_go_on: Callable[[], bool]) -> Density:
    width = job.setup.width
    spare = min(job.max_rounds - int(snapshot.rounds) - _TO_BEGIN, _MOST_GRADIENTS / min(width, 64))
    evaluate = functools.partial(in_rounds, job.potential, job.setup.batching, width)
    return Density(evaluate, width, job.form.layout.dtype, lambda n: n <= spare and may_go_on())


@contextlib.contextmanager
def _in_64_bits(job: Job, density: Density) -> Iterator[Density]:
    """A field rests on differences between Hessians, which are themselves differences.

    So it is found in 64 bits wherever the hardware and the density allow them.
    """
    batching = job.setup.batching
    if density.dtype == np.float64 or batching.device.platform == "tpu":
        yield density
        return
    with jax.enable_x64(True):
        if (potential := job.widened()) is not None:
            half = max((batching.batch_size or density.width) // 2, 1)  # It needs the same memory.
            halved = dataclasses.replace(batching, batch_size=half)
            evaluate = functools.partial(
                in_rounds, batching.uploaded(potential), halved, density.width
            )
            density.evaluate, density.dtype = evaluate, np.float64
            yield density
            return
    yield density


def _afresh(snapshot: Snapshot, start: Array) -> Snapshot:
    """One that has spent the same rounds, and has learnt nothing."""
    old = snapshot.tuning
    fresh = unsearched(snapshot.key, len(snapshot.positions), start, old.target_bias, 1)
    return fresh._replace(tuning=fresh.tuning._replace(spacing=old.spacing), rounds=snapshot.rounds)
