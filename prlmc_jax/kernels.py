"""The eight Langevin samplers of Yu and Dalalyan (arXiv 2402.14434), and a loop to run them.

Each is a choice of dynamics, grid, R and Q for one engine. They follow the paper exactly: they
report trouble in `StepInfo` and repair nothing.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from prlmc_jax.model.batching import Batching, varying, varying_axes
from prlmc_jax.model.layout import Layout, PyTree, as_position
from prlmc_jax.model.potential import LogDensity, flat_potential
from prlmc_jax.model.tracing import lift, stage
from prlmc_jax.picard import block, dynamics, slots
from prlmc_jax.picard.slots import Grid
from prlmc_jax.runtime import checks, memory, programs, streams
from prlmc_jax.runtime.arrays import own_rules
from prlmc_jax.runtime.devices import Devices, from_first

Scalar = float | jax.Array


class SamplingAlgorithm(NamedTuple):
    """`state = init(position, rng_key=None)` and `state, info = step(rng_key, state)`."""

    init: Callable[..., Any]
    step: Callable[[jax.Array, Any], tuple[Any, Any]]


class LangevinState(NamedTuple):
    """A position and, for the kinetic samplers, a velocity of the same structure."""

    position: PyTree
    velocity: PyTree | None = None


class StepInfo(NamedTuple):
    """What happened in one step."""

    is_finite: jax.Array
    """Whether the new state is finite."""
    picard_correction: jax.Array
    """The most that a midpoint's coordinate moved in the last iteration; 0 with one round."""


def prlmc(
    logdensity_fn: LogDensity,
    step_size: Scalar,
    num_midpoints: int,
    num_rounds: int,
    *,
    devices: Devices = None,
    axis_name: Hashable | None = None,
    batch_size: int | None = None,
) -> SamplingAlgorithm:
    """Parallel randomized-midpoint Langevin Monte Carlo: the paper's Algorithm 1.

    It solves dθ = -∇f(θ) dt + √2 dW, with f = -log density. A step splits its time into R slots,
    picks a random point in each, and refines all R points together by Picard iteration.

    Args:
        logdensity_fn: Maps a position, any pytree of arrays, to its log density.
        step_size: The time h that a step covers. It may be traced.
        num_midpoints: R, the gradients that one round evaluates at once.
        num_rounds: Q, the sequential rounds in a step.
        devices: A count or a list of devices to divide each round among.
        axis_name: An axis of your own `pmap` or `shard_map` to divide each round over. All its
            devices follow one chain, with the first one's key, state, step and friction.
        batch_size: The most gradients that a device evaluates at once, to save memory.

    Example:
        >>> import jax, jax.numpy as jnp, prlmc_jax
        >>> algorithm = prlmc_jax.prlmc(lambda x: -x @ x / 2, 0.1, num_midpoints=4, num_rounds=3)
        >>> state, info = algorithm.step(jax.random.key(0), algorithm.init(jnp.zeros(2)))
        >>> state.position.shape, bool(info.is_finite)
        ((2,), True)
    """
    batching = Batching.checked(devices, axis_name, batch_size)
    return _build(logdensity_fn, step_size, None, Grid.RANDOM, num_midpoints, num_rounds, batching)


def prklmc(
    logdensity_fn: LogDensity,
    step_size: Scalar,
    friction: Scalar,
    num_midpoints: int,
    num_rounds: int,
    *,
    devices: Devices = None,
    axis_name: Hashable | None = None,
    batch_size: int | None = None,
) -> SamplingAlgorithm:
    """Parallel randomized-midpoint kinetic Langevin Monte Carlo: the paper's Algorithm 2.

    It solves dθ = v dt, dv = -γ(v + ∇f(θ)) dt + √2 γ dW, so v ~ N(0, γ) at equilibrium.
    `friction` is this γ, and may be traced. In the unit-mass convention of other libraries, the
    friction is √γ and the step √γ·h. The other arguments are those of `prlmc`.
    """
    batching = Batching.checked(devices, axis_name, batch_size)
    gamma = checks.positive_or_traced("friction", friction)
    return _build(logdensity_fn, step_size, gamma, Grid.RANDOM, num_midpoints, num_rounds, batching)


