"""Look for a basin with more mass than the one that the chains are in.

Where a density has no peak near its mass, as in a hierarchy, the first search does not wait for
its scouts: they would slide down a funnel for ever. So it may settle for a poor basin, such as
that of a Gaussian process whose noise explains the signal. A run that is slow anyway can wait.
"""

import numpy as np

from prlmc_jax.runtime.anywhere import Array, constant, integer
from prlmc_jax.search import laplace, scouting
from prlmc_jax.search.curvature import Probe
from prlmc_jax.search.laplace import Party
from prlmc_jax.search.lbfgs import Lanes

_STEPS = 100  # of the scouts, which in 66 dimensions take about 60 to show where they lead


def better_start(probe: Probe, typical: Array, scattered: Array) -> tuple[Array | None, Array]:
    """A place in such a basin, if one is found, and the rounds spent.

    Scouts begin at the `scattered` rows. The mass near the lowest is set against that near the
    `typical` position, both by Laplace's approximation.
    """
    party = Party(Lanes.starting(scattered), constant(np.zeros(len(scattered), bool)), integer(0))
    own, party = laplace.climb(probe, typical, party)
    while party.rounds < _STEPS * probe.line_rounds and probe.affords(party.rounds):
        found = probe.evaluate(party.scouts.trial)
        party = party.told(found, own.frame.metric, probe.rounds_for(len(scattered)))
    lowest = party.scouts.point.at(np.argmin(party.scouts.point.value))
    if not lowest.value < own.value - scouting.BUMP:
        return None, party.rounds
    other, party = laplace.climb(probe, lowest.position, party)
    return other.frame.center if laplace.lead(other, own) > scouting.BUMP else None, party.rounds
