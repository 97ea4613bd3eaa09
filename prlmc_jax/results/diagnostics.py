"""The numbers by which to judge a run."""

from typing import NamedTuple

import jax
import numpy as np

from prlmc_jax.adaptation import bias
from prlmc_jax.engine.snapshot import Snapshot
from prlmc_jax.model.layout import Layout, PyTree
from prlmc_jax.results import convergence
from prlmc_jax.results.record import Ending, Record
from prlmc_jax.runtime.anywhere import Array, namespace, own_rules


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
    """Like the position: the mean of v² in the frame, which is 1 without bias."""
    virial_temperature: PyTree
    """Like the position: the mean of x·∂f in the frame, which is 1 without bias."""
    step_size: jax.Array
    """The final length of a step, in the frame's time."""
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


@own_rules()
def diagnose(record: Record) -> Diagnostics:
    """Works on NumPy arrays and on traced ones."""
    snapshot, kept, layout = record.snapshot, record.snapshot.kept, record.form.layout
    stored = Layout.of(record.draws.position, leading_axes=2)
    values = stored.flatten(record.draws.position)
    xp, (weights, positions) = namespace(values), _modes(snapshot)
    return Diagnostics(
        finished=record.ending == Ending.FINISHED,
        ess=stored.unflatten(convergence.by_columns(convergence.ess, values), cast=False),
        r_hat=stored.unflatten(convergence.by_columns(convergence.r_hat, values), cast=False),
        divergences=kept.divergences,
        heat=kept.largest_heat(),
        kinetic_temperature=layout.unflatten(kept.mean(kept.kinetic), cast=False),
        virial_temperature=layout.unflatten(kept.mean(kept.virial), cast=False),
        step_size=snapshot.tuning.step_size,
        slots_per_round=(kept.slots / xp.maximum(kept.chain_rounds, 1)).astype(layout.dtype),
        warmup_rounds=xp.where(snapshot.warm, snapshot.warmup_rounds, snapshot.rounds),
        bias=bias.estimate(kept) * ~record.is_exact,
        acceptance_rate=1 - kept.mean(kept.rejections),
        mode_weights=weights,
        mode_positions=layout.unflatten(positions),
    )


def _modes(snapshot: Snapshot) -> tuple[Array, Array]:
    """Their weights, which are Laplace's unless chains have moved among them, and positions."""
    xp, (positions, _, weights, *_) = namespace(snapshot), snapshot.modes
    if (mixture := snapshot.tuning.mixture) is not None:
        is_measured = mixture.is_joint & (snapshot.kept.time > 0)
        weights = xp.where(is_measured, snapshot.kept.mean(snapshot.kept.visits), weights)
    # A spike and its slab have a map each, but one peak.
    firsts = (positions[:, None] == positions).all(axis=2).argmax(axis=1)
    weights = xp.where(firsts == np.arange(len(firsts))[:, None], weights, 0).sum(axis=1)
    order = xp.argsort(-weights, stable=True)
    return weights[order], positions[order]


def flat_ess(record: Record, diagnostics: Diagnostics) -> np.ndarray:
    """The ESS of each stored number. A function of the position may have none, and has NaN."""
    stored = Layout.of(record.draws.position, leading_axes=2)
    ess, r_hat = map(stored.flatten, jax.device_get((diagnostics.ess, diagnostics.r_hat)))
    return np.where(np.isnan(r_hat) & (not record.form.stores_position), np.nan, ess)
