"""The marginal likelihood of a fit, by a bridge between it and the map that warm-up has learnt."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.special
from jax.tree_util import Partial

from prlmc_jax.driver import starts
from prlmc_jax.engine import ring, stage
from prlmc_jax.engine.exact_kernel import ExactKernel
from prlmc_jax.engine.setup import Choice, Setup
from prlmc_jax.engine.snapshot import Snapshot, with_chains, without_idle_mixture
from prlmc_jax.engine.tuning import Tuning
from prlmc_jax.model.batching import Batching, in_rounds
from prlmc_jax.model.potential import LogDensity
from prlmc_jax.results import bridge
from prlmc_jax.results.result import Result, record_of
from prlmc_jax.runtime import checks, streams
from prlmc_jax.runtime.anywhere import TRUE, Array, constant, fetch, integer, own_rules
from prlmc_jax.runtime.devices import Devices
from prlmc_jax.search.sites import NOTICEABLE
from prlmc_jax.transport.mixture import Component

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
    logdensity_fn: LogDensity,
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
    snapshot = without_idle_mixture(fetch(record.snapshot))
    if not snapshot.warm or snapshot.is_hopeless:
        raise ValueError(
            f"The run has no posterior to integrate. {' '.join(result.warnings()[:1])}"
        )
    width, batching = (
        max(result.width, _FEWEST_WALKERS),
        Batching.checked(devices, None, batch_size),
    )
    with batching.tracing(args) as args:
        potential = starts.potential_for_saved(logdensity_fn, record.form.layout, args)
        with own_rules():
            batching = batching.beside(potential)
            setup, potential = (
                Setup((ExactKernel(width),), Choice.EXACT, batching),
                batching.uploaded(potential),
            )
            snapshot = starts.confirmed(potential, setup, with_chains(snapshot, width))._replace(
                key=key
            )
            at_posterior = np.column_stack(list(_at_posterior(potential, setup, snapshot)))
            value, error = bridge.estimate(at_posterior, _at_proposal(potential, setup, snapshot))
    # No more draws would average out the rounding of the log density.
    evidence = Evidence(
        value + math.lgamma(snapshot.modes.num_labels + 1), math.hypot(error, snapshot.grain / 2)
    )
    for message in _troubles(snapshot, evidence):
        checks.warn(message)
    return evidence


def refuse_improper(names: list[str]) -> None:
    """Raise if a model has any such variables."""
    if names:
        raise ValueError(
            f"The prior of {names} is improper, so the model has no marginal likelihood. Give it "
            "a proper prior, or compare models by LOO."
        )


def _at_posterior(potential: Partial, setup: Setup, snapshot: Snapshot) -> Iterator[np.ndarray]:
    """The log ratios at the walkers' positions, and then after each of their next steps."""
    tuning = snapshot.tuning._replace(is_exact=TRUE, spacing=snapshot.tuning.step_size)
    snapshot = snapshot._replace(tuning=tuning, stage_length=integer(_POSTERIOR_ROUNDS))
    yield _log_ratios(tuning, snapshot.positions, snapshot.logdensities)
    run = stage.start(setup, snapshot, is_tuned=False)
    while run.rounds < run.stage_end:
        first = run.num_draws
        run = stage.advance(potential, setup, run, integer(_POSTERIOR_ROUNDS), run.stage_end)
        waiting = setup.batching.agreed(fetch(run.buffers.ring))
        for number in range(first, run.num_draws):
            draw = ring.draw(waiting, integer(number))
            yield _log_ratios(tuning, draw.position, draw.logdensity)


def _at_proposal(potential: Partial, setup: Setup, snapshot: Snapshot) -> np.ndarray:
    """The log ratios at draws of the density that the maps make of N(0, I)."""
    tuning, ratios = snapshot.tuning, []
    for number in range(_PROPOSAL_ROUNDS):
        shape, stream = (setup.width, len(tuning.hottest) + 1), streams.STARTS - number
        # The middle of each number's cell in (0, 1), which is never at an end.
        uniform = (1 + constant(streams.uniform(snapshot.key, stream, shape), float)) / 2 + 2**-24
        modes = integer(0) if tuning.mixture is None else tuning.mixture.chosen(uniform[:, 0])
        x = constant(scipy.special.ndtri(uniform[:, 1:]), snapshot.positions.dtype)
        positions = tuning.position(x, modes)
        if tuning.field is not None:
            positions, _ = tuning.field.position(positions)
        found = in_rounds(potential, setup.batching, setup.width, positions)
        ratios.append(_log_ratios(tuning, found.position, -found.value))
    return np.nan_to_num(np.concatenate(ratios), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)


def _log_ratios(tuning: Tuning, positions: Array, logdensities: Array) -> np.ndarray:
    """The log density, less that of the maps' own law."""
    shared, mixture = Component.of(tuning.frame, tuning.bend), tuning.mixture

    def log_proposal(positions: Array) -> np.ndarray:
        x, log_volume, _ = shared.pulled_back(positions, positions)
        squares = np.square(x, dtype=np.float64).sum(axis=1)
        return -(squares + x.shape[1] * math.log(2 * math.pi)) / 2 - log_volume

    if tuning.field is not None:
        positions, log_volume = tuning.field.coordinates(positions)
        logdensities = constant(logdensities, np.float64) + log_volume + tuning.field.log_scale
    if mixture is None:
        return np.asarray(logdensities) - log_proposal(positions)
    total = np.full(len(positions), -np.inf)
    for index, weight in enumerate(mixture.weights()[: mixture.num_modes]):
        x, log_volume, _ = mixture.component(index).pulled_back(positions, positions)
        term = np.log(weight) + log_proposal(x) - log_volume
        total = np.logaddexp(total, np.where(np.isfinite(term), term, -np.inf))
    return np.asarray(logdensities) - total


def _troubles(snapshot: Snapshot, evidence: Evidence) -> Iterator[str]:
    if not evidence.error < _TRUSTED:
        yield (
            f"The log evidence has an error of {evidence.error:.2g} or more, and cannot be "
            "trusted: the posterior has too little overlap with the map that warm-up has learnt. "
            "Resume the run to tune it further, use 64 bits or a larger width, or reparameterise."
        )
    if snapshot.modes.is_ridge:
        yield (
            "The log evidence may be too low, because the posterior has a ridge of equal density, "
            "which the chains need not have gone all the way along. Remove that symmetry."
        )
    is_lone = snapshot.tuning.mixture is None and snapshot.modes.weights[1] > NOTICEABLE
    if is_lone or snapshot.modes.missing > NOTICEABLE:
        yield "The log evidence is too low, because the run leaves out some of the modes."
