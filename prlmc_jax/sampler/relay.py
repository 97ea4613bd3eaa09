"""Both kernels in one traced loop. The window runs first, and may hand over to the walkers.

Whether it does is not known while tracing, so the loop holds a run for each, and one is active.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial

from prlmc_jax.model.anywhere import Array, select, when
from prlmc_jax.model.batching import Setup
from prlmc_jax.sampler import review, stages
from prlmc_jax.sampler.round import Draw
from prlmc_jax.sampler.snapshot import Snapshot, with_chains
from prlmc_jax.sampler.stages import Run


class Relay(NamedTuple):
    runs: tuple[Run, ...]  # the window's, and the walkers' unless they are ruled out
    active: Array  # the index of the one that is under way

    def chosen(self, options: Sequence[Any]) -> Any:
        """Of one pytree for each run, the active run's."""
        return select(self.active == 0, options[0], options[-1])

    def read(self, fn: Callable[[Run], Any]) -> Any:
        return self.chosen(list(map(fn, self.runs)))

    def snapshot(self, setups: Sequence[Setup]) -> Snapshot:
        """The active run as of now, with the last one's number of chains."""
        return self.read(lambda run: with_chains(stages.snapshot_of(run), setups[-1]))  # type: ignore[no-any-return]

    def may_go_on(self, last_round: Array) -> Array:
        return self.read(lambda run: (run.rounds < last_round) & ~run.reviewed.is_hopeless)


def start(setups: Sequence[Setup], snapshot: Snapshot, active: Array = 0) -> Relay:
    runs = tuple(stages.start(setup, with_chains(snapshot, setup)) for setup in setups)
    return Relay(runs, np.int32(0) + active)


def advance(
    potential: Partial,
    setups: Sequence[Setup],
    relay: Relay,
    wanted: Sequence[Array],
    last_round: Array,
) -> tuple[Relay, Sequence[Draw], Sequence[Array]]:
    """As `stages.advance`, with an item for each run. Only the active one takes rounds or draws."""
    found = [
        stages.advance(potential, setup, run, count * (relay.active == index), last_round)
        for index, (setup, run, count) in enumerate(zip(setups, relay.runs, wanted, strict=True))
    ]
    runs, blocks, counts = zip(*found, strict=True)
    return relay._replace(runs=runs), blocks, counts


def reviewed_if_due(
    potential: Partial, setups: Sequence[Setup], relay: Relay, last_round: Array, may_drop: bool
) -> Relay:
    """After the review of a stage that has ended, and after the hand-over if that is due."""

    def reviewed(relay: Relay) -> Relay:
        window, *others = review.reviewed(potential, setups, relay.runs, last_round, may_drop)
        relay = relay._replace(runs=(window, *others))
        if not others:
            return relay
        is_due = (relay.active == 0) & stages.must_hand_over(setups[0], window.reviewed)
        return when(is_due, handed_over, relay)

    def handed_over(relay: Relay) -> Relay:
        window = relay.runs[0]
        return Relay((window, stages.handed_over(setups[1], window.reviewed)), np.int32(1))

    return when(relay.read(lambda run: run.rounds == run.stage_end), reviewed, relay)
