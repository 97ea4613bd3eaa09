"""When a flow is fitted, and to which points."""

from collections.abc import Iterator

import numpy as np

from prlmc_jax.fit import affine as affine_fit
from prlmc_jax.fit.contest import Contest, Entry, Fit, Pace
from prlmc_jax.fit.flow import training
from prlmc_jax.model.point import Point
from prlmc_jax.transport import affine
from prlmc_jax.transport.base import Composed
from prlmc_jax.transport.field import Field
from prlmc_jax.transport.flow import Flow

EXPLORING = 1000
"""The chains' age before which a flow may be holding them in the part that it knows."""

_LARGEST = 512  # coordinates, beyond which the history cannot hold enough points
_LARGEST_LATE = 256  # A larger flow's rounds are too long to give up a run's draws for it.
_FIRST_AGE = 150  # by when a bend has shown what it can do
# A flow brings a long warm-up, and each fit takes as long as a thousand cheap rounds. To repay
# that, the first needs a long correlation time, in rounds, and must divide the misfit by much.
_SLOW, _FIRST_GAIN = 110, 2.0
_LATER_GAIN = 2 / 3  # A later fit has learnt of more tails, which the misfit hardly shows.
_OFTEN, _FEW = 24, 5  # rounds between fits, or one for every few coordinates
_POINTS, _MORE_POINTS, _ENOUGH_POINTS = 1500, 50, 5000  # at first, for each coordinate, and in all


class FlowFit(Fit):
    """A `Fit` of a flow, which takes the place of a bend, and leaves any field in its own."""

    name = "flow"

    def is_worth_trying(self, present: Composed, pace: Pace) -> bool:
        """One that is in use is always refitted, since that is how it learns of more tails."""
        is_slow = pace.correlation_time > _SLOW and pace.age >= _FIRST_AGE
        largest = _LARGEST_LATE if pace.is_warm else _LARGEST
        return present.has(Flow) or (is_slow and 1 < len(present.affine.center) <= largest)

    def fewest_points(self, size: int) -> int:
        """With fewer, it would learn them by heart."""
        return min(_POINTS + _MORE_POINTS * size, _ENOUGH_POINTS)

    def entries(self, contest: Contest) -> Iterator[Entry]:
        present, points, rng = contest.present, contest.all_training(), contest.rng
        layers, like = present.nonlinear.layers, present.affine
        if layers and isinstance(layers[0], Flow):
            flow, fixed = layers[0], Composed(layers[1:])
            schedule, least_gain = training.GOING_ON, _LATER_GAIN
        else:
            flow, fixed = training.untrained(len(like.center), rng), _whitening(present, points)
            schedule, least_gain = training.FROM_NOTHING, _FIRST_GAIN
        flow = training.trained(flow, fixed.pull_back(points), schedule, rng)
        yield Entry(fixed.after(flow), like, least_gain=least_gain)

    def cost(self, contest: Contest, rounds: int) -> float:
        """The chains spread by a little with each fit, so at first those are made often."""
        age, size = contest.pace.age, len(contest.present.affine.center)
        if contest.winner is None and not contest.present.has(Flow):
            return age / 2
        return max(_OFTEN, size / _FEW) if age < EXPLORING else age / 8


def _whitening(present: Composed, points: Point) -> Composed:
    """The layers that follow a flow: a dense affine map, and any field that is there already."""
    field = Composed(tuple(each for each in present.layers if isinstance(each, Field)))
    u, values, gradients = field.pull_back(points)
    like = affine.unit(present.affine.center)
    return field.after(affine_fit.fitted(like, u, gradients, np.ones_like(values)))
