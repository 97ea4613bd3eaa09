"""The tuned sampler as an `init` and `step` pair, for people who write their own loop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from prlmc_jax.kernels import SamplingAlgorithm
from prlmc_jax.model import checks, memory, programs
from prlmc_jax.model.anywhere import fetch, own_rules
from prlmc_jax.model.batching import Batching, Devices, Setup
from prlmc_jax.model.layout import Layout, PyTree, as_position
from prlmc_jax.model.potential import LogDensity, potential_of
from prlmc_jax.result import Result
from prlmc_jax.sampler.round import Chains, Tuning, absorb, begin, evaluate, propose
from prlmc_jax.sampling import sample


class WindowState(NamedTuple):
    """The latest draw. `chain` is the kernel's own state, which is not part of the interface."""

    position: PyTree
    logdensity: jax.Array
    chain: Chains


class WindowInfo(NamedTuple):
    """What it took to reach a draw."""

    is_divergent: jax.Array
    rounds: jax.Array


def tune(
    rng_key: jax.Array,
    logdensity_fn: LogDensity,
    initial_position: PyTree,
    *,
    num_draws: int = 200,
    **options: Any,
) -> tuple[PyTree, Tuning]:
    """Warm up for `tuned_prklmc`, by a short run of `sample` with these `options`.

    Returns a warm position for each chain, along a leading axis, and the tuning. A longer run
    meets more of the rare stiff regions, which the step must suit because it is fixed afterwards.
    With `exact=True` the tuning is for the exact kernel, which `tuned_prklmc` then runs.
    """
    result = sample(rng_key, logdensity_fn, initial_position, num_draws=num_draws, **options)
    return warm_start(result)


def warm_start(result: Result) -> tuple[PyTree, Tuning]:
    form, snapshot, _, _ = result._record
    return form.layout.unflatten(snapshot.positions), snapshot.tuning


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
    num_midpoints = checks.count("num_midpoints", num_midpoints)
    setup = Setup(1, 1 if tuning.is_exact else num_midpoints, batching, tuning.is_exact)
    # A compiled step would prepare even an unused bend, which in a large model takes half its time.
    is_straight = not checks.is_traced(tuning.bend) and not tuning.bend.is_used
    lean = tuning._replace(bend=None) if is_straight else tuning  # type: ignore[arg-type]

    def init(position: PyTree, rng_key: jax.Array | None = None) -> WindowState:
        position = jax.tree.map(jnp.asarray, as_position(position))
        layout, center = Layout.of(position), tuning.frame.center
        if (layout.size, layout.dtype) != (center.size, center.dtype):
            raise ValueError(
                f"The position holds {layout.size} numbers of type {layout.dtype}, but the tuning "
                f"is for {center.size} of type {center.dtype}. Pass one chain's position."
            )
        memory.require(memory.of_slots(setup.width, layout), "The window", "Lower num_midpoints")
        logdensity = jnp.asarray(logdensity_fn(position, *args), layout.dtype)
        with own_rules():
            rows = layout.flatten(position)[None], logdensity[None]
            chain = jax.tree.map(jnp.asarray, begin(setup, *fetch((tuning, *rows))))
        return WindowState(position, logdensity, chain)

    def step(rng_key: jax.Array, state: WindowState) -> tuple[WindowState, WindowInfo]:
        layout, key = Layout.of(state.position), checks.key(rng_key)
        potential = potential_of(logdensity_fn, layout, args)
        in_use[:] = [potential.func]
        with own_rules():
            chain, info = programs.call(_next_draw, potential, key, batching, lean, state.chain)
        return WindowState(layout.unflatten(chain.position[0]), chain.logdensity[0], chain), info

    in_use: list[Any] = []  # A program with callbacks keeps its compiled code only while held.
    return SamplingAlgorithm(init, step)


def _next_draw(
    potential: Partial, key: jax.Array, batching: Batching, tuning: Tuning, chain: Chains
) -> tuple[Chains, WindowInfo]:
    """With room for one draw, the window stops just after it: it is the chain's position."""

    def one_round(carry: tuple[Chains, WindowInfo, jax.Array]) -> Any:
        chain, info, _ = carry
        round_key, room = jax.random.fold_in(key, info.rounds), jnp.ones(1, jnp.int32)
        proposal, u = propose(tuning, chain)
        evaluation = evaluate(potential, batching, tuning.bend, u)
        chain, found = absorb(round_key, tuning, chain, proposal, evaluation, room)
        info = WindowInfo(info.is_divergent | found.settled.diverged[0], info.rounds + 1)
        return chain, info, found.is_draw.any() | ~(tuning.step_size > 0)

    no = jnp.array(False)
    carry = (chain, WindowInfo(no, jnp.int32(0)), no)
    chain, info, _ = lax.while_loop(lambda carry: ~carry[2], one_round, carry)
    return chain, info
