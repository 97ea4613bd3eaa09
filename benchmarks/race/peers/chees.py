"""BlackJAX's ChEES-HMC: as it comes, and in the frame that an expert would give it."""

from functools import partial
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import optax
from blackjax.adaptation.base import get_filter_adapt_info_fn
from blackjax.mcmc.dynamic_hmc import halton_sequence
from scipy.optimize import minimize

from benchmarks.race.meters import Density
from benchmarks.race.peers import Args, Peer, given, scatter

MODE_SEARCH_ROUNDS = 500


def plain(logdensity: Density, size: int, *, chains: int, **settings: Any) -> Peer:
    """ChEES from scattered starts."""
    peer = _chees(logdensity, chains, 0.1, **settings)

    @jax.jit
    def warm_up(key: jax.Array, start: jax.Array, args: Args) -> Any:
        start_key, key = jax.random.split(key)
        return peer.warm_up(key, scatter(start_key, start, chains), args)

    return Peer(warm_up, peer.step)


def expert(logdensity: Density, size: int, *, chains: int, **settings: Any) -> Peer:
    """L-BFGS, then ChEES started from the Laplace approximation and whitened by it."""

    def whitened(x: jax.Array, mode: jax.Array, root: jax.Array, *args: jax.Array) -> jax.Array:
        return logdensity(mode + root @ x, *args)

    peer = _chees(whitened, chains, size**-0.25, **settings)
    find_frame = _Laplace(logdensity, chains)

    @jax.jit
    def adapt(key: jax.Array, frame: Args, args: Args) -> Any:
        start_key, key = jax.random.split(key)
        starts = jax.random.normal(start_key, (chains, size), frame[0].dtype)
        return peer.warm_up(key, starts, frame + args), frame

    def step(key: jax.Array, carry: Any, args: Args) -> tuple[Any, jax.Array]:
        state, (mode, root) = carry
        state, x = peer.step(key, state, (mode, root, *args))
        return (state, (mode, root)), mode + x @ root.T

    return Peer(lambda key, start, args: adapt(key, find_frame(start, args), args), step)


def _chees(
    logdensity: Density,
    chains: int,
    step_size: float,
    *,
    warmup: int,
    max_steps: int,
) -> Peer:
    """The warm-up of this peer is not compiled, and takes one start for each chain."""

    def warm_up(key: jax.Array, starts: jax.Array, args: Args) -> Any:
        adaptation = blackjax.chees_adaptation(
            given(logdensity, args),
            chains,
            max_leapfrog_steps=max_steps,
            mass_matrix_estimation="diagonal",
            mass_matrix_window_fraction=0.25,
            adaptation_info_fn=get_filter_adapt_info_fn(),
        )
        optimiser = optax.adam(0.5, b1=0.0, b2=0.95)
        (states, tuned), _ = adaptation.run(key, starts, step_size, optimiser, warmup)
        # The other entries are functions, which cannot leave a compiled program.
        names = "step_size", "inverse_mass_matrix", "integration_steps_params"
        return states, {name: tuned[name] for name in names}

    def step(key: jax.Array, carry: Any, args: Args) -> tuple[Any, jax.Array]:
        states, tuned = carry
        algorithm = blackjax.dynamic_hmc(
            given(logdensity, args),
            next_random_arg_fn=lambda i: i + 1,
            integration_steps_fn=lambda i, most: jnp.ceil(halton_sequence(i, 20) * most).astype(
                int
            ),
            **tuned,
        )
        states, _ = jax.vmap(algorithm.step)(jax.random.split(key, chains), states)
        return (states, tuned), states.position

    return Peer(warm_up, step)


class _Laplace:
    """Finds the mode, and a square root of the inverse Hessian there, `width` columns a round."""

    def __init__(self, logdensity: Density, width: int) -> None:
        def product(position: jax.Array, direction: jax.Array, args: Args) -> jax.Array:
            return jax.jvp(jax.grad(given(logdensity, args)), (position,), (direction,))[1]

        self._width = width
        self._value_and_grad = jax.jit(jax.value_and_grad(logdensity))
        self._products = jax.jit(jax.vmap(product, (0, 0, None)))

    def __call__(self, start: jax.Array, args: Args) -> tuple[jax.Array, jax.Array]:
        options = {"maxcor": 50, "maxfun": MODE_SEARCH_ROUNDS, "ftol": 1e-7}
        loss = partial(self._loss, dtype=start.dtype, args=args)
        found = minimize(loss, np.asarray(start), jac=True, method="L-BFGS-B", options=options)
        mode = found.x.astype(start.dtype)

        width = min(self._width, mode.size)
        directions = np.eye(-(-mode.size // width) * width, mode.size, dtype=mode.dtype)
        positions = np.tile(mode, (width, 1))
        blocks = directions.reshape(-1, *positions.shape)
        hessian = np.concatenate([self._products(positions, block, args) for block in blocks])
        curvatures, axes = np.linalg.eigh(-hessian[: mode.size].astype(np.float64))
        curvatures = np.maximum(np.abs(curvatures), 1e-12 * np.abs(curvatures).max())
        return jax.device_put((mode, (axes / np.sqrt(curvatures)).astype(mode.dtype)))

    def _loss(self, position: np.ndarray, dtype: Any, args: Args) -> tuple[float, np.ndarray]:
        value, gradient = self._value_and_grad(position.astype(dtype), *args)
        return -float(value), -np.asarray(gradient, np.float64)
