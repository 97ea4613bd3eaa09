"""A round of all chains: the kernel proposes points, and learns what the model says of them.

Its two halves know no model. They run in NumPy, or are compiled once for all models of one size.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from prlmc_jax.model.point import Evaluate, Point
from prlmc_jax.runtime.arrays import Array, fetch
from prlmc_jax.sampler.kernel import Evaluation, Kernel, Outcome, Proposal
from prlmc_jax.sampler.tuning import Tuning

NOISE = np.float32
"""Normals of 32 bits reach 5.4 sd or more. They miss 10⁻⁷ of the law, and cost less than 64."""


class Round(NamedTuple):
    found: Evaluation
    outcome: Outcome


class Chains:
    """Chains under one tuning. If they are compiled, they stay on the device of `place`."""

    def __init__(
        self, kernel: Kernel, tuning: Tuning, points: Point, rng: np.random.Generator, place: Any
    ) -> None:
        self.kernel, self._tuning, self._rng = kernel, tuning, rng
        self.are_compiled = place is not None
        self._shape = kernel.num_chains, kernel.num_normals(points.position.shape[1])
        uniform = rng.random(kernel.num_chains)
        self._state = begin(kernel, tuning, points, uniform, self._normals())
        if self.are_compiled:
            key = rng.integers(2**32, size=2, dtype=np.uint32)
            self._tuning, self._state, self._key = place((tuning, self._state, key))

    def step(self, evaluate: Evaluate) -> Round:
        """Take a round. On a device, the host does not wait for it."""
        given = self.kernel, self._tuning, self._state
        if self.are_compiled:
            positions, memo = _propose(*given)
            self._key, (self._state, taken) = _update(*given, memo, evaluate(positions), self._key)
        else:
            positions, memo = propose(*given)
            self._state, taken = update(*given, memo, evaluate(positions), self._normals())
        return taken

    def points(self) -> Point:
        return fetch(self.kernel.points(self._state))

    def _normals(self) -> Array:
        return self._rng.standard_normal(self._shape, NOISE).astype(self._tuning.friction.dtype)


def begin(kernel: Kernel, tuning: Tuning, points: Point, uniform: Array, normals: Array) -> Any:
    """The state of chains at these points. Where modes overlap, `uniform` decides between them."""
    modes = tuning.mixture.located(points.position, uniform)
    start = Evaluation(points, tuning.mixture.pull_back(points, modes), modes)
    return kernel.begin(tuning, start, normals)


def propose(kernel: Kernel, tuning: Tuning, state: Any) -> tuple[Array, tuple[Proposal, Any]]:
    """The positions to evaluate, and a memo for `update`."""
    proposal = kernel.propose(tuning, state)
    positions, memo = tuning.mixture.forward(proposal.x, proposal.modes)
    return positions, (proposal, memo)


def update(
    kernel: Kernel,
    tuning: Tuning,
    state: Any,
    memos: tuple[Proposal, Any],
    model: Point,
    normals: Array,
) -> tuple[Any, Round]:
    proposal, memo = memos
    _, value, gradient = tuning.mixture.pull_back(model, proposal.modes, memo)
    found = Evaluation(model, Point(proposal.x, value, gradient), proposal.modes)
    state, outcome = kernel.update(tuning, state, proposal, found, normals)
    return state, Round(found, outcome)


def normals(kernel: Kernel, tuning: Tuning, key: jax.Array) -> Any:
    """Those of one round, from a key of JAX's."""
    shape = kernel.num_chains, kernel.num_normals(len(tuning.hottest))
    return jax.random.normal(key, shape, NOISE).astype(tuning.friction.dtype)


_propose = jax.jit(propose)


@jax.jit
def _update(kernel: Kernel, tuning: Tuning, state: Any, memos: Any, model: Point, data: Any) -> Any:
    later, now = jax.random.split(jax.random.wrap_key_data(data, impl="threefry2x32"))
    updated = update(kernel, tuning, state, memos, model, normals(kernel, tuning, now))
    return jax.random.key_data(later), updated
