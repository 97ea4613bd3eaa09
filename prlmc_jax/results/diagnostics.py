"""The numbers by which to judge a run."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from prlmc_jax.model.layout import PyTree
from prlmc_jax.results import convergence
from prlmc_jax.results.record import Ending, Record
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.transport import base
from prlmc_jax.transport.mixture import MOST_MODES
from prlmc_jax.warmup import bias
from prlmc_jax.warmup.state import State


class Diagnostics(NamedTuple):
    """Arrays that describe the run since warm-up. `docs/warnings.md` says how to read them."""

    finished: jax.Array
    """Whether the run reached `num_draws` or `target_ess`."""
    ess: PyTree
    """Like one draw: the smallest ESS of the value, its ranks and its centred square."""
    r_hat: PyTree
    """Like one draw: the rank-normalised split R-hat."""
    divergences: jax.Array
    """The steps for which the force changed too fast, even on the finest path."""
    heat: jax.Array
    """For unadjusted draws, the excess of temperature that the step should cause. Else 0."""
    kinetic_temperature: PyTree
    """Like the position: the mean of v² in the learnt coordinates, which is 1 without bias."""
    virial_temperature: PyTree
    """Like the position: the mean of x·∂f in the learnt coordinates, which is 1 without bias."""
    step_size: jax.Array
    """The final length of a step, where the posterior's standard deviations are about 1."""
    slots_per_round: jax.Array
    """The steps that a chain finished in an average round. For exact draws it is at most 1."""
    warmup_rounds: jax.Array
    """The rounds before the first kept draw."""
    bias: jax.Array
    """The estimated relative error of the worst variance. It is 0 for exact draws."""
    acceptance_rate: jax.Array
    """The mean probability of accepting a step. It is 1 for unadjusted draws."""
    mode_weights: jax.Array
    """The shares of the run that up to eight modes have had, largest first, and then zeros."""
    mode_positions: PyTree
    """Like the position, with a leading axis of those modes."""


@np.errstate(all="ignore")
def diagnose(record: Record) -> Diagnostics:
    state, sums, layout, stored = record.state, record.state.sums, record.form.layout, record.stored
    leaves = jax.tree.leaves(record.draws.position)
    real = functools.partial(np.asarray, dtype=layout.dtype)
    ess, r_hat = convergence.by_columns(convergence.ess_and_r_hat, *leaves).astype(stored.dtype)
    places = np.argsort(state.heaviest.inner_names(list(range(layout.size))))  # type: ignore[arg-type]
    weights, positions = (real(part) for part in _modes(state))
    found: dict[str, Any] = {
        "finished": np.bool_(record.ending == Ending.FINISHED),
        "ess": stored.unflatten(ess, cast=False),
        "r_hat": stored.unflatten(r_hat, cast=False),
        "divergences": np.int32(sums.divergences),
        "heat": real(sums.largest_heat()),
        "kinetic_temperature": layout.unflatten(real(sums.mean(sums.kinetic))[places], cast=False),
        "virial_temperature": layout.unflatten(real(sums.mean(sums.virial))[places], cast=False),
        "step_size": real(state.tuning.step_size),
        "slots_per_round": real(sums.slots / max(sums.chain_rounds, 1)),
        "warmup_rounds": np.int32(state.warmup_rounds if state.is_warm else state.rounds),
        "bias": real(0 if record.is_exact else bias.estimate(sums)),
        "acceptance_rate": real(1 - sums.mean(sums.rejections)),
        "mode_weights": weights,
        "mode_positions": layout.unflatten(positions),
    }
    return Diagnostics(**found)


def _modes(state: State) -> tuple[Array, Array]:
    """Their weights, which are Laplace's unless chains have moved among them, and positions."""
    positions, weights, sums = state.modes.positions, state.modes.weights.copy(), state.sums
    if state.tuning.may_jump and sums.time > 0:
        positions, weights = np.array([*map(base.center, state.maps)]), sums.mean(sums.visits)
        # A spike and its slab have a map each, but one peak.
        for index, transport in enumerate(state.maps):
            is_inside = abs(transport.coordinates(positions)).max(axis=1) < 1
            for other in np.flatnonzero(is_inside & (np.arange(len(positions)) != index)):
                if weights[index] > 0:
                    weights[[index, other]] = weights[index] + weights[other], 0
    order = np.argsort(-weights[: len(positions)], stable=True)
    spare = 0, MOST_MODES - len(order)
    return np.pad(weights[order], spare), np.pad(positions[order], [spare, (0, 0)], "edge")


def flat_ess(record: Record, diagnostics: Diagnostics) -> Array:
    """The ESS of each stored number. A function of the position may have none, and has NaN."""
    ess, r_hat = map(record.stored.flatten, (diagnostics.ess, diagnostics.r_hat))
    return np.where(np.isnan(r_hat) & (not record.form.stores_position), np.nan, ess)
