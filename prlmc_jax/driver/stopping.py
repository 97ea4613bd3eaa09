"""Judge by the ESS whether a run has enough draws, or never will."""

import dataclasses
import math
from collections.abc import Callable, Iterable

import numpy as np

from prlmc_jax.driver.request import Job
from prlmc_jax.driver.store import Store
from prlmc_jax.driver.tail_watch import TailWatch
from prlmc_jax.driver.width import burn_in
from prlmc_jax.results import convergence
from prlmc_jax.results.record import Ending
from prlmc_jax.runtime import memory
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.sampler.kernel import Draw
from prlmc_jax.sampler.rounds import Round
from prlmc_jax.warmup.state import State

_FIRST_LOOK = 16  # draws per chain before the ESS means anything
_PATIENCE = 4000  # rounds before a run may be given up
_NUM_SUSPECTS = 16
# The share of a variance that a tail may be seen to lack. What is not yet seen is many times more.
_SHORTFALL = 0.005
_MOST_DRAWS = 20  # for each effective one that is asked for, since some tails never fill
# Rounds of draws under a flow. They span its next fits, so that a drift shows if it hid a region.
_PROBATION, _LONG_PROBATION = 750, 3000
_PRESSURE = 0.1  # at which it is long. Once the walkers have filled the tails, it is about 0.05.
_LONGEST_BURN_IN = 250  # draws of each walker. The diagnostics speak for any that need more.


class Judge:
    """`goal` is the number of draws at which to look at the ESS next."""

    def __init__(self, job: Job, store: Store, state: State, is_burn_in: bool = False) -> None:
        self._tails = TailWatch(state.points.position, state.plan.width, state.age)
        self._longest = _LONGEST_BURN_IN * store.num_walkers if is_burn_in else math.inf
        if is_burn_in:  # Even walkers that never moved would have an ESS of one each.
            ess = store.num_walkers * (1 + burn_in(store.num_walkers))
            job = dataclasses.replace(job, num_draws=None, target_ess=ess)
        self._is_burn_in = is_burn_in
        self._job, self._next_doubt = job, state.rounds + _PATIENCE
        # The ESS of a square is seldom above the number of draws.
        first = max(_FIRST_LOOK, math.ceil((job.target_ess or 0) / job.num_chains))
        self.goal = first if job.num_draws is None else int(store.most)
        self._suspects = np.zeros(0, int)  # the stored numbers that had the least at the last look

    def ending(self, store: Store, state: State) -> Ending | None:
        """Why the run or its burn-in is to end here, if it is. The goal may grow instead."""
        if store.num_new >= self._longest:
            return Ending.FINISHED
        while store.num_draws >= self.goal:
            if self._job.target_ess is None:
                return Ending.FINISHED
            if (ending := self._looked(store, state, self._job.target_ess)) is not None:
                return ending
        if state.rounds >= self._next_doubt:
            self._next_doubt += self._next_doubt // 4
            return Ending.NOT_MIXING if self._is_futile(store) else None
        return None

    def watch(self, rounds: list[Round]) -> None:
        for _, outcome in rounds if self._job.target_ess is not None else ():
            self._tails.add(outcome.draws.position, outcome.weights)

    def missing(self, store: Store) -> int:
        """The draws that the walkers have to give before the next look."""
        return int(min(store.needed(self.goal), self._longest)) - store.num_new

    def rough_ess(self, store: Store) -> float:
        """For the progress bar: the smallest ESS among the first few numbers of each leaf."""

        def first_few(draws: Draw) -> Draw:
            tables = map(convergence.columns, draws.position)
            return draws._replace(position=[table[..., :8] for table in tables])

        return self._smallest(convergence.ess, store.draws(first_few))

    def _looked(self, store: Store, state: State, target: float) -> Ending | None:
        """While the suspects fall short, the other numbers are not looked at."""
        ess = self._ess_by_tails(store, target)
        if state.has_flow and not self._is_burn_in:
            ess = min(ess, target * _served(state))
        if ess >= target and len(self._suspects):
            ess = self._smallest(convergence.cautious_ess, store.draws(self._only_suspects))
        if ess >= target:
            found = self._each(convergence.cautious_ess, store.draws())
            ess, self._suspects = float(found.min()), np.sort(found.argsort()[:_NUM_SUSPECTS])
            self._suspects = self._suspects[: _NUM_SUSPECTS * (len(found) > 2 * _NUM_SUSPECTS)]
        if ess >= target:
            return Ending.FINISHED
        positions, logdensities, *_ = store.arrived()
        is_still = not any(convergence.varies(part).any() for part in [logdensities, *positions])
        if is_still and store.num_new:
            return Ending.NOT_MIXING
        # Aim a little short of what the ESS so far predicts, since it is noisy.
        growth, count = min(1.0, 0.7 * (target / ess - 1)) if ess > 0 else 1.0, store.num_draws
        if self._job.bytes_of(self._job.num_chains * count * (1 + growth)) > memory.limit():
            return Ending.MEMORY
        self.goal = count + math.ceil(count * max(growth, 0.02))
        return None

    def _ess_by_tails(self, store: Store, target: float) -> float:
        """No more than this is trusted while a tail is filling. Both terms grow with the run."""
        by_shortfall = target * _SHORTFALL / max(self._tails.shortfall(), 1e-30)
        return max(by_shortfall, self._job.num_chains * store.num_draws / _MOST_DRAWS)

    def _is_futile(self, store: Store) -> bool:
        """Whether most of the run is still ahead, and its ESS is small and no longer grows."""
        num_walkers, count = store.num_walkers, store.num_new
        is_half_done = self._job.num_draws and 2 * count > store.needed(self.goal)
        if count < max(_FIRST_LOOK * num_walkers, 800) or is_half_done:
            return False
        store = store.recut(num_walkers)
        draws, early = store.draws(), store._replace(num_new=count // 4).draws()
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


def _served(state: State) -> float:
    """The share of its probation that a flow has behind it.

    The means of v² and of x·∂f are equal, unless walkers keep turning back at an unseen edge.
    """
    sums = state.sums
    is_confining = sums.mean(sums.kinetic - sums.virial).max() > _PRESSURE
    return (state.rounds - state.warmup_rounds) / (_LONG_PROBATION if is_confining else _PROBATION)


def _joined(parts: Iterable[Array]) -> Array:
    return np.concatenate([part.ravel() for part in parts])
