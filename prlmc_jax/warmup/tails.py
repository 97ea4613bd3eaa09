"""Fit the `Umbrella`, which draws the walkers to the tails, to each new map."""

import numpy as np

from prlmc_jax.fit.contest import resampled
from prlmc_jax.runtime.arrays import Array, typed
from prlmc_jax.sampler.umbrella import Umbrella
from prlmc_jax.warmup.state import State

_RATE = 0.006  # of all coordinates together. If one has it all, the weight at x = 3 is 18.
_SLIGHT = 0.2  # a misfit that is mostly the affine map's noise, and earns half of that rate
_WILD = 3.0  # an error in a gradient, beyond which one walker would set the rates
_BUDGET = 1 / 3  # the time that the tails may take, over that of the posterior itself
_RESAMPLING = 104  # a purpose of random numbers


def retuned(before: State, state: State) -> State:
    """The state after an update, with an umbrella over the coordinates that its map fits worst.

    There is none with several modes, where the weight would depend on which a walker is put in.
    """
    if len(state.maps) > 1 or not state.tuning.is_exact:
        return _closed(state)
    x, _, gradients = state.heaviest.pull_back(state.points)
    shares = 1 / _weights(before, state.points.position)
    misfits = np.average(np.fmin(abs(gradients - x), _WILD), 0, shares) ** 2
    whole = Umbrella(_RATE * misfits / (misfits.sum() + _SLIGHT), np.ones(()), np.ones(()))
    excess = np.fmax(whole.weights(x) - 1, 0)
    needed = float(np.average(excess, 0, shares))
    strength = _BUDGET / max(needed, _BUDGET)
    umbrella = Umbrella(whole.rates, np.array(strength), np.array(1 + strength * needed))
    state = state.tuned(umbrella=typed(umbrella, x.dtype))
    # The chains follow the old weights, and their draws would be biased until they had adjusted.
    return _resampled(state, shares * (1 + strength * excess)) if state.is_warm else state


def unweighted(state: State) -> State:
    """With no umbrella, and with chains that follow the posterior itself."""
    if not state.tuning.umbrella.strength:
        return state
    return _closed(_resampled(state, 1 / _weights(state, state.points.position)))


def _closed(state: State) -> State:
    return state.tuned(umbrella=Umbrella.closed(state.tuning.hottest))


def _weights(state: State, positions: Array) -> Array:
    if not state.tuning.umbrella.strength:  # Inverting the map would cost as much as a round.
        return np.ones(len(positions), positions.dtype)
    return np.fmax(state.tuning.umbrella.weights(state.heaviest.coordinates(positions)), 1)


def _resampled(state: State, weights: Array) -> State:
    """Chains that the weights favour are copied, into the places of those that are dropped."""
    sources = np.arange(len(weights))
    rows = resampled(weights, len(weights), state.rng(_RESAMPLING).random())
    sources[np.setdiff1d(sources, rows)] = rows[np.diff(rows, prepend=-1) == 0]
    return state._replace(points=state.points.at(sources))
