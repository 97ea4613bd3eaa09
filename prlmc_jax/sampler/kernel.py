"""What the sampler asks of a kernel, and what a kernel tells it of each round."""

from typing import Any, NamedTuple, Protocol

from prlmc_jax.model.point import Point
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.sampler.statistics import Statistics
from prlmc_jax.sampler.tuning import Tuning


class Evaluation(NamedTuple):
    """Rows of points, with the potential and its gradient there."""

    model: Point  # in the user's parameters
    seen: Point  # in the learnt coordinates of their modes
    modes: Array


class Proposal(NamedTuple):
    """The next round, with a row for each gradient: those of all chains, slot after slot."""

    x: Array
    modes: Array
    memo: Any = None  # whatever else the kernel has worked out, and will need again


class Draw(NamedTuple):
    """A point where the density has been evaluated, so it lies in the support."""

    position: Any  # flat, until it is stored
    logdensity: Array
    diverging: Array  # whether the chain diverged since its previous draw
    step_size: Array
    acceptance: Array  # the probability, at the step that gave the draw; 1 with no Metropolis test


class Outcome(NamedTuple):
    """What a round brought. Its arrays have the rows of the proposal."""

    draws: Draw
    is_draw: Array
    is_telling: Array  # whether the point that was evaluated should inform the next fit
    weights: Array  # the umbrella's, at the draws' positions
    statistics: Statistics


class Kernel(Protocol):
    """Chains that each take `num_slots` gradients a round, and give draws by their own clocks."""

    @property
    def num_chains(self) -> int: ...

    @property
    def num_slots(self) -> int: ...

    def num_normals(self, size: int) -> int:
        """The standard normals that each chain needs, in `begin` and in every round."""

    def begin(self, tuning: Tuning, start: Evaluation, normals: Array) -> Any:
        """The state of chains at these points. A first round evaluates any of infinite value."""

    def propose(self, tuning: Tuning, state: Any) -> Proposal: ...

    def update(
        self, tuning: Tuning, state: Any, proposal: Proposal, found: Evaluation, normals: Array
    ) -> tuple[Any, Outcome]: ...

    def points(self, state: Any) -> Point:
        """Where the chains are, in the user's parameters."""
