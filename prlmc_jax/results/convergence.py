"""Effective sample size and R-hat, after Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

Draws have axes (chain, draw, quantity). The statistics are quickest if each quantity's draws lie
together in memory, as `by_columns` arranges.
"""

import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.fft
import scipy.special

from prlmc_jax.runtime import threads
from prlmc_jax.runtime.arrays import Array

FEWEST_DRAWS = 4
_BLOCK = 2**17  # numbers that stay in the processor's cache


def ess_of_mean(draws: Array) -> Array:
    """The effective sample size of each quantity's mean. It is 0 if a chain is frozen."""
    return np.where(_is_frozen(draws), 0, _ess(_halves(_standardised(draws))))


def ess_of_moments(draws: Array) -> Array:
    """The smaller effective sample size of each quantity and of its centred square."""
    standard = _halves(_standardised(draws))
    return np.where(_is_frozen(draws), 0, _smaller(standard, standard * standard))


def ess_bulk(draws: Array) -> Array:
    """The effective sample size after ranks are replaced by normal scores."""
    return np.where(_is_frozen(draws), 0, _ess(_normal_scores(_halves(draws))))


def ess_of_ranks(draws: Array) -> Array:
    """The smaller bulk size of each quantity and of its distance from the median."""
    return np.where(_is_frozen(draws), 0, _smaller(*_both_scores(_halves(draws))))


def ess(draws: Array) -> Array:
    """The smallest effective sample size of each quantity, its centred square and its ranks."""
    return np.minimum(ess_of_moments(draws), ess_bulk(draws))


def cautious_ess(draws: Array) -> Array:
    """The same, less by up to half where tails are heavier than a Laplace law's.

    The ESS of a square is too high until the far tail has been visited, so a run that stops on it
    tends to stop just when its standard deviation is too low.
    """
    return ess(draws) / np.clip((kurtosis(draws) - 1) / 5, 1, 2)


def r_hat(draws: Array) -> Array:
    """The rank-normalised split R-hat: the larger of those for location and for spread."""
    return ess_and_r_hat(draws)[1]


def ess_and_r_hat(draws: Array) -> Array:
    """Both, along a first axis, from one sort."""
    scores, ratios = _both_scores(_halves(draws)), []
    for values in scores:
        within, pooled = _variances(values)
        ratios.append(np.where(pooled > 0, np.sqrt(pooled / within), 0))
    smallest = np.minimum(ess_of_moments(draws), _ess(scores[0]))
    return np.array([smallest, np.where(varies(draws), np.maximum(*ratios), np.nan)])


def kurtosis(draws: Array) -> Array:
    """The standardised fourth moment: 3 for a Gaussian, and 0 for a constant."""
    squares = _standardised(draws) ** 2
    return (squares**2).mean(axis=(0, 1)) / (squares.mean(axis=(0, 1)) ** 2).clip(min=1e-30)


def varies(draws: Array) -> Array:
    if not draws.shape[1]:
        return np.zeros(draws.shape[2:], bool)
    return draws.max(axis=(0, 1)) != draws.min(axis=(0, 1))


def columns(leaf: Array) -> Array:
    """Draws of any shape, with one axis of quantities."""
    return leaf.reshape(*leaf.shape[:2], math.prod(leaf.shape[2:]))