def plmc(
    logdensity_fn: LogDensity,
    step_size: Scalar,
    num_midpoints: int,
    num_rounds: int,
    *,
    devices: Devices = None,
    axis_name: Hashable | None = None,
    batch_size: int | None = None,
) -> SamplingAlgorithm:
    """`prlmc` with each gradient at its slot's left end (Anari, Chewi and Vuong)."""
    batching = Batching.checked(devices, axis_name, batch_size)
    return _build(logdensity_fn, step_size, None, Grid.LEFT, num_midpoints, num_rounds, batching)


def pklmc(
    logdensity_fn: LogDensity,
    step_size: Scalar,
    friction: Scalar,
    num_midpoints: int,
    num_rounds: int,
    *,
    devices: Devices = None,
    axis_name: Hashable | None = None,
    batch_size: int | None = None,
) -> SamplingAlgorithm:
    """`prklmc` with each gradient at its slot's left end (Anari, Chewi and Vuong)."""
    batching = Batching.checked(devices, axis_name, batch_size)
    gamma = checks.positive_or_traced("friction", friction)
    return _build(logdensity_fn, step_size, gamma, Grid.LEFT, num_midpoints, num_rounds, batching)


def lmc(logdensity_fn: LogDensity, step_size: Scalar) -> SamplingAlgorithm:
    """Langevin Monte Carlo: θ ← θ - h ∇f(θ) + √(2h) ξ."""
    return plmc(logdensity_fn, step_size, num_midpoints=1, num_rounds=1)


def rlmc(logdensity_fn: LogDensity, step_size: Scalar) -> SamplingAlgorithm:
    """Langevin Monte Carlo with one random midpoint."""
    return prlmc(logdensity_fn, step_size, num_midpoints=1, num_rounds=2)


def klmc(logdensity_fn: LogDensity, step_size: Scalar, friction: Scalar) -> SamplingAlgorithm:
    """Kinetic Langevin Monte Carlo, with the gradient held over each step."""
    return pklmc(logdensity_fn, step_size, friction, num_midpoints=1, num_rounds=1)


def rklmc(logdensity_fn: LogDensity, step_size: Scalar, friction: Scalar) -> SamplingAlgorithm:
    """Kinetic Langevin Monte Carlo with one random midpoint (Shen and Lee)."""
    return prklmc(logdensity_fn, step_size, friction, num_midpoints=1, num_rounds=2)


def run(
    rng_key: jax.Array,
    algorithm: SamplingAlgorithm,
    initial_position: PyTree,
    num_steps: int,
    thinning: int = 1,
) -> tuple[Any, PyTree]:
    """Take `num_steps` steps as one compiled program, and keep every `thinning`-th position.

    Returns the final state, and the positions with a leading axis of `num_steps // thinning`.
    Thinning changes what is stored, never the path.

    Example:
        >>> import jax, jax.numpy as jnp, prlmc_jax
        >>> algorithm = prlmc_jax.rklmc(lambda x: -x @ x / 2, step_size=0.1, friction=2.0)
        >>> _, positions = prlmc_jax.run(jax.random.key(0), algorithm, jnp.zeros(2), 100, 10)
        >>> positions.shape
        (10, 2)
    """
    init_key, key = jax.random.split(checks.key(rng_key))
    num_steps, thinning = checks.count("num_steps", num_steps), checks.count("thinning", thinning)
    state = algorithm.init(initial_position, init_key)
    layout = Layout.of(state.position)
    size = num_steps // thinning * layout.size * layout.dtype.itemsize
    memory.require(size, "The stored positions", "Raise thinning or lower num_steps")
    if jax.sharding.get_abstract_mesh().manual_axes:
        axes = varying_axes(*jax.make_jaxpr(algorithm.step)(key, state).out_avals)
        state = jax.tree.map(lambda leaf: varying(leaf, axes), state)
    step = _staged(algorithm.step, key, state)
    return programs.call(_run, step, key, state, _Length(num_steps, thinning))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Length:
    num_steps: int
    thinning: int


def _run(step: Partial, key: jax.Array, state: Any, length: _Length) -> Any:
    def advance(carry: Any, length: int) -> tuple[Any, PyTree]:
        def one_step(carry: Any, _: None) -> tuple[Any, None]:
            state, index = carry
            return (step(jax.random.fold_in(key, index), state)[0], index + 1), None

        carry, _ = lax.scan(one_step, carry, length=length)
        return carry, carry[0].position

    num_kept, spare = divmod(length.num_steps, length.thinning)
    carry = (state, jnp.uint32(0))
    carry, positions = lax.scan(lambda at, _: advance(at, length.thinning), carry, length=num_kept)
    if spare:
        carry, _ = advance(carry, spare)
    return carry[0], positions


