"""BlackJAX's NUTS, with a dense or a low-rank mass matrix."""

from collections.abc import Callable
from functools import partial
from typing import Any

import blackjax
import jax
from blackjax.adaptation.low_rank_adaptation import build_growing_window_schedule

from benchmarks.race.meters import Density
from benchmarks.race.peers import Args, Peer, scatter


def dense(logdensity: Density, size: int, *, chains: int, warmup: int, depth: int) -> Peer:
    """Stan's windowed warm-up. Its trees are at most `depth` deep; the later ones, 10."""
    adaptation = partial(blackjax.window_adaptation, is_mass_matrix_diagonal=False)
    return _nuts(logdensity, adaptation, chains, warmup, depth)


def low_rank(logdensity: Density, size: int, *, chains: int, warmup: int, depth: int) -> Peer:
    """nutpie's warm-up, which fits a diagonal plus low rank to positions and gradients."""
    adaptation = partial(
        blackjax.window_adaptation_low_rank,
        max_rank=min(size, 100),
        gradient_based_init=True,
        schedule_fn=build_growing_window_schedule,
    )
    return _nuts(logdensity, adaptation, chains, warmup, depth)


def _nuts(
    logdensity: Density, adaptation: Callable[..., Any], chains: int, warmup: int, depth: int
) -> Peer:
    def widened(dtype: Any, args: Args) -> Density:
        """The sampler works in 64 bits if they are on, and the density in its own precision."""
        return lambda position: logdensity(position.astype(dtype), *args).astype(float)

    @jax.jit
    def warm_up(key: jax.Array, start: jax.Array, args: Args) -> Any:
        def adapt(key: jax.Array, position: jax.Array) -> Any:
            algorithm = adaptation(
                blackjax.nuts, widened(start.dtype, args), max_num_doublings=depth
            )
            (state, tuned), _ = algorithm.run(key, position.astype(float), warmup)
            return state, (tuned["step_size"], tuned["inverse_mass_matrix"])

        keys = jax.random.split(key, chains + 1)
        return *jax.vmap(adapt)(keys[1:], scatter(keys[0], start, chains)), start

    def step(key: jax.Array, carry: Any, args: Args) -> tuple[Any, jax.Array]:
        states, tuned, start = carry

        def move(key: jax.Array, state: Any, tuned: Any) -> Any:
            return blackjax.nuts(widened(start.dtype, args), *tuned).step(key, state)[0]

        states = jax.vmap(move)(jax.random.split(key, chains), states, tuned)
        return (states, tuned, start), states.position.astype(start.dtype)

    return Peer(warm_up, step)