def by_columns(statistic: Callable[[Array], Array], *leaves: Array) -> Array:
    """Apply a statistic to a few quantities at a time, to bound memory.

    It is NaN on too few draws, and for a quantity that is not always finite.
    """
    tables = [columns(np.asarray(leaf)) for leaf in leaves]
    num_chains, num_draws = leaves[0].shape[:2]
    if num_draws < FEWEST_DRAWS:
        shape = statistic(np.zeros((1, FEWEST_DRAWS, 0))).shape[:-1]
        return np.full((*shape, sum(table.shape[2] for table in tables)), np.nan)

    def of_block(parts: list[Array]) -> Array:
        rows = np.concatenate([part.transpose(2, 0, 1) for part in parts], dtype=np.float64)
        is_finite = np.isfinite(rows).all(axis=(1, 2))
        rows[~is_finite] = 0
        with np.errstate(all="ignore"):
            return np.where(
                is_finite, statistic(np.ascontiguousarray(rows).transpose(1, 2, 0)), np.nan
            )

    count, blocks = max(_BLOCK // (num_chains * num_draws), 1), [list[Array]()]
    for table in tables:
        for first in range(0, table.shape[2], count):
            if sum(part.shape[2] for part in blocks[-1]) >= count:
                blocks.append([])
            blocks[-1].append(table[..., first : first + count])
    if len(blocks) == 1:
        return of_block(blocks[0])
    with ThreadPoolExecutor(min(threads.available(), 8)) as pool:
        return np.concatenate(list(pool.map(of_block, blocks)), axis=-1)


# From here on, arrays have axes (quantity, half of a chain, draw).


def _halves(draws: Array) -> Array:
    rows, half = draws.transpose(2, 0, 1), draws.shape[1] // 2
    if draws.shape[1] % 2:
        rows = np.delete(rows, half, axis=2)
    return rows.reshape(len(rows), 2 * len(draws), half)


def _ess(halves: Array) -> Array:
    """It needs few digits, so the values must be of order one."""
    _, count, length = halves.shape
    centred = (halves - halves.mean(axis=2, keepdims=True)).astype(np.float32)
    padded = scipy.fft.next_fast_len(2 * length, real=True)
    parts = scipy.fft.rfft(centred, padded).view(np.float32)
    power = np.einsum("qck,qck->qk", parts, parts).reshape(len(parts), padded // 2 + 1, 2).sum(2)
    autocovariance = scipy.fft.irfft(power, padded)[:, :length].T / np.float64(length * count)
    within = autocovariance[0] * length / (length - 1)
    pooled = autocovariance[0] + halves.mean(axis=2).var(axis=1, ddof=1)
    correlation = 1 - (within - autocovariance) / np.where(pooled > 0, pooled, 1)
    correlation[0] = 1
    return count * length / np.maximum(_correlation_time(correlation), 1 / np.log10(count * length))


def _smaller(values: Array, spreads: Array) -> Array:
    """A quantity with two values may have a constant spread, which then says nothing."""
    spread_varies = spreads.max(axis=(1, 2)) > spreads.min(axis=(1, 2))
    return np.minimum(_ess(values), np.where(spread_varies, _ess(spreads), np.inf))


def _is_frozen(draws: Array) -> Array:
    """Whether a chain never moves. That is no fault in a flag or the like, which seldom does."""
    moves = np.count_nonzero(draws[:, 1:] != draws[:, :-1], axis=1)
    is_lively = (2 * moves > draws.shape[1] + 7).any(axis=0)
    return ~varies(draws) | (is_lively & (moves == 0).any(axis=0))


def _standardised(draws: Array) -> Array:
    """Centred, and scaled so that fourth powers neither overflow nor vanish."""
    centred = draws - draws[:1, :1].astype(np.float64)
    centred -= centred.mean(axis=(0, 1))
    largest = abs(centred).max(axis=(0, 1))
    return centred / np.where(largest > 0, largest, 1)


def _variances(halves: Array) -> tuple[Array, Array]:
    """The mean variance within a chain, and the estimate that adds the variance between them."""
    length, within = halves.shape[2], halves.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (length - 1) / length + halves.mean(axis=2).var(axis=1, ddof=1)


def _correlation_time(correlation: Array) -> Array:
    """Geyer's estimate: sum pairs of lags while they are positive, and keep the pairs falling."""
    num_pairs = max((len(correlation) - 1) // 2, 1)
    even, odd = correlation[0 : 2 * num_pairs : 2], correlation[1 : 2 * num_pairs : 2]
    pairs = even + odd
    summed = np.minimum(np.cumprod(pairs > 0, axis=0).sum(axis=0), num_pairs - 1)[None]
    falling = np.minimum.accumulate(pairs, axis=0)
    total = np.where(np.arange(num_pairs)[:, None] < summed, falling, 0).sum(axis=0)
    # The even lag of the first pair left out counts once, which helps antithetic chains.
    last_even, last_pair = (np.take_along_axis(lags, summed, axis=0)[0] for lags in (even, pairs))
    return 2 * total - 1 + np.where(last_pair >= 0, last_even, np.maximum(last_even, 0))


def _both_scores(halves: Array) -> tuple[Array, Array]:
    """Those of the values, and of their distances from the median."""
    count = halves.shape[1] * halves.shape[2]
    middle = np.sort(halves.reshape(len(halves), count))[:, [(count - 1) // 2, count // 2]]
    return _normal_scores(halves), _normal_scores(abs(halves - middle.mean(axis=1)[:, None, None]))


def _normal_scores(halves: Array) -> Array:
    """The normal quantile of each draw's rank. Ties share the mean of their ranks.

    SciPy's `rankdata` sorts stably, which takes several times as long.
    """
    count = halves.shape[1] * halves.shape[2]
    rows = np.ascontiguousarray(halves).reshape(len(halves), count)
    order = (np.argsort(rows) + count * np.arange(len(rows))[:, None]).ravel()
    ordered, is_first = rows.ravel()[order], np.ones(rows.size, bool)
    is_first[1:], is_first[::count] = ordered[1:] != ordered[:-1], True
    firsts = np.flatnonzero(is_first)
    lengths, scores = np.diff(firsts, append=rows.size), np.empty(rows.size)
    scores[order] = np.repeat(_scores(count)[2 * (firsts % count) + lengths - 1], lengths)
    return scores.reshape(halves.shape)


@functools.lru_cache(2)
def _scores(count: int) -> Array:
    """By twice the rank."""
    return scipy.special.ndtri((np.arange(2 * count) / 2 + 5 / 8) / (count + 1 / 4))
