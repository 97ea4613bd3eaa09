"""Run the search, and put a snapshot's chains where it has found the mass."""

import functools
from collections.abc import Callable

import numpy as np
from jax.tree_util import Partial

from prlmc_jax.driver import field_search
from prlmc_jax.driver.random_starts import RandomStarts
from prlmc_jax.engine.setup import Setup
from prlmc_jax.engine.snapshot import Snapshot
from prlmc_jax.model.batching import in_rounds
from prlmc_jax.runtime import streams
from prlmc_jax.runtime.anywhere import Array, integer, namespace, typed_like
from prlmc_jax.search import multistart, second_look


def searched(
    potential: Partial,
    setup: Setup,
    snapshot: Snapshot,
    starts: Array,
    max_rounds: Array,
    source: RandomStarts | None = None,
    has_time: Callable[[], bool] = lambda: True,
) -> Snapshot:
    """Search from one row of `starts` or more, of which their `source` replaces bad ones.

    A snapshot that has a field knows where the mass is already.
    """
    if snapshot.tuning.field is not None:
        return field_search.begun(potential, setup, snapshot)
    xp, agreed = namespace(snapshot, starts), setup.batching.agreed
    evaluate = functools.partial(in_rounds, potential, setup.batching, setup.width)
    if source is not None:
        starts, attempts = source.finite(evaluate, starts, reads=potential)
        snapshot = snapshot._replace(
            rounds=snapshot.rounds + attempts * -(-len(starts) // setup.width)
        )
    limits = max_rounds - snapshot.rounds - 1, has_time, agreed
    found = multistart.search(
        evaluate, setup.width, starts, _noise(setup, snapshot, starts), *limits
    )
    value = xp.where(xp.isfinite(found.value), found.value, np.inf)
    after = snapshot._replace(
        tuning=snapshot.tuning._replace(frame=found.frame, mixture=found.mixture),
        positions=xp.tile(found.frame.center, (setup.num_chains, 1)),
        logdensities=xp.full_like(
            snapshot.logdensities, xp.where(found.rounds > 0, -value, np.nan)
        ),
        rounds=snapshot.rounds + found.rounds,
        modes=typed_like(snapshot.modes, found.modes),
    )
    return agreed(after)


def searched_again(seeker: field_search.Seeker, snapshot: Snapshot) -> Snapshot:
    """A snapshot that begins again in a better basin, or this one with the rounds spent."""
    potential, setup, last_round, may_go_on = seeker
    typical = snapshot.positions[np.argsort(snapshot.logdensities)[len(snapshot.positions) // 2]]
    evaluate = functools.partial(in_rounds, potential, setup.batching, setup.width)
    origin = 0 * typical[None]
    limits = integer(last_round) - snapshot.rounds - 1, may_go_on, setup.batching.agreed
    noise = _noise(setup, snapshot, origin)
    probe, scouts = multistart.equipped(evaluate, setup.width, origin, noise, *limits)
    start, rounds = second_look.better_start(probe, typical, scouts)
    snapshot = snapshot._replace(rounds=snapshot.rounds + rounds)
    if start is None:
        return snapshot
    fresh = snapshot.afresh(start)
    return searched(potential, setup, fresh, start[None], integer(last_round), None, may_go_on)


def _noise(setup: Setup, snapshot: Snapshot, starts: Array) -> Array:
    shape = multistart.noise_shape(starts, setup.width)
    return streams.uniform(snapshot.key, streams.SEARCH, shape).astype(starts.dtype)
