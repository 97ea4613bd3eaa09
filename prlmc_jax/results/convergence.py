"""Effective sample size and R-hat, after Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

Draws have shape (chain, draw, quantity). Each function works on NumPy arrays, which need no
compiling as the number of draws grows, and on traced ones.
"""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.special

from prlmc_jax.runtime.anywhere import Array, constant, namespace

FEWEST_DRAWS = 4


def ess_of_mean(draws: Array) -> Array:
    """The effective sample size of each quantity's mean. It is 0 if a chain is frozen."""
    xp, halves = namespace(draws), _split(draws)
    num_chains, length, _ = halves.shape
    within, pooled = _variances(halves)
    padded = scipy.fft.next_fast_len(2 * length, real=True)
    spectrum = xp.fft.rfft(halves - halves.mean(axis=1, keepdims=True), padded, axis=1)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=0)
    autocovariance = xp.fft.irfft(power, padded, axis=0)[:length] / length
    correlation = 1 - (within - autocovariance) / xp.where(pooled > 0, pooled, 1)
    time = _correlation_time(xp.concatenate([xp.ones_like(correlation[:1]), correlation[1:]]))
    total = num_chains * length
    return xp.where(_is_frozen(draws), 0, total / xp.maximum(time, 1 / float(np.log10(total))))


def ess_of_moments(draws: Array) -> Array:
    """The smaller effective sample size of each quantity and of its centred square."""
    standard = _standardised(draws)
    return _smaller(ess_of_mean, standard, standard**2)


def ess_bulk(draws: Array) -> Array:
    """The effective sample size after ranks are replaced by normal scores."""
    halves = _normal_scores(_split(draws))
    return ess_of_mean(namespace(draws).concatenate(namespace(draws).split(halves, 2), axis=1))


def ess_of_ranks(draws: Array) -> Array:
    """The smaller bulk size of each quantity and of its distance from the median."""
    return _smaller(ess_bulk, draws, _folded(draws))


def ess(draws: Array) -> Array:
    """The smallest effective sample size of each quantity, its centred square and its ranks."""
    return namespace(draws).minimum(ess_of_moments(draws), ess_bulk(draws))


def r_hat(draws: Array) -> Array:
    """The rank-normalised split R-hat: the larger of those for location and for spread."""
    xp, halves = namespace(draws), _split(draws)

    def ratio(values: Array) -> Array:
        within, pooled = _variances(_normal_scores(values))
        quotient = xp.where(within > 0, pooled / xp.where(within > 0, within, 1), xp.inf)
        return xp.where(varies(values), xp.sqrt(quotient), 0)

    return xp.where(varies(draws), xp.maximum(ratio(halves), ratio(_folded(halves))), xp.nan)


def kurtosis(draws: Array) -> Array:
    """The standardised fourth moment: 3 for a Gaussian, and 0 for a constant."""
    squares = _standardised(draws) ** 2
    return (squares**2).mean(axis=(0, 1)) / (squares.mean(axis=(0, 1)) ** 2).clip(min=1e-30)


def varies(draws: Array) -> Array:
    return (draws != draws[:1, :1]).any(axis=(0, 1))


def by_columns(statistic: Callable[[Array], Array], draws: Array) -> Array:
    """Apply a statistic to a few quantities at a time, to bound memory.

    It is NaN on too few draws, and for a quantity that is not always finite.
    """
    xp = namespace(draws)
    _, num_draws, size = draws.shape
    if num_draws < FEWEST_DRAWS:
        return xp.full(size, xp.nan, draws.dtype)

    def if_finite(block: Array) -> Array:
        is_finite = xp.isfinite(block).all(axis=(0, 1))
        return xp.where(is_finite, statistic(xp.where(is_finite, block, 0)), xp.nan)

    if xp is not np:
        return if_finite(draws)
    num_blocks = min(size, math.ceil(draws.size / 2**17))
    blocks = np.array_split(draws, num_blocks, axis=2)
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
        apply = pool.map if num_blocks > 1 else map
        found = apply(lambda block: if_finite(constant(block, np.float64)), blocks)
        return constant(np.concatenate(list(found)), draws.dtype)


