"""Where a run stands. With the draws, this is all that a saved file holds."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import numpy as np

from prlmc_jax.model.layout import epsilon
from prlmc_jax.model.point import Point
from prlmc_jax.runtime import checks
from prlmc_jax.runtime.arrays import Array, evenly_taken
from prlmc_jax.sampler import history as histories
from prlmc_jax.sampler.history import History
from prlmc_jax.sampler.kernel import Evaluation, Kernel
from prlmc_jax.sampler.statistics import Statistics
from prlmc_jax.sampler.tuning import SPACING, Tuning
from prlmc_jax.sampler.walkers import WalkerKernel
from prlmc_jax.sampler.window_kernel import WindowKernel
from prlmc_jax.transport import affine
from prlmc_jax.transport.base import Composed
from prlmc_jax.transport.flow import Flow

FIRST_WINDOW = 6  # rounds
NEVER = 2**31 - 1


class Phase(enum.IntEnum):
    SEARCH = 0
    WARM_UP = 1
    SAMPLING = 2


class Choice(enum.Enum):
    """What the user's `exact=` asks to give the draws. Files hold the values."""

    PICARD = "picard"
    EXACT = "exact"
    AUTO = "auto"  # exact, unless rounding swamps the accept step and 64 bits cannot be had

    @classmethod
    def of(cls, exact: bool | None, dtype: Any) -> "Choice":
        if exact is None:
            return cls.EXACT if dtype == np.float64 else cls.AUTO
        return cls.EXACT if checks.flag("exact", exact) else cls.PICARD


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """What the user has asked of the chains."""

    width: int
    num_midpoints: int  # of the Picard window, should it run
    choice: Choice = Choice.EXACT
    warms_with_window: bool = False
    target_accept: float | None = None
    min_warmup: int = 0
    may_grow: bool = True  # whether a map may have more layers than an affine one and a bend

    @classmethod
    def of(cls, split: tuple[int, int], choice: Choice, given_midpoints: int | None) -> "Plan":
        is_asked_for = choice is Choice.PICARD or given_midpoints is not None
        return cls(*split, choice, warms_with_window=is_asked_for)

    def kernel(self, is_exact: Any) -> Kernel:
        if is_exact:
            return WalkerKernel(self.width)
        return WindowKernel(self.width // self.num_midpoints, self.num_midpoints)


class Modes(NamedTuple):
    """What the search has found, whether or not the chains can hold all of it."""

    positions: Array  # (modes, p), heaviest first
    weights: Array  # by Laplace's approximation
    missing: float = 0.0  # the weight of those that found no room, or 1 if there was no end to them
    num_labels: int = 1  # of the mixture's components, if each mode recurs with these reordered
    is_ridge: bool = False  # whether the heaviest is one point of many with the same density


class State(NamedTuple):
    """The chains' rounds are counted by `age`, and fall into adaptation windows."""

    key: Array  # two numbers, from which all the randomness follows
    plan: Plan
    tuning: Tuning
    starts: Array  # the user's
    points: Point  # the chains'. An infinite value is one that is not known.
    modes: Modes
    history: History
    current: Statistics  # the sums over this window
    kept: Statistics  # and over the earlier ones since warm-up
    windows: Array  # a row for each: its last round, step size and estimated bias
    due: dict[str, int]  # the age from which each kind of fit, and the check, may be tried again
    phase: Phase = Phase.SEARCH
    rounds: int = 0  # those of the searches too
    warmup_rounds: int = 0
    age: int = 0
    window_length: int = FIRST_WINDOW
    window_end: int = FIRST_WINDOW
    epoch: int = 0  # It rises whenever the draws so far prove to be wrong.
    are_starts_free: bool = False  # whether any start may stand in for one that is not finite
    log: tuple[Point, ...] = ()  # what a task that was cut short had evaluated

    @classmethod
    def first(
        cls, key: Array, plan: Plan, starts: Array, target_bias: float, thinning: int
    ) -> "State":
        """At rows of `starts`."""
        tuning = Tuning.first(Composed((affine.unit(starts[0]),)), target_bias, thinning)
        nothing, modes = Statistics.empty(starts.shape[1]), Modes(starts[:1], np.ones(1))
        points, history = Point.unevaluated(starts), History.empty(starts[0])
        known = points, modes, history, nothing, nothing, np.zeros((0, 3))
        return cls(key, plan, tuning, starts, *known, due={})

    @property
    def kernel(self) -> Kernel:
        return self.plan.kernel(self.tuning.is_exact)

    @property
    def is_warm(self) -> bool:
        return self.phase == Phase.SAMPLING

    @property
    def maps(self) -> tuple[Composed, ...]:
        return self.tuning.mixture.maps

    @property
    def heaviest(self) -> Composed:
        return self.maps[int(self.tuning.mixture.weights.argmax())]

    @property
    def has_flow(self) -> bool:
        return any(each.has(Flow) for each in self.maps)

    @property
    def capacity(self) -> int:
        """Of the history, which is long from the time that a flow is first wanted."""
        is_long = any(name.startswith("flow") for name in self.due)
        return histories.capacity(self.heaviest.affine, self.kernel.num_chains, is_long)

    @property
    def sums(self) -> Statistics:
        """Those since warm-up."""
        return self.kept.plus(self.current) if self.is_warm else self.kept

    @property
    def round_off(self) -> float:
        """About how far apart the values are that the potential can take at the chains."""
        usual = abs(np.median(self.points.value)) * epsilon(self.points.value.dtype)
        return float(max(np.nan_to_num(usual, posinf=0), self.tuning.round_off))

    def rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([*self.key.tolist(), self.age, purpose])

    def tuned(self, **changes: Any) -> "State":
        return self._replace(tuning=self.tuning._replace(**changes))

    def located(self) -> Evaluation:
        """The chains' points in the coordinates of their modes."""
        mixture, count = self.tuning.mixture, len(self.points.value)
        modes = mixture.located(self.points.position, np.full(count, 0.5))
        return Evaluation(self.points, mixture.pull_back(self.points, modes), modes)

    def unsearched(self) -> "State":
        """One that has spent the same rounds, and has learnt nothing but where some chains were."""
        starts = evenly_taken(self.points.position, len(self.starts))
        thinning = round(float(self.tuning.spacing) / SPACING)
        first = State.first(self.key, self.plan, starts, float(self.tuning.target_bias), thinning)
        return first._replace(rounds=self.rounds, age=self.age, epoch=self.epoch)

    def to_keep(self) -> "State":
        """After warm-up the history is large, and is soon gathered again."""
        return self._replace(history=History.empty(self.starts[0])) if self.is_warm else self

    def with_window(self, length: int) -> "State":
        """At the beginning of an adaptation window."""
        nothing = Statistics.empty(len(self.tuning.hottest))
        return self._replace(current=nothing, window_length=length, window_end=self.age + length)

    def warming(self, length: int = FIRST_WINDOW) -> "State":
        """In warm-up again, and with as many chains as its kernel has."""
        points = Point(*(evenly_taken(part, self.kernel.num_chains) for part in self.points))
        state = self.with_window(length)
        return state._replace(phase=Phase.WARM_UP, points=points, kept=state.current)
