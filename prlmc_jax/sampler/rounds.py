"""A round of all chains: the kernel proposes points, and learns what the model says of them.

Its two halves know no model. They run in NumPy, or are traced.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from prlmc_jax.model.point import Point
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.sampler.kernel import Evaluation, Kernel, Outcome, Proposal
from prlmc_jax.sampler.tuning import Tuning

NOISE = np.float32
"""Normals of 32 bits reach 5.4 sd or more. They miss 10⁻⁷ of the law, and cost less than 64."""


class Round(NamedTuple):
    found: Evaluation
    outcome: Outcome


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
