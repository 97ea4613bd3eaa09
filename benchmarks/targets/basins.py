"""Hierarchies and time series with a second basin. Their shares are by quadrature."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import stats
from scipy.special import logsumexp, softmax

from benchmarks.targets import multimodal
from benchmarks.targets.multimodal import Case


def _two_bumps(z: jax.Array) -> jax.Array:
    bumps = norm.logpdf(z, np.array([-1.5, 1.5]), 0.3) + np.log([0.3, 0.7])
    return jax.nn.logsumexp(bumps)


def _square(b: jax.Array) -> jax.Array:
    return norm.logpdf(b, 0, 2) + norm.logpdf(2, b**2, 0.2)


def beside(case: Case, density: Callable[[jax.Array], jax.Array]) -> Case:
    """The case with one more coordinate, which is independent, and whose sign is the region."""
    grid = np.linspace(-4, 4, 8000)
    values = np.asarray(jax.vmap(density)(grid), np.float64)

    def logdensity(p: jax.Array, *args: Any) -> jax.Array:
        return case.logdensity(p[:-1], *args) + density(p[-1])

    shares = np.bincount(grid > 0, softmax(values))
    evidence = case.log_evidence + logsumexp(values) + np.log(grid[1] - grid[0])
    return Case(
        logdensity, case.args, case.size + 1, lambda x: 1 * (x[..., -1] > 0), shares, evidence
    )


def _in_groups(curve: Any, prior: Any, p: jax.Array, y: Any) -> jax.Array:
    effects, (mu, log_tau), shape = p[: len(y)], p[len(y) : len(y) + 2], p[len(y) + 2 :]
    gain, level = curve(shape, jnp)
    hyper = norm.logpdf(mu, 0, 3) + norm.logpdf(log_tau, -1, 1) + norm.logpdf(shape, *prior).sum()
    groups = norm.logpdf(effects, mu, jnp.exp(log_tau)).sum()
    return hyper + groups + norm.logpdf(y, effects[:, None] * gain + level).sum()


def in_groups(count: int, curve: Any, truth: Any, prior: Any, axes: Any, region: Any) -> Case:
    """A centred hierarchy, in which a group's data are its effect times a gain, plus a level.

    `curve` gives those two from a few more parameters, for which the `axes` make a grid.
    """
    rng = np.random.default_rng(count)
    gain, level = curve(np.array(truth), np)
    y = rng.normal(1.5, 0.4, (count, 1)) * gain + level + rng.normal(size=(count, len(gain)))
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    gains, levels = np.array([curve(shape, np) for shape in grid]).swapaxes(0, 1)
    # Given the curve, a group has an estimate of its effect, and residuals that say nothing of it.
    information, middle, spread = np.vecdot(gains, gains), y.mean(axis=0), np.cov(y.T, bias=True)
    mean = np.vecdot(gains, middle - levels) / information
    variance = np.vecdot(gains @ spread, gains) / information**2
    squares = np.trace(spread) + ((middle - levels) ** 2).sum(axis=1)
    residual = squares - information * (mean**2 + variance)
    fit = -count / 2 * (residual + np.log(information) + y.shape[1] * np.log(2 * np.pi))
    log_taus = np.linspace(-6, 2, 401)[:, None]
    total = np.exp(2 * log_taus) + 1 / information
    of_mean = stats.norm.logpdf(mean, 0, np.sqrt(9 + total / count)) + np.log(2 * np.pi / count) / 2
    of_tau = of_mean - (count - 1) / 2 * np.log(total) - count * variance / (2 * total)
    values = logsumexp(of_tau + stats.norm.logpdf(log_taus, -1, 1), axis=0) + fit
    values += stats.norm.logpdf(grid, *prior).sum(axis=1)
    cell = np.prod([axis[1] - axis[0] for axis in (*axes, log_taus[:, 0])])
    return Case(
        functools.partial(_in_groups, curve, prior),
        (y,),
        count + 2 + len(axes),
        lambda x: 1 * region(x[..., count + 2 :]),
        np.bincount(region(grid), softmax(values)),
        logsumexp(values) + np.log(cell),
    )


def sign(count: int) -> Case:
    """The data show only the square of a slope."""
    times = np.linspace(0, 2, 4)

    def curve(shape: Any, xp: Any) -> Any:
        return np.ones(4), shape[0] ** 2 * times

    axes = [np.linspace(-2, 2, 4000)]
    return in_groups(count, curve, [1.2], (0.4, 1), axes, lambda x: x[..., 0] > 0)


def aliases(count: int) -> Case:
    """Each group has its own amplitude of one wave, whose even samples leave two frequencies."""
    times = np.arange(1.0, 9.0)

    def curve(shape: Any, xp: Any) -> Any:
        return 2 * xp.cos(xp.exp(shape[0]) * times), np.zeros(8)

    axes = [np.linspace(0, 2.4, 24_000)]
    return in_groups(count, curve, [0.9], (1.1, 0.3), axes, lambda x: x[..., 0] > np.log(np.pi))


def flip_flop(count: int, is_tilted: bool = False) -> Case:
    """A drug's concentration after a dose, in which absorption and elimination can trade places.

    If it `is_tilted`, that also rescales all the effects, so one mode is far lower and wider.
    """
    times = np.array([0.25, 0.5, 1, 2, 3, 5, 8])

    def curve(shape: Any, xp: Any) -> Any:
        absorption, elimination = xp.exp(shape[0]), xp.exp(shape[1] + 1e-7)
        difference = xp.exp(-elimination * times) - xp.exp(-absorption * times)
        return 10 * (absorption if is_tilted else 1) * difference / (
            absorption - elimination
        ), np.zeros(7)

    axes, prior = [np.linspace(-1.8, 1.2, 200)] * 2, (np.array([-0.1, -0.4]), 1)
    return in_groups(count, curve, [0.2, -0.7], prior, axes, lambda x: x[..., 0] > x[..., 1])


def _own_rates(p: jax.Array, times: Any, y: Any) -> jax.Array:
    (means, log_taus), logs = p[:4].reshape(2, 2, 1), p[4:].reshape(2, -1)
    absorption, elimination = jnp.exp(logs)[..., None]
    curves = (jnp.exp(-elimination * times) - jnp.exp(-absorption * times)) / (
        absorption - elimination
    )
    hyper = norm.logpdf(means).sum() + norm.logpdf(log_taus, -1.5, 0.7).sum()
    hyper += jax.nn.log_sigmoid(np.log(7 / 3) * jnp.tanh(5 * (means[0, 0] - means[1, 0])))
    return (
        hyper
        + norm.logpdf(logs, means, jnp.exp(log_taus)).sum()
        + norm.logpdf(y, curves, 0.03).sum()
    )


def own_rates(count: int, seed: int) -> Case:
    """The same, with both rates for each subject. Only the prior's odds tell them apart."""
    rng, times = np.random.default_rng(seed), np.array([0.25, 0.5, 1, 2, 3, 5, 8, 12])
    fast, slow = np.exp(rng.normal([[0.5], [-1.5]], 0.25, (2, count)))[..., None]
    y = rng.normal((np.exp(-slow * times) - np.exp(-fast * times)) / (fast - slow), 0.03)
    size, shares = 4 + 2 * count, np.array([0.3, 0.7])
    return Case(_own_rates, (times, y), size, lambda x: 1 * (x[..., 0] > x[..., 1]), shares, np.nan)


