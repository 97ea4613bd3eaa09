"""The tuned sampler as an `init` and `step` pair, for people who write their own loop."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from prlmc_jax.driver.starts import ForFixedShape
from prlmc_jax.kernels import SamplingAlgorithm
from prlmc_jax.model import widening
from prlmc_jax.model.batching import Batching
from prlmc_jax.model.layout import Layout, PyTree, as_position
from prlmc_jax.model.point import Point
from prlmc_jax.model.potential import LogDensity, potential_of
from prlmc_jax.results.record import Record
from prlmc_jax.results.result import Result, converted, record_of
from prlmc_jax.runtime import checks, memory, programs
from prlmc_jax.runtime.arrays import evenly_taken, own_rules, uniform_from
from prlmc_jax.runtime.devices import Devices
from prlmc_jax.sampler import rounds
from prlmc_jax.sampler.kernel import Draw, Evaluation, Kernel
from prlmc_jax.sampler.tuning import Tuning
from prlmc_jax.sampler.walkers import WalkerKernel
from prlmc_jax.sampler.window_kernel import WindowKernel
from prlmc_jax.sampling import sample
from prlmc_jax.warmup import padding, tails

_DEFAULT_DRAWS = 200


class _Chains(NamedTuple):
    """The state of each kernel that the tuning may turn out to be for."""

    unadjusted: Any
    exact: Any
    draw: Draw  # the latest, with a flat position
    checksum: jax.Array  # of the density that they have seen


class WindowState(NamedTuple):
    """The latest draw. `chain` is the kernel's own state, which is not part of the interface."""

    position: PyTree
    logdensity: jax.Array
    chain: _Chains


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
    start = (
        ForFixedShape(initial_position) if checks.is_inside_transformation() else initial_position
    )
    return warm_start(sample(rng_key, logdensity_fn, start, num_draws=num_draws, **options))


def warm_start(result: Result) -> tuple[PyTree, Tuning]:
    """Under a trace the tuning has a fixed shape."""

    def of(record: Record, is_padded: bool = True) -> tuple[PyTree, Tuning]:
        state, count = tails.unweighted(record.state), len(record.draws.logdensity)
        positions = record.form.layout.unflatten(evenly_taken(state.points.position, count))
        return positions, padding.padded(state.tuning) if is_padded else state.tuning

    return converted(result, of) if checks.is_traced(result) else of(record_of(result), False)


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
    kernels = WindowKernel(1, checks.count("num_midpoints", num_midpoints), True), WalkerKernel(1)

    def init(position: PyTree, rng_key: jax.Array | None = None) -> WindowState:
        position = jax.tree.map(jnp.asarray, as_position(position))
        layout, like = Layout.of(position), tuning.hottest
        if (layout.size, layout.dtype) != (like.size, like.dtype):
            raise ValueError(
                f"The position holds {layout.size} numbers of type {layout.dtype}, but the tuning "
                f"is for {like.size} of type {like.dtype}. Pass one chain's position."
            )
        memory.require(memory.of_slots(num_midpoints, layout), "The window", "Lower num_midpoints")
        logdensity = jnp.asarray(logdensity_fn(position, *args), layout.dtype)
        return WindowState(position, logdensity, unbegun(num_midpoints, layout))

    def step(rng_key: jax.Array, state: WindowState) -> tuple[WindowState, WindowInfo]:
        layout, key = Layout.of(state.position), checks.key(rng_key)
        potential = potential_of(logdensity_fn, layout, args)
        in_use[:] = [potential.func]
        with own_rules():
            row, chains = layout.flatten(state.position)[None], state.chain
            # A leaf of a narrower type is rounded, which must not pass for a change.
            is_moved = (layout.join(layout.split(chains.draw.position)) != row).any()
            checksum, count = programs.checksum(potential), jnp.int32(0)
            start = row, is_moved | (checksum != chains.checksum)
            given = key, batching.safe_for(potential), tuning, start
            states, draw = list(chains[:2]), chains.draw
            for is_exact, kernel in enumerate(kernels):
                if checks.is_traced(tuning.is_exact) or tuning.is_exact == is_exact:
                    carry = states[is_exact], draw, count
                    may_widen = _MayWiden(_may_widen(potential, tuning, row, batching))
                    found = programs.call(_next_draw, potential, kernel, may_widen, *given, carry)
                    states[is_exact], draw, count = found
            position, logdensity = layout.unflatten(draw.position[0]), draw.logdensity[0]
        after = WindowState(position, logdensity, _Chains(*states, draw, checksum))  # type: ignore[call-arg]
        return after, WindowInfo(draw.diverging[0], count)

    in_use: list[Any] = []  # A program with callbacks keeps its compiled code only while held.
    return SamplingAlgorithm(init, step)


