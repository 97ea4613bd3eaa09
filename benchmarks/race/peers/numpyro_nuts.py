"""NumPyro's NUTS, with vectorised chains."""

from typing import Any

import jax
from numpyro.infer.hmc import hmc

from benchmarks.race.meters import Density
from benchmarks.race.peers import Args, Peer, scatter

LARGEST_DENSE = 100
"""Above this size the warm-up has too few draws to estimate a dense mass matrix."""


def nuts(
    logdensity: Density, size: int, *, chains: int, warmup: int, depth: int, dense: bool = True
) -> Peer:
    """As in NumPyro's own driver, one compiled step serves both warm-up and sampling."""
    init, move = hmc(potential_fn_gen=lambda *args: lambda x: -logdensity(x, *args), algo="NUTS")

    @jax.jit
    def warm_up(key: jax.Array, start: jax.Array, args: Args) -> Any:
        def begin(key: jax.Array, position: jax.Array) -> Any:
            return init(
                position,
                warmup,
                dense_mass=dense and size <= LARGEST_DENSE,
                trajectory_length=None,
                max_tree_depth=(depth, 10),
                model_args=args,
                rng_key=key,
            )

        keys = jax.random.split(key, chains + 1)
        return jax.vmap(begin)(keys[1:], scatter(keys[0], start, chains))

    def step(_: jax.Array, states: Any, args: Args) -> tuple[Any, jax.Array]:
        states = jax.vmap(lambda state: move(state, args))(states)
        return states, states.z

    return Peer(warm_up, step, discard=warmup)
