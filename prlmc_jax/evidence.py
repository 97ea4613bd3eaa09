"""The marginal likelihood of a fit, by a bridge between it and the map that warm-up has learnt."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from prlmc_jax.driver import starts
from prlmc_jax.model.batching import Batching
from prlmc_jax.model.evaluator import Evaluator
from prlmc_jax.model.model import Density
from prlmc_jax.model.point import Point
from prlmc_jax.model.row_pool import Mapper
from prlmc_jax.results import bridge
from prlmc_jax.results.record import Ending
from prlmc_jax.results.result import Result, record_of
from prlmc_jax.runtime import checks, streams, threads
from prlmc_jax.runtime.arrays import Array, evenly_taken
from prlmc_jax.runtime.devices import Devices
from prlmc_jax.sampler.chains import HostChains
from prlmc_jax.sampler.walkers import WalkerKernel
from prlmc_jax.transport import base
from prlmc_jax.transport.mixture import Mixture
from prlmc_jax.warmup import tails
from prlmc_jax.warmup.modes import NOTICEABLE
from prlmc_jax.warmup.state import State

# With one that checks the density, these make 100. Independent draws are worth more than a chain's.
_POSTERIOR_ROUNDS, _PROPOSAL_ROUNDS = 29, 70
_FEWEST_WALKERS = 64  # The error comes from the spread between them.
_TRUSTED = 0.1  # With a larger error, a few draws carry the bridge, and that error is rough too.


class Evidence(NamedTuple):
    """The log of a density's integral. For a normalised model that is its marginal likelihood."""

    value: float
    error: float
    """The Monte Carlo standard error of `value`."""


def log_evidence(
    rng_key: jax.Array,
    result: Result,
    logdensity_fn: Density,
    *,
    args: tuple[Any, ...] = (),
    devices: Devices = None,
    batch_size: int | None = None,
) -> Evidence:
    """Estimate the log of the integral of `exp(logdensity_fn)`, in 100 more rounds.

    It counts every mode of the run, and the relabellings that its draws leave out. It reads none
    of the draws, so the run may have used `keep`. A `SamplingWarning` says if it cannot be trusted.

    Args:
        rng_key: A JAX key.
        result: A run of `sample`, `resume` or `load` that got past its warm-up.
        logdensity_fn: That of the run. A constant that it leaves out is missing here too.
        args: Those of the run.
        devices: As in `sample`.
        batch_size: As in `sample`.

    Example:
        >>> import jax, prlmc_jax
        >>> key, logdensity = jax.random.key(0), lambda x: -(x**2) / 2
        >>> result = prlmc_jax.sample(key, logdensity, 0.0, num_draws=100)
        >>> round(prlmc_jax.log_evidence(key, result, logdensity).value, 2)  # log √(2π)
        0.92
    """
    key, record = streams.key_data(checks.key(rng_key)), record_of(result)
    state, layout = tails.unweighted(record.state._replace(key=key)), record.form.layout
    if not state.is_warm or record.ending == Ending.HOPELESS:
        advice = " ".join(result.warnings()[:1]) or "Resume it first."
        raise ValueError(f"The run has no posterior to integrate. {advice}")
    width, batching = (
        max(result.width, _FEWEST_WALKERS),
        Batching.checked(devices, None, batch_size),
    )
    state = state._replace(points=Point(*(evenly_taken(part, width) for part in state.points)))
    with starts.opened_for_saved(logdensity_fn, layout, args, None, batching) as model:
        evaluate = Evaluator(model.target(width), width)
        evaluate.offset = state.tuning.offset
        with threads.one_for_blas():
            state = starts.confirmed(evaluate, state)
            at_posterior = _at_posterior(evaluate, state, model.pool.mapper())
            value, error = bridge.estimate(at_posterior, _at_proposal(evaluate, state))
    value += math.lgamma(state.modes.num_labels + 1) - float(np.nan_to_num(state.tuning.offset))
    # No more draws would average out the rounding of the log density.
    evidence = Evidence(value, math.hypot(error, state.round_off / 2))
    for message in _troubles(state, evidence):
        checks.warn(message)
    return evidence


def refuse_improper(names: list[str]) -> None:
    """Raise if a model has any such variables."""
    if names:
        raise ValueError(
            f"The prior of {names} is improper, so the model has no marginal likelihood. Give it "
            "a proper prior, or compare models by LOO."
        )


def _at_posterior(evaluate: Evaluator, state: State, mapper: Mapper) -> Array:
    """The log ratios at the walkers' positions and after their next steps, as (walker, draw).

    Each walker gives as many as the slowest, since to stop at a round would favour slow steps.
    """
    tuning = state.tuning._replace(spacing=state.tuning.step_size)
    chains = HostChains(WalkerKernel(evaluate.width), tuning, state.points, state.rng(0), mapper)
    ratios = [_log_ratios(tuning.mixture, state.points.position, -state.points.value)]
    is_draw = [np.ones(evaluate.width, bool)]
    for _ in range(_POSTERIOR_ROUNDS):
        outcome = chains.step(evaluate.round).outcome
        ratios.append(_log_ratios(tuning.mixture, *outcome.draws[:2]))
        is_draw.append(outcome.is_draw)
    order = np.argsort(~np.array(is_draw), axis=0, stable=True)[: np.sum(is_draw, axis=0).min()]
    return np.take_along_axis(np.array(ratios), order, axis=0).T


def _at_proposal(evaluate: Evaluator, state: State) -> Array:
    """The log ratios at draws of the density that the maps make of N(0, I)."""
    mixture, like, rng, ratios = state.tuning.mixture, state.points.position, state.rng(1), []
    for _ in range(_PROPOSAL_ROUNDS):
        x, modes = (
            rng.standard_normal(like.shape, like.dtype),
            mixture.chosen(rng.random(len(like))),
        )
        found = evaluate.round(mixture.forward(x, modes)[0])
        ratios.append(_log_ratios(mixture, found.position, -found.value))
    return np.nan_to_num(np.concatenate(ratios), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)


def _log_ratios(mixture: Mixture, positions: Array, logdensities: Array) -> Array:
    """The log density, less that of the maps' own law."""
    total = np.full(len(positions), -np.inf)
    for transport, weight in zip(mixture.maps, mixture.weights, strict=True):
        x, log_volume = (part.astype(np.float64) for part in base.inverse(transport, positions))
        log_base = -(np.vecdot(x, x) + x.shape[1] * math.log(2 * math.pi)) / 2
        term = math.log(weight) + log_base - log_volume - float(transport.log_scale())
        total = np.logaddexp(total, np.where(np.isfinite(term), term, -np.inf))
    return logdensities - total


def _troubles(state: State, evidence: Evidence) -> Iterator[str]:
    if not evidence.error < _TRUSTED:
        yield (
            f"The log evidence has an error of {evidence.error:.2g} or more, and cannot be "
            "trusted: the posterior has too little overlap with the map that warm-up has learnt. "
            "Resume the run to tune it further, use 64 bits or a larger width, or reparameterise."
        )
    if state.modes.is_ridge:
        yield (
            "The log evidence may be too low, because the posterior has a ridge of equal density, "
            "which the chains need not have gone all the way along. Remove that symmetry."
        )
    if state.modes.weights[len(state.maps) :].sum() + state.modes.missing > NOTICEABLE:
        yield "The log evidence is too low, because the run leaves out some of the modes."