def _smaller(ess: Callable[[Array], Array], draws: Array, spreads: Array) -> Array:
    """A quantity with two values may have a constant spread, which then says nothing."""
    xp = namespace(draws)
    return xp.minimum(ess(draws), xp.where(varies(spreads), ess(spreads), xp.inf))


def _is_frozen(draws: Array) -> Array:
    """Whether a chain never moves. That is no fault in a flag or the like, which seldom does."""
    moves = draws[:, 1:] != draws[:, :-1]
    is_lively = (2 * moves.sum(axis=1) > moves.shape[1] + 8).any(axis=0)
    return ~varies(draws) | (is_lively & ~moves.any(axis=1).all(axis=0))


def _split(draws: Array) -> Array:
    half = draws.shape[1] // 2
    return namespace(draws).concatenate([draws[:, :half], draws[:, -half:]])


def _folded(draws: Array) -> Array:
    xp = namespace(draws)
    ordered = xp.sort(draws.reshape(-1, draws.shape[-1]), axis=0)
    return xp.abs(draws - (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2)


def _standardised(draws: Array) -> Array:
    """Centred, and scaled so that fourth powers neither overflow nor vanish."""
    xp, shifted = namespace(draws), draws - draws[:1, :1]
    centred = shifted - shifted.mean(axis=(0, 1))
    largest = xp.abs(centred).max(axis=(0, 1))
    return centred / xp.where(largest > 0, largest, 1)


def _variances(draws: Array) -> tuple[Array, Array]:
    """The mean variance within a chain, and the estimate that adds the variance between them."""
    length = draws.shape[1]
    within = draws.var(axis=1, ddof=1).mean(axis=0)
    return within, within * (length - 1) / length + draws.mean(axis=1).var(axis=0, ddof=1)


def _correlation_time(correlation: Array) -> Array:
    """Geyer's estimate: sum pairs of lags while they are positive, and keep the pairs falling."""
    xp = namespace(correlation)
    num_pairs = max((len(correlation) - 1) // 2, 1)
    even, odd = correlation[0 : 2 * num_pairs : 2], correlation[1 : 2 * num_pairs : 2]
    pairs = even + odd
    summed = xp.minimum(xp.cumprod(pairs > 0, axis=0).sum(axis=0), num_pairs - 1)[None]
    falling = xp.minimum.accumulate(pairs, axis=0)
    total = xp.where(xp.arange(num_pairs)[:, None] < summed, falling, 0).sum(axis=0)
    # The even lag of the first pair left out counts once, which helps antithetic chains.
    last_even, last_pair = (xp.take_along_axis(lags, summed, axis=0)[0] for lags in (even, pairs))
    return 2 * total - 1 + xp.where(last_pair >= 0, last_even, xp.maximum(last_even, 0))


def _normal_scores(draws: Array) -> Array:
    """The normal quantile of each draw's rank. Ties share the mean of their ranks."""
    xp, rows = namespace(draws), draws.reshape(-1, draws.shape[-1]).T
    count = rows.shape[1]
    scores = scipy.special.ndtri((np.arange(2 * count) / 2 + 5 / 8) / (count + 1 / 4))
    places = _doubled_places(rows) if xp is np else jax.vmap(_traced_doubled_places)(rows)
    return xp.asarray(scores, draws.dtype)[places].T.reshape(draws.shape)


def _doubled_places(values: Array) -> np.ndarray:
    """For each value, the sum of its first and last index in its sorted row.

    SciPy's `rankdata` sorts stably, which takes several times as long.
    """
    rows, count = np.ascontiguousarray(values), values.shape[1]
    order = (np.argsort(rows) + count * np.arange(len(rows))[:, None]).ravel()
    ordered, places = rows.ravel()[order], np.empty(rows.size, np.intp)
    is_first = np.append(True, ordered[1:] != ordered[:-1])
    is_first[::count] = True
    firsts = np.flatnonzero(is_first)
    lengths = np.diff(firsts, append=rows.size)
    places[order] = np.repeat(2 * (firsts % count) + lengths - 1, lengths)
    return places.reshape(rows.shape)


def _traced_doubled_places(row: Array) -> Array:
    ordered = jnp.sort(row)
    first, after = (
        jnp.searchsorted(ordered, row, side, method="sort") for side in ("left", "right")
    )
    return first + after - 1
