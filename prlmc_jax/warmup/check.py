"""Search for other modes again, once warm-up has found the mass of one and has learnt its map.

A hierarchy has no peak, because its scales can shrink for ever. Held at their typical values, they
leave it one in each basin. What is found there is weighed by draws from a map, not by its height.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from prlmc_jax.explore import basins, laplace, variational
from prlmc_jax.explore.exchange import exchanged
from prlmc_jax.explore.laplace import Optimum
from prlmc_jax.explore.probe import Probe
from prlmc_jax.explore.search import NEGLIGIBLE, Search
from prlmc_jax.explore.starts import SCATTER, first_round
from prlmc_jax.explore.tangent import Tangent
from prlmc_jax.fit.contest import Mode
from prlmc_jax.fit.field import fitting as fields
from prlmc_jax.model.evaluator import Evaluator
from prlmc_jax.model.point import Point
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.transport import base
from prlmc_jax.transport.base import Composed
from prlmc_jax.transport.field import Field
from prlmc_jax.transport.mixture import MOST_MODES

_NUM_DRAWS = 62  # which with a center fill a round of the usual width
_LEVERAGE = 0.3  # The scale of n effects that the data hardly inform has √(n/2).
_NUM_LINES, _NUM_ON_LINE = 4, 16
_MOST_TRIED = 3  # scales, that may have another sign
_FITTING = 0.5  # the spread of log weights that moving a map may add, if no other is to be tried
_SLOPING = 5.0  # and that at which a place with no peak is only on the way to some mode
_DOUBT = 3.0  # standard deviations of the log weights, by which a mode may be underrated
_REACH = 2.0  # nats of surprise, beyond any that the chains have met, that they will meet in time
_LEAST_SHARE = 0.01  # that a mode is credited with, until its chains have measured it


class _Weighed(NamedTuple):
    transport: Composed
    log_mass: float
    doubt: float  # the spread of the log weights
    heaviest: Point  # of its draws, as a row

    def may_count(self, others: Sequence["_Weighed"]) -> bool:
        most = self.log_mass + _DOUBT * self.doubt
        return all(most > other.log_mass + np.log(NEGLIGIBLE) for other in others)


def other_modes(
    evaluate: Evaluator,
    free: Probe,
    known: Composed,
    held: Sequence[Composed],
    typical: Point,
    starts: Array,
) -> tuple[Search, list[Mode]]:
    """Those that no map in `held` covers, with their masses over that of the `known` one."""
    tangent = Tangent.of(known, typical)
    leverages = _leverages(free, tangent)

    def searched_from(center: Array) -> Search:
        probe = free.holding(leverages > 0, center)
        point, descents = first_round(probe, np.vstack([center, starts]), are_free=True)
        return Search(probe, point, tangent, descents)

    home = (search := searched_from(tangent.center)).best
    search.look_around()
    home = next((each for each in search.optima if basins.is_same(each, home)), home)
    optima = [each for each in search.optima if each is not home]
    mirrored = (searched_from(center).best for center in _mirrors(free, home, leverages))
    optima += [each for each in mirrored if abs(each.lead(home)) < -np.log(NEGLIGIBLE)]
    if search.num_labels == 1 and not search.is_ridge:
        for traded in exchanged(free, home):
            if not any(basins.is_same(traded, each) for each in optima):
                optima.append(traded)
    optima = sorted((x for x in optima if is_news(held, x.affine.center)), key=lambda x: x.value)
    if not optima:
        return search, []

    found, has_field = [usual := _weighed(free, known)], isinstance(known.layers[-1], Field)
    for optimum in optima[: MOST_MODES + 1]:
        # Where only a few parameters differ, the map that is known will do, with all its layers.
        best = _weighed(free, base.moved(known, optimum.peak()[0] - home.peak()[0]))
        is_near = best.doubt < usual.doubt + _FITTING
        for other in () if is_near else _own_maps(evaluate, free, optimum, has_field):
            best = max(best, _weighed(free, other), key=lambda each: each.log_mass - each.doubt)
            if not best.may_count(found):
                break
        is_basin = not optimum.is_doubtful or best.doubt < usual.doubt + _SLOPING
        found += [best] if is_basin and best.may_count(found) else []
        if not usual.may_count(found):  # The rest are better sought from there.
            break
    if not (staying := _staying(free, held, found[1:])):
        return search, []
    found = [usual, *(x for x in staying if not are_covered(held, typical, x.heaviest)[0])]
    least = max(each.log_mass for each in found) + np.log(_LEAST_SHARE)
    others = (each for each in found[1:] if each.may_count(found))
    return search, [Mode(x.transport, max(x.log_mass, least) - usual.log_mass) for x in others]


def is_news(held: Sequence[Composed], position: Array) -> bool:
    """Whether it is outside the bulk of all these maps."""
    return not any(abs(x.coordinates(position[None])).max() < basins.JOINED for x in held)


def are_covered(held: Sequence[Composed], typical: Point, points: Point) -> Array:
    """Whether the maps underrate each point no more than places that the chains will reach."""
    return _surprise(held, points) < np.nanmax(_surprise(held, typical)) + _REACH


def _staying(probe: Probe, held: Sequence[Composed], found: list[_Weighed]) -> list[_Weighed]:
    """Without those from which a variational fit slides into a known mode, as from its tail."""
    plain = [each for each in found if len(each.transport.layers) == 1 and each.doubt > _FITTING]
    kept = [each for each in found if not any(each is other for other in plain)]
    guesses = [each.transport.affine for each in plain]
    fits = variational.fitted(probe, guesses, is_wanted=lambda x: is_news(held, x)) if plain else []
    for before, (affine, _) in zip(plain, fits, strict=True):
        if is_news([*held, *(each.transport for each in kept)], affine.center):
            after = _weighed(probe, Composed((affine,)))
            kept.append(max(before, after, key=lambda each: each.log_mass - each.doubt))
    return kept


def _surprise(held: Sequence[Composed], points: Point) -> Array:
    """The log of the density over that of the nearest map. Chains seldom go where it is high."""
    ratios = []
    for transport in held:
        x, values, _ = transport.pull_back(points)
        ratios.append(np.vecdot(x, x) / 2 - values + transport.log_scale())
    return np.fmin.reduce(ratios)


def _leverages(probe: Probe, tangent: Tangent) -> Array:
    """How hard each scale is pushed, whichever way the others are moved. The rest have 0.

    A frequency can be pushed too, but has several dips along its own axis, and must stay free.
    """
    center = tangent.center
    moves = tangent.displacement(np.sign(probe.uniform(_NUM_DRAWS // 2, center))) / 2
    gradients = probe(center + np.vstack([0 * center, moves, -moves])).gradient
    forth, back = np.split(gradients[1:], 2)
    low, high = np.quantile(2 * (forth + back) - 4 * gradients[0], [0.2, 0.8], axis=0)
    leverages = np.nan_to_num(np.maximum(low, -high) / np.sqrt(tangent.precisions), posinf=0)
    leverages[leverages < _LEVERAGE] = 0
    axes = np.argsort(np.where(leverages, tangent.scale, np.inf))[:_NUM_LINES]
    if len(axes := axes[leverages[axes] > 0]):
        lines = np.tile(center, (len(axes), _NUM_ON_LINE, 1))
        lines[np.arange(len(axes)), :, axes] += np.linspace(-SCATTER, SCATTER, _NUM_ON_LINE)
        gradients = probe(np.concatenate(lines)).gradient.reshape(lines.shape)
        slopes = gradients[np.arange(len(axes)), :, axes]
        leverages[axes] *= ((slopes[:, :-1] < 0) & (slopes[:, 1:] > 0)).sum(axis=1) < 3
    return leverages


def _mirrors(probe: Probe, home: Optimum, leverages: Array) -> Array:
    """The peak with a scale negated, for each one whose sign changes no width, as a loading's."""
    center, is_scale = home.affine.center, leverages > 0
    axes = np.flatnonzero((leverages > 1) & (abs(center) > basins.JOINED * home.affine.scale))
    axes = axes[np.argsort(-leverages[axes])[:_MOST_TRIED]]
    rows = np.where(np.append(-1, axes)[:, None] == np.arange(len(center)), -center, center)
    if not len(axes):
        return rows[1:]
    move = home.affine.displacement(probe.uniform(1, center)[0]) * ~is_scale
    forth, back = np.split(probe(np.vstack([rows + move, rows - move])).gradient @ move, 2)
    return rows[1:][abs((forth - back)[1:] / (forth - back)[0] - 1) < 0.01]


def _own_maps(
    evaluate: Evaluator, probe: Probe, optimum: Optimum, has_field: bool
) -> Iterator[Composed]:
    """Maps that owe nothing to the known one, the cheapest first."""
    yield Composed((laplace.measured_at(probe, optimum),))
    if has_field and optimum.is_peak:
        found = fields.if_sparse(evaluate, optimum.affine.center[None], looks_around=False)
        yield from (mode.transport for mode in found)


def _weighed(probe: Probe, transport: Composed) -> _Weighed:
    """By importance sampling."""
    like = transport.affine.center
    x = probe.rng.standard_normal((_NUM_DRAWS, len(like))).astype(like.dtype)
    positions, memo = transport.forward(x)
    logs = np.vecdot(x, x) / 2 - transport.pull_back(points := probe(positions), memo).value
    logs = np.nan_to_num(logs, nan=-1e30, neginf=-1e30).astype(float) + transport.log_scale()
    spread = np.subtract(*np.quantile(logs, [0.84, 0.5]))
    return _Weighed(
        transport, scipy.special.logsumexp(logs), float(spread), points.at([logs.argmax()])
    )
