"""Fit a bend to positions and their gradients, with no call of the model."""

from collections.abc import Iterator

import numpy as np

from prlmc_jax.fit.bend import parents, polish
from prlmc_jax.fit.contest import Contest, Entry, Fit, Pace
from prlmc_jax.model.point import Point
from prlmc_jax.runtime.arrays import typed
from prlmc_jax.transport import affine
from prlmc_jax.transport.base import Composed
from prlmc_jax.transport.bend import Bend
from prlmc_jax.transport.field import Field
from prlmc_jax.transport.flow import Flow

LARGEST = 2**15  # coordinates; a fit would take gigabytes beyond

# Below the first step a bend is tried. Below the second it is refined, as its edges may be rough.
_SLOW, _IMPERFECT = 0.6, 1.0
_EXACT_LEAD = 1.8  # times longer that a walker's step is than the Picard window's
# A walker's errors add up over the coordinates. So in more than these, a short step is less of a
# reason for a first bend, which would replace the Hessian with a fit to a few hundred points.
_FEW_COORDINATES = 16
_LONG = 6.0  # a correlation time at which one is tried whatever the step. A Gaussian has 2 to 4.
_FAILING = 30  # and one, in rounds, at which a latent field's map may be the wrong one
_GROWTH = 8  # coordinates of such a field that may be bent, for each round that it has had
# A fit, and the sampler's own part of a round, take as long as a density that handles so many
# numbers for each coordinate. With few coordinates, they take as long as with a few more.
_FIT_WORK, _ROUND_WORK, _SMALL = 3e6, 3e3, 10
_POOR = 0.08  # a misfit for each coordinate, at which the parents may be the wrong ones


class BendFit(Fit):
    """A `Fit` of a bend, which acts before any other nonlinear layers."""

    name = "bend"

    def is_worth_trying(self, present: Composed, pace: Pace) -> bool:
        bend, _, size = _parts(present)
        lead = _EXACT_LEAD * (1 if bend else min(1, _FEW_COORDINATES / size) ** 0.5)
        step_size = pace.step_size / (lead if pace.is_exact else 1)
        is_short = step_size < (_IMPERFECT if bend else _SLOW)
        is_slow = is_short or pace.correlation_time * pace.step_size > _LONG
        return is_slow and size <= LARGEST and not present.has(Flow)

    def entries(self, contest: Contest) -> Iterator[Entry]:
        """The first goes on from the present bend. If that stays poor, a second begins afresh.

        Where a field's map is failing, one more bends all its coordinates, and one replaces it.
        """
        (bend, rest, size), like = _parts(contest.present), contest.present.affine
        if contest.may_be_won_on(size):
            position, value, gradient = contest.training(rest)
            points = Point(position[:, :size], value, gradient[:, :size])
            yield Entry(rest.after(fit(points, bend)), like)
            if bend and contest.least > _POOR * len(like.center):
                yield Entry(rest.after(fit(points, None)), like)
        whole, pace = len(like.center), contest.pace
        is_affordable = whole <= min(_GROWTH * pace.age, LARGEST)
        if rest.layers and pace.correlation_time > _FAILING and is_affordable:
            if size < whole:
                yield Entry(rest.after(fit(contest.training(rest), None)), like)
            alone = fit(contest.training(Composed()), None)
            yield Entry(Composed((alone,)), affine.unit(like.center))

    def cost(self, contest: Contest, rounds: int) -> float:
        """However cheap the rounds are, a run that has doubled in length is worth another fit."""
        size, pace = len(contest.present.affine.center), contest.pace
        of_a_round = pace.work + _ROUND_WORK * (size + 10 * _SMALL)
        return min(_FIT_WORK * (size + _SMALL) / of_a_round, pace.age)


def fit(points: Point, previous: Bend | None) -> Bend:
    """The bend that brings the points closest to a Gaussian. It starts from `previous`, if any.

    The points come chain by chain, in the order of their visits.
    """
    positions = points.position
    start = previous or Bend.affine(positions.mean(axis=0), positions.std(axis=0) + 1e-30)
    # A fit needs few digits, and takes a third of the time in single precision.
    triangular, t, gradient = typed((start.triangular, *start.standardised(points)), np.float32)
    triangular, warps = polish.polished(parents.grown(triangular, t, gradient), t, gradient)
    return typed(start._replace(triangular=triangular, warps=warps), positions.dtype)


def _parts(transport: Composed) -> tuple[Bend | None, Composed, int]:
    """Its bend, the layers after that, and the coordinates that a bend is to cover.

    A large field is left to its own map, and only its hyperparameters are bent.
    """
    affine, layers = transport.affine, transport.nonlinear.layers
    bend = layers[0] if layers and isinstance(layers[0], Bend) else None
    rest = layers[1:] if bend else layers
    if bend:
        return bend, Composed(rest), len(bend.center)
    is_large = rest and isinstance(rest[0], Field) and not affine.is_dense
    size = max(len(rest[0].root), 2) if is_large else len(affine.center)  # type: ignore[attr-defined]
    return bend, Composed(rest), size
