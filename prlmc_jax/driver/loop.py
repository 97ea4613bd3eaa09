"""The one loop of stages. It is Python's on the host, and JAX's under `jit` and in `PRKLMC`."""

from typing import Protocol, TypeVar

from jax.tree_util import Partial

from prlmc_jax.adaptation import review
from prlmc_jax.engine import stage
from prlmc_jax.engine.setup import Setup
from prlmc_jax.engine.stage import Run
from prlmc_jax.runtime.anywhere import Array, namespace, when, while_loop

Notes = TypeVar("Notes")


class Watcher(Protocol[Notes]):
    """Says how far a run is to go, and takes its draws. If traced, its only state is its notes."""

    def next_stop(self, run: Run) -> tuple[Array, Array]:
        """The draws that each chain is to have, and the round by which to ask again.

        The run ends if it has already reached either.
        """

    def noted(self, notes: Notes, before: Run, advanced: Run, reviewed: Run) -> Notes:
        """Take the draws that the ring has gained between the first two. A review may follow."""


def drive(
    potential: Partial,
    setup: Setup,
    run: Run,
    last_round: Array,
    watcher: Watcher[Notes],
    notes: Notes,
) -> tuple[Run, Notes]:
    """Take stages, and review each, until the watcher is content, or up to `last_round`."""

    def next_stop(run: Run) -> tuple[Array, Array]:
        goal, pause = watcher.next_stop(run)
        limit = namespace(run.rounds, pause, last_round).minimum(pause, last_round)
        return setup.batching.agreed((goal, limit * ~run.reviewed.is_hopeless))

    def goes_on(carry: tuple[Run, Notes, tuple[Array, Array]]) -> Array:
        run, _, (goal, limit) = carry
        return (run.num_draws < goal) & (run.rounds < limit)

    def reviewed(run: Run) -> Run:
        return review.reviewed(potential, setup, run, last_round)

    def step(
        carry: tuple[Run, Notes, tuple[Array, Array]],
    ) -> tuple[Run, Notes, tuple[Array, Array]]:
        before, notes, stop = carry
        advanced = stage.advance(potential, setup, before, *stop)
        run = when(advanced.rounds == advanced.stage_end, reviewed, advanced)
        notes = watcher.noted(notes, before, advanced, run)
        return run, notes, next_stop(run)

    return while_loop(goes_on, step, (run, notes, next_stop(run)))[:2]
