"""Starts that a modelling language draws, and draws again where the density is not finite."""

import dataclasses
import functools
from collections.abc import Callable

from prlmc_jax.driver.starts import flatten
from prlmc_jax.model.layout import PyTree
from prlmc_jax.model.point import Evaluate
from prlmc_jax.runtime.arrays import Array, select
from prlmc_jax.warmup import stuck_chains

_MOST_ATTEMPTS = 100  # as in NumPyro


@dataclasses.dataclass(frozen=True)
class RandomStarts:
    """They stand in for `initial_position`, so that the run's own gradient can check them."""

    draw: Callable[[int], PyTree]  # one for each chain, given the number of the attempt
    refusal: Callable[[PyTree], Exception]  # for one chain's start that stayed bad
    are_alike: bool = True  # If not, the user has placed each chain.

    @functools.cached_property
    def first(self) -> PyTree:
        return self.draw(0)

    def finite(self, evaluate: Evaluate, rows: Array) -> Array:
        """The `rows` of attempt 0, with any that are not finite replaced.

        Among starts that are alike, a good one replaces a bad one.
        """
        is_good, in_64_bits = evaluate(rows).is_finite(), rows.dtype == float
        for attempt in range(1, _MOST_ATTEMPTS + 1):
            if is_good.any() if self.are_alike else is_good.all():
                return rows[stuck_chains.sources(~is_good)]
            layout, new = flatten(self.draw(attempt), True, None, in_64_bits)
            rows = select(is_good, rows, new)
            is_good = evaluate(rows).is_finite()
        raise self.refusal(layout.unflatten(rows[is_good.argmin()]))
