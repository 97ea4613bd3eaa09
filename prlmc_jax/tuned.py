"""The tuned sampler as an `init` and `step` pair, for people who write their own loop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from prlmc_jax.engine.exact_kernel import ExactKernel
from prlmc_jax.engine.kernel import Kernel
from prlmc_jax.engine.round import Chains, begin, take
from prlmc_jax.engine.snapshot import dealt, without_idle_mixture
from prlmc_jax.engine.tuning import Tuning
from prlmc_jax.engine.window_kernel import WindowKernel
from prlmc_jax.kernels import SamplingAlgorithm
from prlmc_jax.model.batching import Batching, Point
from prlmc_jax.model.layout import Layout, PyTree, as_position
from prlmc_jax.model.potential import LogDensity, potential_of
from prlmc_jax.results.result import Result
from prlmc_jax.runtime import checks, memory, programs
from prlmc_jax.runtime.anywhere import constant, fetch, own_rules, select, when
from prlmc_jax.runtime.devices import Devices
from prlmc_jax.sampling import sample

_DEFAULT_DRAWS = 200


class _Kernels(NamedTuple):
    chains: tuple[Chains, ...]  # for each kernel that the tuning may turn out to be for
    checksum: jax.Array  # of the density that they have seen


class WindowState(NamedTuple):
    """The latest draw. `chain` is the kernel's own state, which is not part of the interface."""

    position: PyTree
    logdensity: jax.Array
    chain: _Kernels


class WindowInfo(NamedTuple):
    """What it took to reach a draw. `is_divergent` also marks a chain that has stopped moving."""

    is_divergent: jax.Array
    rounds: jax.Array


def tune(
    rng_key: jax.Array,
    logdensity_fn: LogDensity,
    initial_position: PyTree,
    *,
    num_draws: int | None = None,
    **options: Any,
) -> tuple[PyTree, Tuning]:
    """Warm up for `tuned_prklmc`, by a short run of `sample` with these `options`.

    Returns a warm position for each chain, along a leading axis, and the tuning. A longer run
    meets more of the rare stiff regions, which the step must suit because it is fixed afterwards.
    It has 200 draws, unless `num_draws` or `target_ess` is given. `tuned_prklmc` then runs the
    kernel that gave them, which by default is the exact one.
    """
    if num_draws is None and options.get("target_ess") is None:
        num_draws = _DEFAULT_DRAWS
    result = sample(rng_key, logdensity_fn, initial_position, num_draws=num_draws, **options)
    return warm_start(result)


def warm_start(result: Result) -> tuple[PyTree, Tuning]:
    form, snapshot, draws, _ = record = result._record
    snapshot = without_idle_mixture(snapshot)
    positions = dealt(snapshot.positions, len(draws.logdensity))
    return form.layout.unflatten(positions), snapshot.tuning._replace(is_exact=record.is_exact)


