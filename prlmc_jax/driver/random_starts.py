"""Starts that a modelling language draws, and draws again where the density is not finite."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jax.tree_util import Partial

from prlmc_jax.adaptation import stuck_chains
from prlmc_jax.driver.starts import flatten
from prlmc_jax.model.batching import Point
from prlmc_jax.model.layout import Layout, PyTree
from prlmc_jax.runtime.anywhere import Array, constant, fetch, integer, select, when, while_loop
from prlmc_jax.runtime.checks import is_traced

_MOST_ATTEMPTS = 100  # as in NumPyro


@dataclasses.dataclass(frozen=True)
class RandomStarts:
    """They stand in for `initial_position`, so that the run's own gradient can check them."""

    draw: Callable[[Array], PyTree]  # one for each chain, given the number of the attempt
    refusal: Callable[[PyTree], Exception]  # for one chain's start that stayed bad
    are_alike: bool = True  # If not, the user has placed each chain.

    @functools.cached_property
    def first(self) -> PyTree:
        return self.draw(integer(0))

    @property
    def layout(self) -> Layout:
        return flatten(self.first, True, None)[0]

    def finite(
        self, evaluate: Callable[[Array], Point], rows: Array, reads: Partial
    ) -> tuple[Array, Array]:
        """The `rows` of attempt 0, with any that are not finite replaced; and the attempts made.

        Among starts that are alike, a good one replaces a bad one. Under `jit` all may stay bad,
        and the search then finds them so.
        """
        layout = self.layout

        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            rows, is_good, count = carry

            def redrawn(rows: Array) -> Array:
                return select(is_good, rows, layout.flatten(self.draw(count)))

            rows = when(count > 0, redrawn, rows)
            return rows, evaluate(rows).is_finite(), count + 1

        def goes_on(carry: tuple[Array, Array, Array]) -> Array:
            return ~is_enough(carry[1]) & (carry[2] < _MOST_ATTEMPTS)

        def is_enough(is_good: Array) -> Array:
            return is_good.any() if self.are_alike else is_good.all()

        carry = rows, constant(np.zeros(len(rows), bool)), integer(0)
        rows, is_good, count = fetch(while_loop(goes_on, attempt, carry, reads=reads))
        if not is_traced(is_good) and not is_enough(is_good):
            raise self.refusal(layout.unflatten(rows[np.argmin(is_good)]))
        rows = rows[stuck_chains.sources(~is_good & is_good.any())]
        return rows, count
