"""Generalised Hamiltonian Monte Carlo in the learnt coordinates, with one gradient a round.

A step is a leapfrog step that kicks by tan(h/2) and drifts by sin(h), where the usual one has h/2
and h. On N(0, I) that is the exact flow, so a Gaussian is never rejected. Elsewhere it errs only
in proportion to the target's own force, so a heavy tail, which has little, is crossed freely.

Where the force changes too fast for a step, the same time is crossed in 4 or 16 shorter ones.
That is reversible only if, from the far end, each coarser path would have been given up too, so
those paths are then tried backwards, as in WALNUTS (Bou-Rabee, Carpenter, Kleppe and Liu, arXiv
2506.18746). Walkers do not keep in step: while one is busy with that, the others go on.

The accept step uses a slice variable that drifts (Neal, arXiv 2001.11950). That bunches rejections
together, so that the reversals which they bring seldom undo a long flight.

All arrays lead with walkers.
"""

from typing import NamedTuple

import numpy as np

from prlmc_jax.model.point import Point
from prlmc_jax.runtime.arrays import Array, namespace, select, uniform_from
from prlmc_jax.runtime.linalg import inner

_JITTER = 0.2  # Steps vary by this share, so that none resonates with the target.
# Of the slice variable, on average, for each unit of time. With much less, a walker that has
# entered a stiff tail must wait long for a value that lets it out.
_DRIFT = 0.3
_SPLIT, _DEEPEST = 4, 2  # Each finer path has so many times the steps, and there are so many.
_ROUGH = 3.0  # an error in energy at which a finer path is worth its rounds
_DIVERGENCE = 1000.0  # and one at which the finest is given up, as in Stan
# A path that fails straight from a kick below this has met a wall, and not a narrowing neck.
_CALM_KICK = 10.0
# A walker is frozen once so many steps in a row have had next to no chance, or more if they are
# short. A jump or a corner can hold a healthy one for long too, but leaves each step a chance.
_FROZEN = 20
_NO_CHANCE = 7.0  # an error in energy that one step in a thousand passes


class Phase(NamedTuple):
    """A point of phase space."""

    seen: Point  # in the learnt coordinates
    velocity: Array
    model: Point  # in the user's parameters

    def reversed(self, rows: Array) -> "Phase":
        return Phase(self.seen, select(rows, -self.velocity, self.velocity), self.model)


class Walkers(NamedTuple):
    here: Phase
    level: Array  # the slice variable, in [-1, 1)
    duration: Array  # of the present step
    futile: Array  # how many steps in a row have had next to no chance
    tip: Phase  # the end, so far, of the path that is being traced
    depth: Array  # That path has `_SPLIT` to this power of leapfrog steps,
    taken: Array  # of which so many are done.
    candidate: Phase  # where a path from `here` has ended,
    error: Array  # with this gain in energy
    is_checking: Array  # whether the path runs back from the candidate


class Verdict(NamedTuple):
    """What a round brought."""

    is_typical: Array  # whether the point that was evaluated has about the energy of `here`
    is_rough: Array  # whether the force changed too fast on the way there
    is_over: Array  # whether the step is, so that the rest apply
    is_accepted: Array
    error: Array  # in energy, which is infinite if the step had no chance
    diverged: Array  # whether even the finest path was too rough, or the walker is frozen


def unstarted(seen: Point, model: Point) -> Walkers:
    """Walkers with a step of no length behind them, or ahead if they are not yet evaluated."""
    xp = namespace(seen.value)
    zero, count = xp.zeros_like(seen.value), xp.zeros(len(seen.value), np.int32)
    here = Phase(seen, xp.zeros_like(seen.position), model)
    return Walkers(here, zero, zero, count, here, count, count, here, zero, count > 0)


def propose(walkers: Walkers) -> tuple[Array, tuple[Array, Array]]:
    """The position after the next leapfrog step; and its half kick, with the velocity after one."""
    xp, (x, _, gradient) = namespace(walkers.level), walkers.tip.seen
    length = (walkers.duration / (_SPLIT**walkers.depth).astype(x.dtype))[:, None]
    kick = xp.tan(length / 2)
    halfway = walkers.tip.velocity - kick * gradient
    return x + xp.sin(length) * halfway, (kick, halfway)


