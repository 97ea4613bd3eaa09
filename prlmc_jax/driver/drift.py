"""Whether the walkers were still on their way when the first draws were kept.

They may drain slowly from a light basin, where warm-up has left them, into a heavy one. Each chain
of the result then holds the same mix of early draws and late ones, so no R-hat can show it. But the
walkers are independent, and each one's late draws differ from its early ones in the same direction.
"""

import numpy as np
import scipy.special

from prlmc_jax.driver.store import Store
from prlmc_jax.results import convergence
from prlmc_jax.runtime import linalg
from prlmc_jax.runtime.arrays import Array

_CHANCE = 1e-3  # of finding a drift where there is none, in any number of a draw
_NOTICEABLE = 0.1  # standard deviations
_FEWEST_DRAWS = 4  # for each walker
_BLOCK = 2**20  # numbers


def without_drift(store: Store) -> Store:
    """The same store if it shows no drift, and otherwise the latest part of it that shows none."""
    while store.num_new >= _FEWEST_DRAWS * store.num_walkers and _has_drifted(store):
        store = store.later_half()
    return store


def _has_drifted(store: Store) -> bool:
    """A t-test over the walkers, between the means and the spreads of the draws' two halves."""
    (leaves, logdensities, *_), count = store.arrived(), store.num_new // 2 * 2
    tables = [convergence.columns(leaf)[0, :count] for leaf in (*leaves, logdensities)]
    num_numbers, step = sum(table.shape[1] for table in tables), max(_BLOCK // count, 1)
    least = -scipy.special.stdtrit(store.num_walkers - 1, _CHANCE / 4 / num_numbers)
    signs = np.repeat([-2 / count, 2 / count], count // 2)[:, None]

    def is_shown_by(table: Array) -> bool:
        centred = table - table.mean(axis=0, dtype=float)
        centred = np.hstack([centred, abs(centred) - abs(centred).mean(axis=0)])
        parts = linalg.sums_by(store.owners[0, :count], signs * centred, store.num_walkers)
        shift, error = abs(parts.sum(axis=0)), parts.std(axis=0, ddof=1) * len(parts) ** 0.5
        return bool(((shift > least * error) & (shift > _NOTICEABLE * centred.std(axis=0))).any())

    return store.num_walkers > 1 and any(
        is_shown_by(table[:, first : first + step])
        for table in tables
        for first in range(0, table.shape[1], step)
    )
