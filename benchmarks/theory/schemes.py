"""The eight samplers in NumPy, in a form that can share its noise with the exact diffusion.

The library's kernels draw their own noise, so nothing can be coupled to them. The tests check that
the schemes here have the same law. The noise is a white force √2·dW that enters beside −∇f, so the
response to a unit impulse of force determines every weight.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

import prlmc_jax

Array = np.ndarray

PARALLEL = ("plmc", "prlmc", "pklmc", "prklmc")
# Each sequential sampler is a parallel one with R = 1 and this Q.
SEQUENTIAL = {"lmc": 1, "rlmc": 2, "klmc": 1, "rklmc": 2}


@dataclasses.dataclass(frozen=True)
class Scheme:
    """A sampler by its name in the library, with h, R, Q and the γ that it uses if kinetic."""

    name: str
    step_size: float
    num_midpoints: int
    num_rounds: int
    friction: float

    @property
    def kinetic(self) -> bool:
        return "k" in self.name

    @property
    def randomized(self) -> bool:
        return "r" in self.name

    @property
    def slot(self) -> float:
        return self.step_size / self.num_midpoints

    def kernel(self, logdensity_fn: Callable[[Any], Any]) -> Any:
        """The library's own sampler with these settings."""
        friction = (self.friction,) if self.kinetic else ()
        shape = (self.num_midpoints, self.num_rounds) if self.name in PARALLEL else ()
        return getattr(prlmc_jax, self.name)(logdensity_fn, self.step_size, *friction, *shape)

    def modes(self) -> list[tuple[float, Array]]:
        """Pairs (a, c): a time t after a unit impulse, the state has moved by Σ c·exp(−a·t)."""
        if self.kinetic:
            return [(0.0, np.array([1.0, 0.0])), (self.friction, np.array([-1.0, self.friction]))]
        return [(0.0, np.array([1.0]))]

    def impulse(self, time: Array | float) -> Array:
        """That movement, on a new last axis."""
        return sum(np.exp(-rate * np.asarray(time))[..., None] * c for rate, c in self.modes())

    def flow(self, time: Array | float) -> Array:
        """The matrix that moves the state when there is no force, on two new last axes."""
        response = self.impulse(time)
        if not self.kinetic:
            return response[..., None]
        rest = np.broadcast_to([1.0, 0.0], response.shape)
        return np.stack([rest, response / self.friction], axis=-1)


class Weights:
    """The weights of one step, given where each midpoint lies in its slot.

    `fractions` has shape (..., R). The sums over slots act on the last axis and cost O(R).
    """

    def __init__(self, scheme: Scheme, fractions: Array) -> None:
        slot, modes = scheme.slot, scheme.modes()
        self.starts = slot * np.arange(scheme.num_midpoints)
        self.times = self.starts + slot * fractions
        self.ends = ends = self.starts + slot
        # An earlier slot j moves midpoint r by Σ after[r]·before[j], summed over the modes.
        self._factors = [
            (c[0] * np.exp(-rate * self.times), np.exp(rate * ends) * _integral(rate, slot))
            for rate, c in modes
        ]
        self._own = sum(c[0] * _integral(rate, slot * fractions) for rate, c in modes)
        if scheme.randomized:
            self.final = slot * scheme.impulse(scheme.step_size - self.times)
        else:
            lag = scheme.step_size - np.broadcast_to(ends, fractions.shape)[..., None]
            self.final = sum(np.exp(-rate * lag) * _integral(rate, slot) * c for rate, c in modes)

    def sweep(self, forces: Array) -> Array:
        """How far the slots' forces move each midpoint."""
        earlier = (after * _sum_before(before * forces) for after, before in self._factors)
        return self._own * forces + sum(earlier)

    def sweep_transposed(self, values: Array) -> Array:
        later = (before * sum_after(after * values) for after, before in self._factors)
        return self._own * values + sum(later)


def sum_after(values: Array) -> Array:
    """For each entry of the last axis, the sum of those that follow it."""
    return _sum_before(values[..., ::-1])[..., ::-1]


def _sum_before(values: Array) -> Array:
    sums = np.zeros_like(values)
    np.cumsum(values[..., :-1], axis=-1, out=sums[..., 1:])
    return sums


def _integral(rate: float, length: Array | float) -> Array | float:
    """∫ exp(−rate·s) ds from 0 to `length`."""
    return -np.expm1(-rate * length) / rate if rate else length