def decide(
    walkers: Walkers, memo: tuple[Array, Array], seen: Point, model: Point
) -> tuple[Walkers, Verdict]:
    """Finish the leapfrog step with what was found at its end, and choose the path to go on with.

    The gradient there may be any finite function of the position, and the draws stay exact.
    A step of no length keeps x. It evaluates a new walker, or tries a jump to another mode.
    """
    xp, here, before, (kick, halfway) = namespace(seen.value), walkers.here, walkers.tip, memo
    is_inside, tip = xp.isfinite(seen.value), Phase(seen, halfway - kick * seen.gradient, model)
    # The step's error in energy, had the force been linear along it. A jump in the density does
    # not show here, which is as well, since no shorter step would help with one.
    surprise = (seen.gradient - before.seen.gradient) - (seen.position - before.seen.position)
    roughness = abs(inner(before.velocity - tip.velocity, surprise)) * kick[:, 0] / 2
    is_finest = walkers.depth == _DEEPEST
    is_smooth = (roughness <= _ROUGH) | (is_finest & (roughness <= _DIVERGENCE))
    is_rough = is_inside & ~is_smooth & (walkers.duration > 0)
    has_ended = ~is_rough & (~is_inside | (walkers.taken + 1 == _SPLIT**walkers.depth))

    kinetic = inner(tip.velocity - here.velocity, tip.velocity + here.velocity) / 2
    error = seen.value - here.seen.value + kinetic
    error = xp.where(is_inside & ~xp.isnan(error), error, np.inf)
    log_level, is_forward = xp.log(abs(walkers.level)), ~walkers.is_checking
    is_typical = _passes(log_level, error)
    counted = xp.where(is_forward, error, walkers.error)
    counted = xp.where(xp.where(is_forward, has_ended, is_rough), counted, np.inf)

    # A candidate stands once every coarser path back from it has proved rough too.
    holds = xp.where(is_forward, has_ended & is_typical, is_rough)
    is_accepted, checks = holds & (walkers.depth == 0), holds & (walkers.depth > 0)
    refines, goes_on = is_forward & is_rough & ~is_finest, ~is_rough & ~has_ended
    is_over = ~(checks | refines | goes_on)
    candidate = select(is_forward, tip, walkers.candidate)

    after = Walkers(
        here=select(is_accepted, candidate, here.reversed(is_over)),
        level=xp.copysign(xp.exp(log_level + xp.where(is_accepted, counted, 0)), walkers.level),
        duration=walkers.duration,
        futile=xp.where(is_over & (counted < _NO_CHANCE), 0, walkers.futile + is_over),
        # Unless the path goes on or runs back, `refreshed` begins the next one from `here`.
        tip=select(goes_on, tip, candidate.reversed(checks)),
        depth=xp.where(is_over, 0, walkers.depth + refines - checks),
        taken=xp.where(goes_on, walkers.taken + 1, 0),
        candidate=candidate,
        error=xp.where(goes_on, walkers.error, counted),
        is_checking=checks | (walkers.is_checking & goes_on),
    )
    was_calm = walkers.duration * abs(before.seen.gradient).max(axis=1) < _CALM_KICK
    is_frozen = after.futile * xp.minimum(walkers.duration, 1) >= _FROZEN
    diverged = is_over & ((is_rough & is_finest & ~was_calm) | is_frozen)
    return after, Verdict(is_typical, is_rough, is_over, is_accepted, counted, diverged)


def refreshed(
    walkers: Walkers, rows: Array, step_size: Array, friction: Array, normals: Array
) -> Walkers:
    """Prepare the next step of these rows, from standard normals of shape (walkers, p + 3).

    After a step of no length, the velocity and the slice variable are drawn anew.
    """
    xp, is_new = namespace(normals), walkers.duration == 0
    level, jitter, drift = 2 * uniform_from(normals[:, :3].T) - 1
    kept = xp.where(rows, xp.where(is_new, 0, xp.exp(-friction * step_size)), 1)[:, None]
    velocity = kept * walkers.here.velocity + xp.sqrt(1 - kept * kept) * normals[:, 3:]
    drifted = (walkers.level + 1 + _DRIFT * step_size * (1 + drift)) % 2 - 1
    here, is_on_its_way = walkers.here._replace(velocity=velocity), walkers.taken > 0
    return walkers._replace(
        here=here,
        tip=select(is_on_its_way | walkers.is_checking, walkers.tip, here),
        level=xp.where(rows, xp.where(is_new, level, drifted), walkers.level),
        duration=xp.where(rows, step_size * (1 + _JITTER * jitter), walkers.duration),
    )


def _passes(log_level: Array, error: Array) -> Array:
    return log_level < -error
