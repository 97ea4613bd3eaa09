"""Decide when a run is given the map of a latent field, and when it is better off with none.

A large model is tested at once for a sparse Hessian, which takes two rounds. Any other begins with
the frame and the bend alone. If the chains then prove slow, the other way is put on trial.
"""

from contextlib import nullcontext

import jax
import numpy as np

from prlmc_jax.driver.field_search import Seeker, charged
from prlmc_jax.driver.searching import searched
from prlmc_jax.engine.setup import Setup
from prlmc_jax.engine.snapshot import Snapshot, dealt
from prlmc_jax.engine.tuning import LARGE_FIELD
from prlmc_jax.runtime.anywhere import Array, constant, integer
from prlmc_jax.runtime.checks import is_inside_transformation, is_traced
from prlmc_jax.search.field import finding
from prlmc_jax.search.field.elimination import LARGEST_CORE

AGES = 120, 240, 480, 1000
"""Rounds after which a map is judged. By the first it has shown what it can do.

Its pace may yet fall, as the chains find a tail. A search that fails is repeated at the last.
"""

# The `pace` below which a field is sought, and that below which one is doubted. Models that a bend
# suits stay above 0.27. Thousands of coordinates that are slightly skewed leave a field 0.15.
_SLOW, _HOPELESS = 0.25, 0.08
_NUM_TYPICAL = 7  # positions of chains, from which a rival begins


def is_tested_first(setup: Setup, size: int) -> bool:
    return size > LARGE_FIELD and not setup.batching.spans_hosts


def if_sparse(seeker: Seeker, snapshot: Snapshot, starts: Array) -> Snapshot:
    """For a run that has not searched: the snapshot with a field, or only with the rounds spent.

    Under `jit` or `vmap` this happens while the run is traced, if the density's data are known.
    """
    if is_traced(seeker.potential) or not is_tested_first(seeker.setup, starts.shape[1]):
        return snapshot
    known = constant(np.zeros((1, starts.shape[1]))) if is_traced(starts) else starts
    with jax.ensure_compile_time_eval() if is_inside_transformation() else nullcontext():
        seeker = seeker._replace(potential=seeker.setup.batching.uploaded(seeker.potential))
        density = seeker.density(snapshot)
        is_sparse = finding.seems_sparse(density, np.asarray(known, np.float64))
        snapshot = charged(snapshot, density)
        return seeker.tried(snapshot, finding.sparse, known) if is_sparse else snapshot


def age(snapshot: Snapshot) -> int:
    """The rounds since the first review."""
    return int(snapshot.rounds - snapshot.stages[0, 0])


def pace(snapshot: Snapshot) -> float:
    """About the share of an independent draw that a chain gains in a round."""
    return float(snapshot.tuning.step_size * snapshot.tuning.friction)


def is_slow(setup: Setup, snapshot: Snapshot) -> bool:
    """Whether a `rival` is worth its rounds. A field can hold only one mode."""
    tuning, modes = snapshot.tuning, snapshot.modes
    if tuning.field is not None:
        return pace(snapshot) < _HOPELESS
    is_single = tuning.mixture is None and not modes.is_ridge and not modes.missing > 0
    is_possible = 2 < len(tuning.hottest) <= LARGEST_CORE and not setup.batching.spans_hosts
    return is_single and is_possible and pace(snapshot) < _SLOW


def is_fresh(snapshot: Snapshot) -> bool:
    return not snapshot.stages.any()


def rival(seeker: Seeker, snapshot: Snapshot) -> Snapshot:
    """A run that begins again with a field, or without its own; or this one, if none is found."""
    typical = dealt(snapshot.positions, _NUM_TYPICAL)
    if snapshot.tuning.field is None:
        snapshot = seeker.tried(snapshot, finding.dense, typical)
    else:
        snapshot = snapshot.afresh(typical[0])
    if not is_fresh(snapshot):
        return snapshot
    limits = integer(seeker.last_round), None, seeker.may_go_on
    return searched(seeker.potential, seeker.setup, snapshot, typical[:1], *limits)
