"""Reference moments, from a long run of BlackJAX's NUTS or by importance sampling, cached."""

import hashlib
import json
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from scipy.optimize import minimize
from scipy.special import softmax

from benchmarks import OUTPUT
from benchmarks.targets.ess import smallest_ess
from benchmarks.targets.target import Moments, Target

CACHE = OUTPUT / "references"
CHAINS, BLOCK, MAX_BLOCKS = 4, 500, 30
WANTED_ESS = 3000

Coordinates = Callable[[jax.Array], tuple[jax.Array, ArrayLike]]
"""Maps a point to a position and the log of the Jacobian's determinant, up to a constant."""


def long_nuts(
    target: Target,
    *,
    acceptance: float = 0.9,
    warmup: int = 500,
    coordinates: Coordinates = lambda position: (position, 0.0),
    hessian_frame: bool = False,
) -> Moments:
    """The moments of the target's quantities, from NUTS run to an ESS of `WANTED_ESS`.

    NUTS starts at zero in `coordinates` or, with `hessian_frame`, in those of the Laplace fit.
    The cached file also holds the ESS reached and the number of divergences.
    """

    def compute() -> dict[str, Any]:
        frame = _laplace_frame(target) if hessian_frame else None
        chosen = (lambda x: (frame(x), 0.0)) if frame else coordinates
        return _summarise(target, _blocks(target, acceptance, warmup, chosen))

    return cached(target, compute)


def reweighted_laplace(target: Target, draws: int = 20_000) -> Moments:
    """The moments of a nearly Gaussian position, by importance sampling from its Laplace fit."""

    def compute() -> dict[str, Any]:
        normals = np.random.default_rng(0).normal(size=(draws, target.start.size))
        positions = _laplace_frame(target)(normals.astype(target.start.dtype))
        logdensities = jax.lax.map(
            lambda x: target.logdensity(x, *target.args), positions, batch_size=100
        )
        weights = softmax(np.asarray(logdensities, np.float64) + (normals**2).sum(axis=1) / 2)
        if (ess := 1 / (weights @ weights)) < WANTED_ESS:
            raise RuntimeError(f"The weights have an ESS of {ess:.0f} on {target.name}.")
        mean = weights @ np.asarray(positions, np.float64)
        sd = np.sqrt(weights @ (np.asarray(positions, np.float64) - mean) ** 2)
        return {"ess": ess, "draws": draws, "mean": mean.tolist(), "sd": sd.tolist()}

    return cached(target, compute)


def cached(target: Target, compute: Callable[[], dict[str, Any]]) -> Moments:
    """The "mean" and the "sd" of a record that is computed once and kept on disk."""
    path = CACHE / f"{target.name}-{_fingerprint(target)}.json"
    if not path.exists():
        record = compute()
        CACHE.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}")
        unfinished.write_text(json.dumps(record))
        unfinished.replace(path)
    record = json.loads(path.read_text())
    return np.array(record["mean"]), np.array(record["sd"])


def _fingerprint(target: Target) -> str:
    """A digest that changes with the model or its data, but hardly ever with rounding."""
    probe = jnp.cos(jnp.arange(target.start.size, dtype=target.start.dtype)) / 4
    gradient = jax.jit(jax.grad(target.logdensity))(probe, *target.args)
    summary = f"{target.start.size} {jnp.abs(gradient).sum():.3e} {gradient[-1]:.3e}"
    return hashlib.sha256(summary.encode()).hexdigest()[:8]


def _summarise(target: Target, blocks: Iterator[tuple[jax.Array, jax.Array]]) -> dict[str, Any]:
    kept, divergences = [], 0
    for positions, divergent in blocks:
        kept.append(np.asarray(jax.vmap(jax.vmap(target.quantities))(positions), np.float64))
        divergences += int(divergent.sum())
        values = np.concatenate(kept, axis=1)
        ess = smallest_ess(values)
        if ess >= WANTED_ESS:
            break
    if ess < WANTED_ESS / 4:
        raise RuntimeError(f"NUTS reached an ESS of {ess:.0f} on {target.name}: no reference.")
    return {
        "ess": ess,
        "draws": values.shape[0] * values.shape[1],
        "divergences": divergences,
        "mean": values.mean(axis=(0, 1)).tolist(),
        "sd": values.std(axis=(0, 1)).tolist(),
    }


def _laplace_frame(target: Target) -> Callable[[jax.Array], jax.Array]:
    """The affine map under which the Laplace approximation is standard normal."""
    dtype = target.start.dtype
    value_and_grad = jax.jit(jax.value_and_grad(target.logdensity))

    def loss(position: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = value_and_grad(jnp.asarray(position, dtype), *target.args)
        return -float(value), -np.asarray(gradient, np.float64)

    mode = jnp.asarray(minimize(loss, target.start, jac=True, method="L-BFGS-B").x, dtype)
    hessian = jax.jit(jax.hessian(target.logdensity))(mode, *target.args)
    root = jnp.linalg.cholesky(jnp.linalg.inv(-hessian))
    return lambda x: mode + x @ root.T


def _blocks(
    target: Target, acceptance: float, warmup: int, coordinates: Coordinates
) -> Iterator[tuple[jax.Array, jax.Array]]:
    """Successive blocks of positions (chain, draw, p) after warm-up, and which ones diverged."""
    import blackjax  # Slow to import, and not needed to load a target.

    def logdensity(x: jax.Array) -> jax.Array:
        position, log_volume = coordinates(x)
        return target.logdensity(position, *target.args) + log_volume

    def adapt(key: jax.Array) -> Any:
        adaptation = blackjax.window_adaptation(
            blackjax.nuts, logdensity, target_acceptance_rate=acceptance
        )
        return tuple(adaptation.run(key, target.start, warmup)[0])

    def block(key: jax.Array, state: Any, parameters: dict[str, Any]) -> Any:
        def step(state: Any, key: jax.Array) -> Any:
            state, info = blackjax.nuts(logdensity, **parameters).step(key, state)
            return state, (coordinates(state.position)[0], info.is_divergent)

        return jax.lax.scan(step, state, jax.random.split(key, BLOCK))

    keys = jax.random.split(jax.random.key(0), (MAX_BLOCKS + 1, CHAINS))
    states, parameters = jax.jit(jax.vmap(adapt))(keys[0])
    advance = jax.jit(jax.vmap(block))
    for block_keys in keys[1:]:
        states, drawn = advance(block_keys, states, parameters)
        yield drawn
