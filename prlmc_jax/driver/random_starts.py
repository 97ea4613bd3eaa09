"""Starts that a modelling language draws, and draws again where the density is not finite."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jax.tree_util import Partial

from prlmc_jax.model.anywhere import Array, fetch, select, while_loop
from prlmc_jax.model.batching import Setup, in_batches
from prlmc_jax.model.layout import Layout, PyTree

_MOST_ATTEMPTS = 100  # as in NumPyro


@dataclasses.dataclass(frozen=True)
class RandomStarts:
    """They stand in for `initial_position`, so that the run's own gradient can check them."""

    draw: Callable[[Array], PyTree]  # one for each chain, given the number of the attempt
    refusal: Callable[[PyTree], Exception]  # for one chain's start that stayed bad

    def finite(
        self, potential: Partial, setup: Setup, layout: Layout, rows: Array
    ) -> tuple[Array, Array]:
        """Flat starts like these `rows`, at which all is finite; and the rounds that they took.

        Under `jit` some may stay bad. The search then finds them so.
        """

        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            rows, is_good, count = carry
            rows = select(is_good, rows, layout.flatten(self.draw(count)))
            return rows, in_batches(potential, setup, rows).is_finite(), count + 1

        def goes_on(carry: tuple[Array, Array, Array]) -> Array:
            return ~carry[1].all() & (carry[2] < _MOST_ATTEMPTS)

        carry = rows, np.zeros(len(rows), bool), np.int32(0)
        rows, is_good, count = fetch(while_loop(goes_on, attempt, carry, reads=potential))
        if isinstance(is_good, np.ndarray) and not is_good.all():
            raise self.refusal(layout.unflatten(rows[np.argmin(is_good)]))
        return rows, count * -(-len(rows) // setup.width)