def tuned_prklmc(
    logdensity_fn: LogDensity,
    tuning: Tuning,
    *,
    args: tuple[Any, ...] = (),
    num_midpoints: int = 4,
    devices: Devices = None,
    batch_size: int | None = None,
) -> SamplingAlgorithm:
    """One chain of the sampler behind `sample`, with a fixed tuning. Each step gives one draw.

    A state may go on under other `args`, as in a Gibbs sweep. An exact kernel then draws from their
    law, and is slower only if it has another shape than the one that was tuned for.

    Example:
        >>> import jax, jax.numpy as jnp, prlmc_jax
        >>> logdensity = lambda x: -jnp.sum((x - 3) ** 2) / 2
        >>> positions, tuning = prlmc_jax.tune(jax.random.key(0), logdensity, jnp.zeros(2))
        >>> algorithm = prlmc_jax.tuned_prklmc(logdensity, tuning)
        >>> _, draws = prlmc_jax.run(jax.random.key(1), algorithm, positions[0], 2000)
        >>> round(float(draws.mean()))
        3
    """
    if not isinstance(tuning, Tuning):
        raise TypeError(f"tuning must be the second item that tune returns, but got {tuning!r}.")
    batching = Batching.checked(devices, None, batch_size)
    kernels: tuple[Kernel, ...] = (
        WindowKernel(1, checks.count("num_midpoints", num_midpoints)),
        ExactKernel(1),
    )
    if not checks.is_traced(tuning.is_exact):  # The choice is made, so only one need be compiled.
        kernels = (kernels[bool(tuning.is_exact)],)

    def init(position: PyTree, rng_key: jax.Array | None = None) -> WindowState:
        position = jax.tree.map(jnp.asarray, as_position(position))
        layout, center = Layout.of(position), tuning.frame.center
        if (layout.size, layout.dtype) != (center.size, center.dtype):
            raise ValueError(
                f"The position holds {layout.size} numbers of type {layout.dtype}, but the tuning "
                f"is for {center.size} of type {center.dtype}. Pass one chain's position."
            )
        memory.require(
            memory.of_slots(kernels[0].num_slots, layout), "The window", "Lower num_midpoints"
        )
        logdensity = jnp.asarray(logdensity_fn(position, *args), layout.dtype)
        with own_rules():
            known, point = fetch((tuning, _unevaluated(layout, position, logdensity)))
            start = *known.located(point.position, constant([0.5], layout.dtype)), point
            chains = jax.tree.map(jnp.asarray, tuple(begin(kernel, *start) for kernel in kernels))
        return WindowState(position, logdensity, _Kernels(chains, jnp.uint32(0)))

    def step(rng_key: jax.Array, state: WindowState) -> tuple[WindowState, WindowInfo]:
        layout, key = Layout.of(state.position), checks.key(rng_key)
        potential = potential_of(logdensity_fn, layout, args)
        in_use[:] = [potential.func]
        with own_rules():
            start = _unevaluated(layout, state.position, state.logdensity)
            checksum, chains, found = programs.checksum(potential), [], []
            for kernel, chain in zip(kernels, state.chain.chains, strict=True):
                # A leaf of a narrower type is rounded, which must not pass for a change.
                is_moved = (layout.join(layout.split(chain.point.position)) != start.position).any()
                is_stale = is_moved | (checksum != state.chain.checksum)
                inputs = key, kernel, batching, tuning, chain, start, is_stale
                chain, info = programs.call(_next_draw, potential, *inputs)
                chains.append(chain)
                found.append((chain.point, info))
            (position, value, _), info = select(tuning.is_exact, found[-1], found[0])
        both = _Kernels(tuple(chains), checksum)
        return WindowState(layout.unflatten(position[0]), -value[0], both), info

    in_use: list[Any] = []  # A program with callbacks keeps its compiled code only while held.
    return SamplingAlgorithm(init, step)


def _unevaluated(layout: Layout, position: PyTree, logdensity: jax.Array) -> Point:
    row = layout.flatten(position)[None]
    return Point(row, -logdensity[None], 0 * row)


def _next_draw(
    potential: Partial,
    key: jax.Array,
    kernel: Kernel,
    batching: Batching,
    tuning: Tuning,
    chain: Chains,
    start: Point,
    is_stale: jax.Array,
) -> tuple[Chains, WindowInfo]:
    """With room for one draw, a kernel stops just after it: it is the chain's point.

    A chain that `is_stale` has worked ahead for another density or position, and begins anew.
    """

    def one_round(carry: tuple[Chains, WindowInfo, jax.Array]) -> Any:
        chain, info, _ = carry
        round_key, room = jax.random.fold_in(key, info.rounds), jnp.ones(1, jnp.int32)
        chain, found = take(potential, batching, kernel, round_key, tuning, chain, room)
        info = WindowInfo(info.is_divergent | found.moves.settled.diverged[0], info.rounds + 1)
        return chain, info, found.is_draw.any() | ~(tuning.step_size > 0)

    def begun(_: Chains) -> Chains:
        uniform = jax.random.uniform(key, (1,), start.value.dtype)
        return begin(kernel, *tuning.located(start.position, uniform), start)

    chain = when(is_stale, begun, chain)
    carry = chain, WindowInfo(jnp.array(False), jnp.int32(0)), tuning.is_exact != kernel.is_exact
    chain, info, _ = lax.while_loop(lambda carry: batching.agreed(~carry[2]), one_round, carry)
    return chain, info
