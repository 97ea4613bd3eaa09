"""Where the search for modes stands, between its turns."""

from typing import NamedTuple

import numpy as np

from prlmc_jax.model.batching import Point
from prlmc_jax.runtime.anywhere import (
    FALSE,
    TRUE,
    Array,
    integer,
    namespace,
)
from prlmc_jax.search import laplace
from prlmc_jax.search.laplace import Party, Site
from prlmc_jax.search.lbfgs import Lanes
from prlmc_jax.search.sites import Sites

_MARGIN = 12  # nats, and one more for each coordinate


class Search(NamedTuple):
    party: Party
    is_loose: Array  # for each scout, whether it may yet lead to a new mode
    is_swept: Array  # and whether it began far off, so that it must come low at once or be dropped
    steps_left: Array  # that the scouts may take on their own
    are_inside: Array  # whether all the user's starts have a finite density
    best: Site
    latest: Site
    slab: Site
    sites: Sites
    copies: Point  # for each scout, the last relabelling of the best site that one has found
    is_ridge: Array
    num_sweeps: Array
    num_modes: Array  # at the last sweep
    idle_sweeps: Array  # since that number grew
    is_crowded: Array  # whether good scouts were left when the table was full
    next_start: Array
    climbs: Array  # These three say what the next turn does. If none is set, the search is over.
    sweeps: Array
    tests_ridge: Array

    @property
    def has_copies(self) -> Array:
        return (self.copies.value < np.inf).any()

    @property
    def is_lost(self) -> Array:
        """Whether the start was bad, or the density has turned out to be improper."""
        has_run_away = laplace.has_run_away(self.latest.frame.scale, -self.latest.value)
        return ~namespace(self).isfinite(self.best.value) | has_run_away

    def is_low(self, values: Array) -> Array:
        """Whether peaks of these potentials could be wide enough to matter beside the best."""
        return values < self.best.value + _MARGIN + len(self.next_start)


def begun(scouts: Lanes, start: Array) -> Search:
    none, zero = namespace(scouts).zeros(len(scouts.idle), bool), integer(0)
    site = laplace.nowhere(start)
    return Search(
        party=Party(scouts, none, zero),
        is_loose=~none,
        is_swept=none,
        steps_left=zero,  # They wait for the first sweep, whose scouts then share their rounds.
        are_inside=FALSE,
        best=site,
        latest=site,
        slab=site,
        sites=Sites.empty(site),
        copies=scouts.point,
        is_ridge=FALSE,
        num_sweeps=zero,
        num_modes=zero,
        idle_sweeps=zero,
        is_crowded=FALSE,
        next_start=start,
        climbs=TRUE,
        sweeps=FALSE,
        tests_ridge=FALSE,
    )
