"""Warm up in each of several modes in turn, and then in all of them at once."""

import numpy as np

from prlmc_jax.engine import statistics
from prlmc_jax.engine.snapshot import FIRST_STAGE, FIRST_STEP, MOST_FRICTION, Snapshot
from prlmc_jax.engine.tuning import Tuning
from prlmc_jax.model.batching import Point
from prlmc_jax.runtime.anywhere import FALSE, Array, integer, namespace, select, typed_like
from prlmc_jax.runtime.linalg import dot
from prlmc_jax.transport import bend as bends
from prlmc_jax.transport import frame as frames
from prlmc_jax.transport.mixture import Component

# A mode's map stays as warm-up leaves it. So while the step is shorter than this, which a bend
# might cure, warm-up goes on there for up to so many rounds.
_SLOW, _PATIENCE = 0.7, 150


def is_in_one(tuning: Tuning) -> Array:
    """Whether warm-up is holding the chains in one of several modes."""
    return FALSE if tuning.mixture is None else tuning.mixture.is_used & ~tuning.mixture.is_joint


def is_learnt(snapshot: Snapshot) -> Array:
    """Whether the map of the mode in which the chains have settled is good enough to keep."""
    return (snapshot.tuning.step_size > _SLOW) | (
        snapshot.rounds > snapshot.stages[0, 0] + _PATIENCE
    )


def mass(tuning: Tuning, points: Point, weights: Array) -> Array:
    """The log of the mass that these points in the frame stand for, as Laplace's is counted."""
    excess = (points.position**2).sum(axis=1) / 2 - points.value
    log_volume = tuning.frame.log_volume() + tuning.bend.log_scale()
    return dot(weights, excess) / weights.sum().clip(min=1) + log_volume


def in_the_next(snapshot: Snapshot, mass: Array) -> Snapshot:
    """Keep the present map and this `mass` for the present mode, and begin a new warm-up."""
    tuning, xp = snapshot.tuning, namespace(snapshot)
    assert tuning.mixture is not None
    mixture = tuning.mixture.with_next(Component.of(tuning.frame, tuning.bend), mass)
    origin, count = xp.zeros_like(tuning.hottest), len(snapshot.positions)
    index = xp.minimum(mixture.num_tuned, mixture.num_modes - 1)
    frame = select(mixture.is_joint, frames.unit(origin), mixture.component(index).frame)
    evenly = (xp.arange(count, dtype=origin.dtype) + 0.5) / count
    rows = xp.where(mixture.is_joint, mixture.chosen(evenly), index)
    after = snapshot._replace(
        tuning=tuning._replace(
            frame=frame,
            bend=bends.straight(origin),
            step_size=xp.asarray(FIRST_STEP, origin.dtype),
            friction=xp.asarray(MOST_FRICTION, origin.dtype),
            mixture=mixture,
        ),
        positions=snapshot.modes.positions[rows],
        logdensities=-snapshot.modes.values[rows],
        gradients=xp.full_like(snapshot.gradients, np.nan),
        warmup_rounds=integer(0),
        stage_length=integer(FIRST_STAGE),
        kept=statistics.empty(origin),
        stages=xp.zeros_like(snapshot.stages),
        next_look=integer(0),
    )
    return typed_like(snapshot, after)