def unbegun(num_midpoints: int, layout: Layout) -> _Chains:
    """A state that has seen no density, and so begins anew at its first step."""
    row, tuning = np.zeros((1, layout.size), layout.dtype), Tuning.blank(layout)
    point, number = Point.unevaluated(row), row[:, 0]
    start, states = Evaluation(point, point, np.zeros(1, np.int32)), []
    for kernel in WindowKernel(1, num_midpoints), WalkerKernel(1):
        normals = np.zeros((1, kernel.num_normals(layout.size)), layout.dtype)
        with own_rules():
            states.append(kernel.begin(tuning, start, normals))
    chains = *states, Draw(row, number, number > 0, number, number), np.uint32(0)
    return _Chains._make(jax.tree.map(jnp.asarray, chains))


@jax.tree_util.register_static
class _MayWiden(int):
    """Whether the evaluation in 64 bits has to be compiled."""


def _may_widen(potential: Partial, tuning: Tuning, row: Any, batching: Batching) -> bool:
    is_wanted = checks.is_traced(tuning.offset) or not np.isnan(tuning.offset)
    return is_wanted and widening.is_possible(potential, row, batching.device)


def _next_draw(
    potential: Partial,
    kernel: Kernel,
    may_widen: int,
    key: jax.Array,
    batching: Batching,
    tuning: Tuning,
    start: tuple[Any, Any],
    carry: tuple[Any, Draw, Any],
) -> tuple[Any, Draw, Any]:
    """Take rounds until the chain gives a draw, if the tuning is for this kernel.

    A chain that is stale has worked ahead for another density or position, and begins anew.
    """
    (row, is_stale), offset = start, jnp.nan_to_num(tuning.offset) * may_widen

    def narrow(positions: Any) -> Any:
        return batching.evaluate(potential, positions)

    def wide(positions: Any) -> Any:
        (high, low), (gradients, _) = widening.evaluated(
            potential, batching, positions, 0 * positions
        )
        return high - offset + low, gradients

    evaluate = functools.partial(lax.cond, offset != 0, wide, narrow) if may_widen else narrow

    def one_round(carry: tuple[Any, Draw, Any, Any]) -> Any:
        state, _, count, _ = carry
        normals = rounds.normals(kernel, tuning, jax.random.fold_in(key, count))

        def begun(_: Any) -> Any:
            uniform = uniform_from(normals[:, 0])
            return rounds.begin(kernel, tuning, Point.unevaluated(row), uniform, 0 * normals)

        state = lax.cond(is_stale & (count == 0), begun, lambda same: same, state)
        positions, memo = rounds.propose(kernel, tuning, state)
        model = Point(positions, *evaluate(positions))
        state, (_, outcome) = rounds.update(kernel, tuning, state, memo, model, normals)
        draw = Draw(*(part[outcome.is_draw.argmax()][None] for part in outcome.draws))
        has_ended = outcome.is_draw.any() | ~(tuning.step_size > 0)
        return state, draw._replace(logdensity=draw.logdensity - offset), count + 1, has_ended

    is_idle = tuning.is_exact != isinstance(kernel, WalkerKernel)
    return lax.while_loop(lambda c: batching.of_first_device(~c[3]), one_round, (*carry, is_idle))[
        :3
    ]
