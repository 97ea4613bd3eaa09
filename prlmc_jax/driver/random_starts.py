"""Starts that a modelling language draws, and draws again where the density is not finite."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jax.tree_util import Partial

from prlmc_jax.driver.request import Job
from prlmc_jax.model.anywhere import Array, fetch, select, when, while_loop
from prlmc_jax.model.batching import Setup, in_batches
from prlmc_jax.model.layout import Layout, PyTree
from prlmc_jax.sampler import strays
from prlmc_jax.sampler.snapshot import Snapshot, searched

_MOST_ATTEMPTS = 100  # as in NumPyro


@dataclasses.dataclass(frozen=True)
class RandomStarts:
    """They stand in for `initial_position`, so that the run's own gradient can check them."""

    draw: Callable[[Array], PyTree]  # one for each chain, given the number of the attempt
    refusal: Callable[[PyTree], Exception]  # for one chain's start that stayed bad
    are_alike: bool = True  # If not, the user has placed each chain.

    def finite(
        self, potential: Partial, setup: Setup, layout: Layout, rows: Array
    ) -> tuple[Array, Array]:
        """The `rows` of attempt 0, with any that are not finite replaced; and the rounds taken.

        Among starts that are alike, a good one replaces a bad one. Under `jit` all may stay bad,
        and the search then finds them so.
        """

        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            rows, is_good, count = carry

            def redrawn(rows: Array) -> Array:
                return select(is_good, rows, layout.flatten(self.draw(count)))

            rows = when(count > 0, redrawn, rows)
            return rows, in_batches(potential, setup, rows).is_finite(), count + 1

        def goes_on(carry: tuple[Array, Array, Array]) -> Array:
            return ~is_enough(carry[1]) & (carry[2] < _MOST_ATTEMPTS)

        def is_enough(is_good: Array) -> Array:
            return is_good.any() if self.are_alike else is_good.all()

        carry = rows, np.zeros(len(rows), bool), np.int32(0)
        rows, is_good, count = fetch(while_loop(goes_on, attempt, carry, reads=potential))
        if isinstance(is_good, np.ndarray) and not is_enough(is_good):
            raise self.refusal(layout.unflatten(rows[np.argmin(is_good)]))
        rows = rows[strays.sources(~is_good & is_good.any())]
        return rows, count * -(-len(rows) // setup.width)


def searched_from(
    source: RandomStarts | None, job: Job, snapshot: Snapshot, rows: Array, max_rounds: Array
) -> Snapshot:
    """The snapshot after the search, from the `source` if there is one, and else from `rows`."""
    if source is None:
        return searched(job.potential, job.setup, snapshot, rows, max_rounds)
    rows, rounds = source.finite(job.potential, job.setup, job.form.layout, rows)
    snapshot = snapshot._replace(rounds=rounds)
    return searched(job.potential, job.setup, snapshot, rows, max_rounds, source.are_alike)
