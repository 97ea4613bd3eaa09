"""Decide when a run is given the map of a latent field, and when it is better off with none.

A large model is tested at once for a sparse Hessian, which takes two rounds. Any other begins with
the frame and the bend alone. If the chains then prove slow, the other way is put on trial.
"""

from collections.abc import Callable

import numpy as np

from prlmc_jax.driver.field_search import charged, density_of, tried
from prlmc_jax.driver.request import Job
from prlmc_jax.driver.searching import searched
from prlmc_jax.engine.snapshot import Snapshot, dealt
from prlmc_jax.engine.tuning import LARGE_FIELD
from prlmc_jax.runtime.anywhere import Array, integer
from prlmc_jax.search.field import finding
from prlmc_jax.search.field.elimination import LARGEST_CORE

AGES = 120, 1000
"""Rounds after which a map has shown what it can do, and then a failed search is repeated."""

# The `pace` below which a field is sought, and that below which one is doubted. Models that a bend
# suits have 0.35 or more. Thousands of coordinates that are slightly skewed leave a field 0.15.
_SLOW, _HOPELESS = 0.3, 0.08
_NUM_TYPICAL = 7  # positions of chains, from which a rival begins


def is_tested_first(job: Job) -> bool:
    return job.form.layout.size > LARGE_FIELD and not job.setup.batching.spans_hosts


def if_sparse(job: Job, snapshot: Snapshot, starts: Array) -> Snapshot:
    """For a run that has not searched: the snapshot with a field, or only with the rounds spent."""
    density = density_of(job, snapshot, job.has_time)
    is_sparse = finding.seems_sparse(density, np.asarray(starts, np.float64))
    snapshot = charged(snapshot, density)
    return tried(job, snapshot, finding.sparse, starts, job.has_time) if is_sparse else snapshot


def age(snapshot: Snapshot) -> int:
    """The rounds since the first review."""
    return int(snapshot.rounds - snapshot.stages[0, 0])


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
    typical = dealt(snapshot.positions, _NUM_TYPICAL)
    if snapshot.tuning.field is None:
        return tried(job, snapshot, finding.dense, typical, may_go_on)
    fresh, last_round = snapshot.afresh(typical[0]), integer(job.max_rounds)
    return searched(job.potential, job.setup, fresh, typical[:1], last_round, None, may_go_on)