def _loading(p: jax.Array, y: Any) -> jax.Array:
    priors = norm.logpdf(p[0], 0.3) + norm.logpdf(p[1:]).sum()
    return priors + norm.logpdf(y, p[0] * p[1:, None]).sum()


def loading(count: int) -> Case:
    """One factor, whose loading and scores can all change their signs."""
    rng, grid = np.random.default_rng(count), np.linspace(-4, 4, 4000)
    y = rng.normal(rng.normal(size=(count, 1)), 1, (count, 3))
    given = [stats.multivariate_normal(cov=np.eye(3) + x * x).logpdf(y).sum() for x in grid]
    values = given + stats.norm.logpdf(grid, 0.3)
    shares, evidence = np.bincount(grid > 0, softmax(values)), logsumexp(values) + np.log(8 / 3999)
    return Case(_loading, (y,), count + 1, lambda x: 1 * (x[..., 0] > 0), shares, evidence)


def _level(p: jax.Array, y: Any) -> jax.Array:
    scales, path = jnp.exp(p[:2]), p[2:]
    hyper = (norm.logpdf(scales) + np.log(2) + p[:2]).sum() + norm.logpdf(path[0], 0, 10)
    return (
        hyper
        + norm.logpdf(jnp.diff(path), 0, scales[0]).sum()
        + norm.logpdf(y, path, scales[1]).sum()
    )


def level(seed: int, count: int = 300, height: float = 1.9) -> Case:
    """A local level under a wave, which either the steps or the noise can explain."""
    noise = np.random.default_rng(seed).normal(size=count)
    y = height * np.sin(2 * np.pi * np.arange(count) / 8) + noise
    grid = np.reshape(np.meshgrid(np.arange(-14, 1.5, 0.04), np.arange(-9, 1.2, 0.02)), (2, -1))
    values = (stats.halfnorm.logpdf(np.exp(grid)) + grid).sum(axis=0)
    (step, error), mean, variance = np.exp(2 * grid), 0.0, 100.0
    for observed in y:  # Kalman's filter
        total = variance + error
        values -= ((observed - mean) ** 2 / total + np.log(2 * np.pi * total)) / 2
        mean, variance = (
            mean + variance / total * (observed - mean),
            variance * error / total + step,
        )
    shares, evidence = (
        np.bincount(grid[0] > -1.5, softmax(values)),
        logsumexp(values) + np.log(8e-4),
    )
    return Case(_level, (y,), count + 2, lambda x: 1 * (x[..., 0] > -1.5), shares, evidence)


CASES: dict[str, Callable[[], Case]] = {
    "schools and two bumps": lambda: beside(multimodal.schools(), _two_bumps),
    "schools and a square": lambda: beside(multimodal.schools(), _square),
    "sign in 10 groups": lambda: sign(10),
    "sign in 100 groups": lambda: sign(100),
    "sign in 1,000 groups": lambda: sign(1000),
    "aliases in 10 groups": lambda: aliases(10),
    "aliases in 300 groups": lambda: aliases(300),
    "flip-flop in 12 groups": lambda: flip_flop(12),
    "flip-flop in 60 groups": lambda: flip_flop(60),
    "tilted in 12 groups": lambda: flip_flop(12, is_tilted=True),
    "tilted in 60 groups": lambda: flip_flop(60, is_tilted=True),
    "own rates in 6 groups": lambda: own_rates(6, 0),
    "own rates in 12 groups": lambda: own_rates(12, 1),
    "own rates in 40 groups": lambda: own_rates(40, 2),
    "loading of 30 scores": lambda: loading(30),
    "loading of 400 scores": lambda: loading(400),
    "level 0": lambda: level(0),
    "level 1": lambda: level(1),
    "level 2": lambda: level(2),
    "short level": lambda: level(0, 120),
    "level and two bumps": lambda: beside(level(0, height=0), _two_bumps),
}
