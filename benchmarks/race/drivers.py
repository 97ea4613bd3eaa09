"""Take a sampler from its start to the wanted ESS, with the clock on only while it works."""

import importlib
import math
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.race.meters import Density, Stopwatch
from benchmarks.race.peers import GROWTH, Args, Peer
from benchmarks.race.samplers import Recipe
from benchmarks.targets import Target
from benchmarks.targets.ess import FEWEST_DRAWS, EssGoal

BLOCK = 128
"""The most steps in one call of a peer's compiled loop."""


def build_peer(recipe: Recipe, logdensity: Density, size: int) -> Peer:
    """Import a peer's package, and no other peer's, and set it up for a density."""
    module, function = recipe.builder.split(".")
    build = getattr(importlib.import_module(f"benchmarks.race.peers.{module}"), function)
    return build(logdensity, size, **recipe.settings)


class PeerDriver:
    """Runs a peer. Its ESS checks are off the clock, and it stops at the first that passes.

    `draws` and `notes` describe the latest run, even if that was cut short.
    """

    def __init__(self, recipe: Recipe, target: Target, logdensity: Density) -> None:
        self._peer = build_peer(recipe, logdensity, target.start.size)
        self._target = target
        self._shape = recipe.settings["chains"], target.start.size
        self._advance = jax.jit(self._steps)
        self.notes: dict[str, Any] = {}

    def run(self, seed: int, clock: Stopwatch, ess: float, length: int | None) -> None:
        """Sample until `ess` is reached or, given a `length`, for that many draws a chain."""
        self._blocks = [np.empty((0, *self._shape), self._target.start.dtype)]
        warm_key, self._key = jax.random.split(jax.random.key(seed))
        start, self._taken = self._target.random_start(seed), 0
        with clock.running():
            state = self._peer.warm_up(warm_key, start, self._target.args)
            self._state = jax.block_until_ready(state)
            for _ in self._take(self._peer.discard):
                pass
            self._blocks.extend(self._take(length or FEWEST_DRAWS))
        goal = EssGoal(ess)
        while length is None and not goal.is_met(draws := self.draws):
            with clock.running():
                self._blocks.extend(self._take(math.ceil(GROWTH * draws.shape[1])))

    @property
    def draws(self) -> np.ndarray:
        self._blocks[:] = [np.concatenate(self._blocks)]
        return self._blocks[0].swapaxes(0, 1)

    def _take(self, steps: int) -> Iterator[np.ndarray]:
        for done in range(0, steps, BLOCK):
            count = min(BLOCK, steps - done)
            # Weak types differ between a state fresh from warm-up and a stepped one.
            state = jax.tree.map(_strongly_typed, self._state) if not self._taken else self._state
            self._state, block = self._advance(
                self._key, state, self._target.args, self._taken, count
            )
            self._taken += count
            yield np.asarray(block)[:count]

    def _steps(self, key: jax.Array, state: Any, args: Args, first: int, count: int) -> Any:
        def step(i: jax.Array, carry: Any) -> Any:
            state, positions = self._peer.step(jax.random.fold_in(key, first + i), carry[0], args)
            return state, carry[1].at[i].set(positions)

        block = jnp.zeros((BLOCK, *self._shape), self._target.start.dtype)
        return jax.lax.fori_loop(0, count, step, (state, block))


def _strongly_typed(leaf: jax.Array) -> jax.Array:
    return jax.device_put(np.asarray(leaf)) if jax.typeof(leaf).weak_type else leaf


class OurDriver:
    """Runs `prlmc_jax.sample` as a user would, so it pays for its own ESS checks and overshoot."""

    def __init__(self, recipe: Recipe, target: Target, logdensity: Density, rounds: int) -> None:
        import prlmc_jax  # Not at the top, where every peer would import it too.

        self._sample = prlmc_jax.sample
        self._settings = recipe.settings | {"max_rounds": rounds, "progress": False}
        self._target, self._logdensity = target, logdensity

    def run(self, seed: int, clock: Stopwatch, ess: float, length: int | None) -> None:
        """Sample until `ess` is reached. The sampler finds the `length` again by itself."""
        key, start, args = jax.random.key(seed), self._target.random_start(seed), self._target.args
        self.draws = np.empty((1, 0, start.size))
        self.notes: dict[str, Any] = {}
        with warnings.catch_warnings(record=True) as caught, clock.running():
            warnings.simplefilter("always")
            result = self._sample(
                key, self._logdensity, start, args=args, target_ess=ess, **self._settings
            )
            self.draws = np.asarray(result.draws)
        self.notes = {
            "own_rounds": int(result.rounds),
            "own_gradients": int(result.gradients),
            "warnings": [str(warning.message) for warning in caught],
        }