def _build(
    logdensity_fn: LogDensity,
    step_size: Scalar,
    friction: Scalar | None,
    grid: Grid,
    num_midpoints: int,
    num_rounds: int,
    batching: Batching,
) -> SamplingAlgorithm:
    step_size = checks.positive_or_traced("step_size", step_size)
    num_midpoints = checks.count("num_midpoints", num_midpoints)
    num_rounds = checks.count("num_rounds", num_rounds)
    in_use: Any = None  # A program with callbacks keeps its compiled code only while it is held.

    @own_rules()
    def init(position: PyTree, rng_key: jax.Array | None = None) -> LangevinState:
        position = jax.tree.map(jnp.asarray, as_position(position))
        layout = Layout.of(position)
        memory.require(memory.of_slots(num_midpoints, layout), "A step", "Lower num_midpoints")
        if friction is None:
            return LangevinState(position)
        velocity = jnp.zeros(layout.size, layout.dtype)
        if rng_key is not None:
            noise = jax.random.normal(checks.key(rng_key), velocity.shape, velocity.dtype)
            velocity = friction**0.5 * noise
        return LangevinState(position, layout.unflatten(velocity))

    @own_rules()
    def advance(
        key: jax.Array, state: LangevinState, h: Scalar = step_size, gamma: Scalar | None = friction
    ) -> tuple[LangevinState, StepInfo]:
        layout = Layout.of(state.position)
        flow = dynamics.overdamped if gamma is None else dynamics.kinetic(gamma)
        start = jnp.stack([layout.flatten(part) for part in state if part is not None])
        length: Any = jnp.asarray(h / num_midpoints, layout.dtype)
        shapes = (num_midpoints,), (2, num_midpoints, *start.shape)
        row = slots.build(flow, grid, length, *streams.normals(key, layout.dtype, *shapes))
        potential = flat_potential(logdensity_fn, layout)
        end, correction = _cross_block(potential, batching, row, start, num_rounds)
        info = StepInfo(jnp.isfinite(end).all(), correction)
        return LangevinState(*map(layout.unflatten, end)), info

    def step(rng_key: jax.Array, state: LangevinState) -> Any:
        key = checks.key(rng_key)
        if (state.velocity is None) != (friction is None):
            raise ValueError("state is from another kind of sampler. Make it with this one's init.")
        if batching.axis_name is not None:  # A stored trace would fix the size of the axis.
            # Devices that share a round must work on one chain, whatever each was given.
            given = key, state, step_size, friction
            after, info = advance(*from_first(given, batching.axis_name))
            return jax.tree.map(_varying_like, after, state), info
        nonlocal in_use
        staged = _staged(advance, key, state)
        in_use = staged.func
        return programs.call(_call, batching.uploaded(staged), key, state)

    return SamplingAlgorithm(init, step)


def _varying_like(new: jax.Array, old: jax.Array) -> jax.Array:
    """A loop under `shard_map` must end a turn with the types that it began with."""
    return varying(new, varying_axes(jax.typeof(old)))


def _staged(step: Callable[..., Any], key: jax.Array, state: Any) -> Partial:
    """A traced state may yet be differentiated, so its program must keep its custom rules."""
    return (lift if checks.is_traced((key, state)) else stage)(step, key, state)


def _call(staged: Partial, *args: Any) -> Any:
    return staged(*args)


def _cross_block(
    potential: Callable[[jax.Array], Any],
    batching: Batching,
    row: slots.Slots,
    start: jax.Array,
    num_rounds: int,
) -> tuple[jax.Array, jax.Array]:
    if jax.sharding.get_abstract_mesh().manual_axes:
        # The key or the data may differ along a mesh axis where the start does not. Unless the
        # start is marked to match, shard_map sums its gradient over that axis.
        types = jax.make_jaxpr(potential)(start[0]).out_avals
        start = varying(start, varying_axes(jax.typeof(row.noise), *types))
        lifted = Partial(potential)
    else:  # The data then reaches `pmap` as an argument, where a closure would be a constant.
        lifted = lift(potential, jax.ShapeDtypeStruct(start.shape[1:], start.dtype))
    return block.step(lambda points: batching.evaluate(lifted, points)[1], row, start, num_rounds)
