"""Judge by the ESS whether a run has enough draws, or never will."""

import dataclasses
import math
from collections.abc import Callable, Iterable

import numpy as np

from prlmc_jax.driver.request import Job
from prlmc_jax.driver.store import Store
from prlmc_jax.driver.width import burn_in
from prlmc_jax.results import convergence
from prlmc_jax.results.record import Ending
from prlmc_jax.runtime import memory
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.sampler.kernel import Draw

_FIRST_LOOK = 16  # draws per chain before the ESS means anything
_PATIENCE = 4000  # rounds before a run may be given up
_NUM_SUSPECTS = 16
_LONGEST_BURN_IN = 250  # draws of each walker. The diagnostics speak for any that need more.


class Judge:
    """`goal` is the number of draws at which to look at the ESS next."""

    def __init__(self, job: Job, store: Store, rounds: int) -> None:
        self._longest = _LONGEST_BURN_IN if store.is_burning_in else math.inf
        if store.is_burning_in:  # Even walkers that never moved would have an ESS of one each.
            ess = len(store.counts) * (1 + burn_in(len(store.counts)))
            job = dataclasses.replace(job, num_draws=None, target_ess=ess)
        self._job, self._next_doubt = job, rounds + _PATIENCE
        # The ESS of a square is seldom above the number of draws.
        first = max(_FIRST_LOOK, math.ceil((job.target_ess or 0) / job.num_chains))
        self.goal = first if job.num_draws is None else int(store.most)
        self._suspects = np.zeros(0, int)  # the stored numbers that had the least at the last look

    def ending(self, store: Store, rounds: int) -> Ending | None:
        """Why the run or its burn-in is to end here, if it is. The goal may grow instead."""
        if (store := store.to_judge()).counts.min() >= self._longest:
            return Ending.FINISHED
        while store.num_draws >= self.goal:
            if self._job.target_ess is None:
                return Ending.FINISHED
            if (ending := self._looked(store, self._job.target_ess)) is not None:
                return ending
        if rounds >= self._next_doubt:
            self._next_doubt += self._next_doubt // 4
            return Ending.NOT_MIXING if self._is_futile(store) else None
        return None

    def missing(self, store: Store) -> int:
        """The draws that the slowest walker has to give before the next look."""
        return int(min(store.to_judge().needed(self.goal), self._longest) - store.counts.min())

    def rough_ess(self, store: Store) -> float:
        """For the progress bar: the smallest ESS among the first few numbers of each leaf."""

        def first_few(draws: Draw) -> Draw:
            tables = map(convergence.columns, draws.position)
            return draws._replace(position=[table[..., :8] for table in tables])

        return self._smallest(convergence.ess, store.draws(first_few))

    def _looked(self, store: Store, target: float) -> Ending | None:
        """While the suspects fall short, the other numbers are not looked at."""
        ess = math.inf
        if len(self._suspects):
            ess = self._smallest(convergence.cautious_ess, store.draws(self._only_suspects))
        if ess >= target:
            found = self._each(convergence.cautious_ess, store.draws())
            ess, self._suspects = float(found.min()), np.sort(found.argsort()[:_NUM_SUSPECTS])
            self._suspects = self._suspects[: _NUM_SUSPECTS * (len(found) > 2 * _NUM_SUSPECTS)]
        if ess >= target:
            return Ending.FINISHED
        positions, logdensities, *_ = store.by_walker()
        is_still = not any(convergence.varies(part).any() for part in [logdensities, *positions])
        if is_still and store.counts.min():
            return Ending.NOT_MIXING
        # Aim a little short of what the ESS so far predicts, since it is noisy.
        growth, count = min(1.0, 0.7 * (target / ess - 1)) if ess > 0 else 1.0, store.num_draws
        if self._job.bytes_of(self._job.num_chains * count * (1 + growth)) > memory.limit():
            return Ending.MEMORY
        self.goal = count + math.ceil(count * max(growth, 0.02))
        return None

    def _is_futile(self, store: Store) -> bool:
        """Whether most of the run is still ahead, and its ESS is small and no longer grows."""
        draws = store.by_walker()
        num_walkers, count = draws.logdensity.shape
        is_half_done = self._job.num_draws and 2 * count > store.needed(self.goal)
        if count < max(_FIRST_LOOK, 800 / num_walkers) or is_half_done:
            return False
        early = draws._replace(position=[leaf[:, : count // 4] for leaf in draws.position])
        # Ranks, because one visit to a far tail can hold down the ESS of a square for long.
        ess, early_ess = (self._smallest(convergence.ess_of_ranks, x) for x in (draws, early))
        return not ess > min(6 * max(num_walkers, 4), 1.6 * early_ess)

    def _only_suspects(self, draws: Draw) -> Draw:
        leaves, first = [], 0
        for leaf in map(convergence.columns, draws.position):
            own = self._suspects[
                (self._suspects >= first) & (self._suspects < first + leaf.shape[2])
            ]
            leaves.append(leaf[..., own - first])
            first += leaf.shape[2]
        return draws._replace(position=leaves)

    def _smallest(self, ess: Callable[[Array], Array], draws: Draw) -> float:
        return float(self._each(ess, draws).min())

    def _each(self, ess: Callable[[Array], Array], draws: Draw) -> Array:
        """A function of the position may well be constant or undefined, and then does not count.

        If none counts, the log density stands in.
        """
        found = convergence.by_columns(ess, *draws.position)
        if self._job.form.stores_position:
            return found
        counts = _joined(map(convergence.varies, draws.position)) & ~np.isnan(found)
        if counts.any():
            return np.where(counts, found, np.inf)
        return convergence.by_columns(ess, draws.logdensity)


def _joined(parts: Iterable[Array]) -> Array:
    return np.concatenate([part.ravel() for part in parts])
