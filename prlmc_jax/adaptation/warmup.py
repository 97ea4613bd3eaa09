"""Whether a kernel has warmed up, and how the other kernel then takes over."""

import numpy as np

from prlmc_jax.adaptation import step_size
from prlmc_jax.engine import statistics
from prlmc_jax.engine.setup import Choice, Setup
from prlmc_jax.engine.snapshot import Snapshot, with_chains, without_idle_mixture
from prlmc_jax.engine.statistics import Statistics
from prlmc_jax.engine.tuning import Tuning
from prlmc_jax.runtime.anywhere import FALSE, Array, constant, integer, namespace, typed_like

LONGEST = 1500  # rounds. After them draws are kept regardless, and their diagnostics can speak.

# The time that a chain needs to forget the window's small bias and to part from its copies, and the
# least for all chains together.
_SETTLING, _LEAST_EVIDENCE = 4.0, 64.0
# The window does not feel a jump, so walkers begin with the wrong share on its far side.
_CROSSING = 16.0


def is_over(setup: Setup, tuning: Tuning, stage: Statistics, change: Array) -> Array:
    """Whether a stage shows the chains at equilibrium, with a step that is short enough.

    Tuning goes on afterwards, so the frame need only be near. A longer stage is itself a burn-in,
    and is allowed a larger `change` in the frame.
    """
    xp, count = namespace(tuning, stage), _num_chains(setup, tuning)
    time = stage.time / count
    is_misplaced = tuning.is_exact & stage.has_met_jumps()
    long_enough = time > xp.maximum(_settling_time(count), xp.where(is_misplaced, _CROSSING, 0))
    still = change < xp.minimum(xp.sqrt(time) / 8, 0.7)
    # A chain that is still sliding down a steep wall shows in divergences, and not in heat.
    calm = is_cool(tuning, stage) & (step_size.roughness(stage) < 2)
    return long_enough & still & calm


def is_cool(tuning: Tuning, stage: Statistics) -> Array:
    """Whether the stage's estimated bias is so near the target that the next step can reach it."""
    return stage.largest_heat() < 3 * tuning.target_bias


def is_overdue(snapshot: Snapshot, rounds: Array) -> Array:
    """Whether so many rounds are more than a warm-up may take, after its first stage."""
    first_review = snapshot.stages[0, 0]
    return (first_review > 0) & (rounds > first_review + LONGEST)


def handed_over(setup: Setup, snapshot: Snapshot, is_exact: bool) -> Snapshot:
    """The snapshot for the other kernel, which must warm up in its turn."""
    xp, tuning = namespace(snapshot), snapshot.tuning._replace(is_exact=constant(is_exact))
    after = snapshot._replace(
        tuning=tuning,
        warmup_rounds=integer(0),
        stage_length=1 + xp.ceil(_settling_time(_num_chains(setup, tuning)) / tuning.step_size),
        kept=statistics.empty(tuning.frame.center),
    )
    return typed_like(snapshot, after)


def resumed(setup: Setup, snapshot: Snapshot) -> Snapshot:
    """A saved snapshot, for a setup that may ask for another kernel than the one that drew."""
    snapshot = without_idle_mixture(with_chains(snapshot, setup.num_chains))
    if not snapshot.warm:  # It begins again on the window, even if that had handed over.
        return snapshot._replace(tuning=snapshot.tuning._replace(is_exact=FALSE))
    is_exact = setup.choice is Choice.EXACT
    if setup.choice is Choice.AUTO or is_exact == snapshot.tuning.is_exact:
        return snapshot
    return handed_over(setup, snapshot, is_exact)


def _num_chains(setup: Setup, tuning: Tuning) -> Array:
    return setup.running(tuning.is_exact, lambda kernel: constant(kernel.num_chains, np.float32))


def _settling_time(num_chains: Array) -> Array:
    """The least time for each chain in a stage that ends a warm-up."""
    return (_LEAST_EVIDENCE / num_chains).clip(min=_SETTLING)
