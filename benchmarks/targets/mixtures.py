"""Models of three hidden classes on simulated data, with the classes summed out.

The means are ordered: a position holds the lowest and the logs of the gaps. Probabilities are held
as log odds against the last class. Both models have minor modes, in which two classes share a
cluster, so the reference run starts at the values that made the data.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp

from benchmarks.targets import densities as d
from benchmarks.targets.reference import long_nuts
from benchmarks.targets.target import Moments, Target, on_device

CLASSES = 3


def hmm() -> Target:
    """A hidden Markov model. The position is (means[3], transitions[3, 2], log sigma)."""
    rng = np.random.default_rng(20)
    means, sigma = np.array([-2.0, 1.0, 5.0]), 0.9
    transitions = np.array([[0.8, 0.15, 0.05], [0.1, 0.8, 0.1], [0.1, 0.2, 0.7]])
    states = [0]
    for _ in range(149):
        states.append(rng.choice(CLASSES, p=transitions[states[-1]]))
    args = on_device(rng.normal(means[states], sigma))

    def quantities(position: jax.Array) -> jax.Array:
        moves = jnp.exp(_log_simplex(position[CLASSES:-1].reshape(CLASSES, -1)))
        return jnp.hstack([_ordered(position[:CLASSES]), moves.ravel(), jnp.exp(position[-1])])

    def logdensity(position: jax.Array, y: jax.Array) -> jax.Array:
        log_moves = _log_simplex(position[CLASSES:-1].reshape(CLASSES, -1))

        def forward(belief: jax.Array, emission: jax.Array) -> tuple[jax.Array, None]:
            return logsumexp(belief[:, None] + log_moves, axis=0) + emission, None

        emissions = _emissions(y, position[:CLASSES], position[-1])
        belief, _ = jax.lax.scan(forward, emissions[0], emissions[1:])
        prior = _ordered_prior(position[:CLASSES]) + d.log_half_normal(position[-1], 2)
        return prior + _dirichlet(log_moves, 1) + logsumexp(belief)

    truth = np.hstack([_gaps(means), _log_odds(transitions).ravel(), np.log(sigma)])
    return Target("hmm", logdensity, args, jnp.zeros(truth.size), _nuts_from(truth), quantities)


def mixture() -> Target:
    """A Gaussian mixture. The position is (means[3], weights[2], log sigma[3])."""
    rng = np.random.default_rng(21)
    means, weights, sigmas = np.array([[-3.0, 0.5, 4.5], [0.3, 0.5, 0.2], [0.7, 0.9, 0.6]])
    classes = rng.choice(CLASSES, 400, p=weights)
    args = on_device(rng.normal(means[classes], sigmas[classes]))

    def quantities(position: jax.Array) -> jax.Array:
        shares = jnp.exp(_log_simplex(position[CLASSES:-CLASSES]))
        return jnp.hstack([_ordered(position[:CLASSES]), shares, jnp.exp(position[-CLASSES:])])

    def logdensity(position: jax.Array, y: jax.Array) -> jax.Array:
        gaps, log_sigmas = position[:CLASSES], position[-CLASSES:]
        log_weights = _log_simplex(position[CLASSES:-CLASSES])
        prior = _ordered_prior(gaps) + _dirichlet(log_weights, 2) + d.normal(log_sigmas)
        return prior + logsumexp(log_weights + _emissions(y, gaps, log_sigmas), axis=1).sum()

    truth = np.hstack([_gaps(means), _log_odds(weights), np.log(sigmas)])
    return Target("mixture", logdensity, args, jnp.zeros(truth.size), _nuts_from(truth), quantities)


def _ordered(gaps: jax.Array) -> jax.Array:
    return jnp.cumsum(gaps.at[1:].set(jnp.exp(gaps[1:])))


def _gaps(means: np.ndarray) -> np.ndarray:
    return np.hstack([means[0], np.log(np.diff(means))])


def _ordered_prior(gaps: jax.Array) -> jax.Array:
    """N(0, 5²) on each mean, Jacobian included."""
    return d.normal(_ordered(gaps), 0, 5) + gaps[1:].sum()


def _log_simplex(odds: jax.Array) -> jax.Array:
    return jax.nn.log_softmax(jnp.concatenate([odds, jnp.zeros_like(odds[..., :1])], axis=-1))


def _log_odds(probabilities: np.ndarray) -> np.ndarray:
    return np.log(probabilities[..., :-1] / probabilities[..., -1:])


def _dirichlet(log_probabilities: jax.Array, concentration: float) -> jax.Array:
    """Symmetric Dirichlet rows, with the Jacobian of their log odds."""
    return concentration * log_probabilities.sum()


def _emissions(y: jax.Array, gaps: jax.Array, log_sigma: jax.Array) -> jax.Array:
    """The log density of each observation in each class."""
    return -0.5 * ((y[:, None] - _ordered(gaps)) * jnp.exp(-log_sigma)) ** 2 - log_sigma


def _nuts_from(position: np.ndarray) -> Callable[[Target], Moments]:
    return partial(long_nuts, coordinates=lambda shift: (position + shift, 0.0))
