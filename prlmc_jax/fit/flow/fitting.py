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

_LARGEST = 512  # coordinates, beyond which the history cannot hold enough points
_FIRST_AGE = 60  # by when a bend has shown what it can do
# A fit takes as long as a thousand cheap rounds. So it needs a long correlation time, in rounds,
# to repay it. One that goes on from an earlier flow is surer to help.
_SLOW, _IMPERFECT = 60, 40
_POINTS, _MORE_POINTS, _ENOUGH_POINTS = 1500, 50, 5000  # at first, for each coordinate, and in all


class FlowFit(Fit):
    """A `Fit` of a flow, which takes the place of a bend, and leaves any field in its own."""

    name = "flow"

    def is_worth_trying(self, present: Composed, pace: Pace) -> bool:
        is_slow = pace.correlation_time > (_IMPERFECT if present.has(Flow) else _SLOW)
        return is_slow and 1 < len(present.affine.center) <= _LARGEST and pace.age >= _FIRST_AGE

    def fewest_points(self, size: int) -> int:
        """With fewer, it would learn them by heart."""
        return min(_POINTS + _MORE_POINTS * size, _ENOUGH_POINTS)

    def entries(self, contest: Contest) -> Iterator[Entry]:
        points, like = contest.all_training(), contest.present.affine
        flow, fixed = _beginning(contest.present, points, contest.rng)
        flow = training.trained(flow, fixed.pull_back(points), contest.rng)
        yield Entry(fixed.after(flow), like)

    def cost(self, contest: Contest, rounds: int) -> float:
        """Short fits, made often, keep up better with chains that are still spreading."""
        return contest.pace.age / 4


def _beginning(present: Composed, points: Point, rng: np.random.Generator) -> tuple[Flow, Composed]:
    """The flow to go on from, and the layers after it. A first one acts on whitened points."""
    layers, like = present.nonlinear.layers, present.affine.center
    if layers and isinstance(layers[0], Flow):
        return layers[0], Composed(layers[1:])
    field = Composed(tuple(each for each in layers if isinstance(each, Field)))
    u, values, gradients = field.pull_back(points)
    whitening = affine_fit.fitted(affine.unit(like), u, gradients, np.ones_like(values))
    return training.untrained(len(like), rng), field.after(whitening)
