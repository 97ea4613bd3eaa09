"""Decide when to look for a latent field, and begin warm-up under its map.

A large model is tested at once for a sparse Hessian, which takes one round. Any other is left to
the frame and the bend, unless its chains then turn out to be slow.
"""

import functools
from collections.abc import Callable

import numpy as np

from prlmc_jax.driver.request import Job
from prlmc_jax.engine.snapshot import Snapshot, unsearched
from prlmc_jax.engine.tuning import LARGE_FIELD
from prlmc_jax.model.batching import Point, in_rounds
from prlmc_jax.runtime.anywhere import Array, integer
from prlmc_jax.search.field import finding
from prlmc_jax.search.field.density import Density, NoField
from prlmc_jax.search.field.elimination import LARGEST_CORE
from prlmc_jax.transport.field import Field

_PATIENCE = 120  # rounds of warm-up, in which a bend can show what it is able to do
_SLOW = 0.15  # the step times the friction: about the share of a draw that a round gives


def is_tested_first(job: Job) -> bool:
    return job.form.layout.size > LARGE_FIELD and not job.setup.batching.spans_hosts


def if_sparse(job: Job, snapshot: Snapshot, starts: Array) -> Snapshot:
    """For a run that has not searched: the snapshot with a field, or with the rounds spent."""
    return _tried(job, snapshot, finding.sparse, starts[0])


def is_ripe(snapshot: Snapshot) -> bool:
    """Whether the run is old enough to be judged by `is_slow`."""
    return bool(snapshot.rounds >= snapshot.stages[0, 0] + _PATIENCE)


def is_slow(snapshot: Snapshot) -> bool:
    tuning = snapshot.tuning
    print("pace", snapshot.rounds, tuning.step_size, tuning.friction, tuning.is_exact, tuning.bend.is_used)  # DEBUG
    is_plain = tuning.field is None and tuning.mixture is None
    is_possible = is_plain and len(tuning.hottest) <= LARGEST_CORE
    return is_possible and bool(tuning.step_size * tuning.friction < _SLOW)


def if_any(job: Job, snapshot: Snapshot) -> Snapshot:
    """For a run whose chains are slow: the same, from one of their positions."""
    if job.setup.batching.spans_hosts:
        return snapshot
    typical = snapshot.logdensities.argsort()[len(snapshot.logdensities) // 2]
    return _tried(job, snapshot, finding.dense, snapshot.positions[typical])


def _tried(
    job: Job, snapshot: Snapshot, find: Callable[[Density, np.ndarray], Field], start: Array
) -> Snapshot:
    setup, spare = job.setup, job.max_rounds - int(snapshot.rounds) - 1
    evaluate = functools.partial(in_rounds, job.potential, setup.batching, setup.width)
    density = Density(evaluate, setup.width, start.dtype, lambda n: n <= spare and job.has_time())
    try:
        field = find(density, np.asarray(start, np.float64))
    except NoField as error:
        print("no field:", error, density.rounds)  # DEBUG
        return snapshot._replace(rounds=snapshot.rounds + integer(density.rounds))
    center = evaluate(field.center[None]).at(np.zeros(setup.num_chains, int))
    rounds = snapshot.rounds + integer(density.rounds + 1)
    return _begun(snapshot, field, center)._replace(rounds=rounds)


def _begun(snapshot: Snapshot, field: Field, points: Point) -> Snapshot:
    """A snapshot at the beginning of warm-up."""
    old = snapshot.tuning
    fresh = unsearched(snapshot.key, len(points.value), field.center, old.target_bias, 1)
    tuning = fresh.tuning.around(field)._replace(spacing=old.spacing)
    return fresh.at(points)._replace(tuning=tuning, modes=snapshot.modes)
