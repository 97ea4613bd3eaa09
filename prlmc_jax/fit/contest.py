"""Choose among transport maps by their Fisher divergence on chains that no fit has seen."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from prlmc_jax.fit import affine as affine_fit
from prlmc_jax.fit import misfit
from prlmc_jax.model.evaluator import Evaluator
from prlmc_jax.model.point import Point
from prlmc_jax.runtime.arrays import Array, concatenated
from prlmc_jax.sampler.history import History
from prlmc_jax.transport.affine import Affine
from prlmc_jax.transport.base import Composed, Transport

_BETTER = 0.8  # times the old misfit: a smaller gain may be chance
_BLOCK, _FEWEST_ROWS = 2**15, 32  # numbers that stay in the cache, and rows that repay a call


class Mode(NamedTuple):
    """A map, and the log of the mass that it stands for."""

    transport: Composed
    log_mass: float


class Entry(NamedTuple):
    """The nonlinear layers of a map that a fit proposes."""

    layers: Composed
    like: Affine  # an affine map of the rank that suits them
    others: tuple[Mode, ...] = ()  # that the fit has met, with their masses over this one's
    least_gain: float = 1 / _BETTER  # the present misfit over its own, for it to be worth having


class Pace(NamedTuple):
    """How well the chains of a mode are doing."""

    step_size: float  # that the last window would have allowed
    correlation_time: float  # in rounds, of the slowest parameter; 0 if it is not known yet
    is_exact: bool
    age: int
    work: int  # about how many numbers the density handles in a round
    is_warm: bool  # whether draws are being kept


class Fit(Protocol):
    """A way to a better map. `warmup.maps.FITS` lists them."""

    name: str

    def is_worth_trying(self, present: Composed, pace: Pace) -> bool: ...

    def fewest_points(self, size: int) -> int:
        """In the history, for a map of so many coordinates. The contest itself needs some."""
        return 0

    def entries(self, contest: "Contest") -> Iterator[Entry]:
        """Each is judged before the next is asked for."""

    def cost(self, contest: "Contest", rounds: int) -> float:
        """The chains' rounds that repay an attempt, which itself took so many `rounds`."""


@dataclasses.dataclass
class Contest:
    """It begins with the `present` map in the lead."""

    present: Composed
    history: History
    pace: Pace
    evaluate: Evaluator
    rng: np.random.Generator
    winner: Entry | None = None
    gain: float = 1.0  # the present misfit over the winner's
    # By the identities of layers, which are kept so that no others can take those.
    _pulled: dict[tuple[int, ...], tuple[object, Point]] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def before(self) -> float:
        return self._misfit(self._squares_before)

    @property
    def least(self) -> float:
        return self.before / self.gain

    @staticmethod
    def has_enough(history: History, size: int, capacity: int) -> bool:
        return len(history.ages) >= min(150 + 2 * min(size, 128), capacity // 4)

    def training(self, layers: Composed) -> Point:
        """Points to fit, seen through these layers, chain by chain in the order of their visits."""
        return self._through(layers.layers).at(np.s_[: self._count])

    def all_training(self) -> Point:
        """Every point of the model that is not held out."""
        return self.history.model.at(~_are_held_out(self.history))

    def judge(self, entry: Entry) -> None:
        found, before = self._misfit(self._squares(entry.layers)), self.before
        if found < before / entry.least_gain and (self.winner is None or found < self.least):
            self.winner, self.gain = entry, float(np.clip(before / max(found, 1e-30), 1, 1e30))

    def may_be_won_on(self, count: int) -> bool:
        """Whether the first so many coordinates hold enough of the misfit for that."""
        x, _, gradients = self.history.seen
        errors = np.median(np.cumsum((gradients - x) ** 2, axis=1)[:, [count - 1, -1]], axis=0)
        return bool(errors[0] >= (1 - _BETTER) / 2 * errors[1])

    def result(self) -> Composed | None:
        """The winner, after an affine map that suits it."""
        if self.winner is None:
            return None
        u, _, gradients = self._through(self.winner.layers.layers)
        weights, _ = misfit.tempered(u.T, gradients.T, self._sample[1])
        fitted = affine_fit.fitted(self.winner.like, u, gradients, weights)
        return self.winner.layers.after(fitted) if np.isfinite(fitted.log_scale()) else None

    def _misfit(self, squares: Array) -> float:
        """Points that are wild by the present map's standard count alike, or one would decide."""
        most = misfit.WILD * np.median(self._squares_before)
        found = np.mean(np.minimum(squares, most) ** misfit.POWER) ** (1 / misfit.POWER)
        return float(found) if np.isfinite(squares).all() else np.inf

    def _squares(self, layers: Composed) -> Array:
        """Of the residuals at the points that are held out."""
        u, _, gradients = self._through(layers.layers)
        is_fitted = (np.arange(len(u)) < self._count).astype(u.dtype)
        return misfit.tempered(u.T, gradients.T, is_fitted)[1].squares[self._count :]

    @functools.cached_property
    def _squares_before(self) -> Array:
        return np.nan_to_num(self._squares(self.present.nonlinear), nan=np.inf)

    def _through(self, layers: tuple[Transport, ...]) -> Point:
        """The sample pulled back. Maps that end in the same layers share that work."""
        if not layers:
            return self._sample[0]
        if (key := tuple(map(id, layers))) not in self._pulled:
            points = self._through(layers[1:])
            count = max(_BLOCK // points.position.shape[1], _FEWEST_ROWS)
            blocks = (points.at(np.s_[i : i + count]) for i in range(0, len(points.value), count))
            self._pulled[key] = layers, concatenated([*map(layers[0].pull_back, blocks)])
        return self._pulled[key][1]

    @property
    def _count(self) -> int:
        """As many points as a fit needs, or as keep its arrays small."""
        size = self.history.model.position.shape[1]
        return min(max(4 * size, 256), 512, max(2**21 // size, 128))

    @functools.cached_property
    def _sample(self) -> tuple[Point, Array]:
        """Points and their weights: those to fit, and then half as many that are held out."""
        history = self.history.at(self.history.chains.argsort(stable=True))
        x, _, gradients = history.seen
        # The few points at the edge of what the maps have straightened have the most to teach.
        squares = ((gradients.clip(-1e15, 1e15) - x) ** 2).sum(axis=1)
        is_usable = np.isfinite(squares)
        excess = misfit.excess(np.where(is_usable, squares, 1), is_usable.astype(x.dtype))
        emphasis = is_usable * excess.clip(1, misfit.WILD) ** 0.5
        is_held_out = _are_held_out(history)
        parts = (emphasis * ~is_held_out, self._count), (emphasis * is_held_out, self._count // 2)
        rows = np.concatenate([resampled(*part) for part in parts])
        return history.model.at(rows), 1 / emphasis[rows]


def _are_held_out(history: History) -> Array:
    """A quarter of the chains, or of the time if chains are few."""
    groups = np.unique(history.chains, return_inverse=True)[1]
    return (groups if groups.max() >= 3 else history.ages // 8) % 4 == 0


def resampled(weights: Array, count: int, offset: float = 0.5) -> Array:
    """`count` indices, spread evenly over the weights' sum. A uniform `offset` makes that fair."""
    totals = np.cumsum(weights)
    places = (np.arange(count) + offset) / count * totals[-1]
    return np.minimum(np.searchsorted(totals, places), len(weights) - 1)
