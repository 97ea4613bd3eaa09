"""Simulated models with a latent field: time series, maps, splines and Gaussian processes.

Each position begins with its hyperparameters. Its quantities are those, and a few of the rest.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.interpolate
import scipy.ndimage
import scipy.signal
import scipy.special

from benchmarks.targets import densities as d
from benchmarks.targets.fields_real import bym2_density, some
from benchmarks.targets.reference import long_nuts
from benchmarks.targets.target import Moments, Target, on_device

_careful_nuts = functools.partial(long_nuts, acceptance=0.95)


def walk_volatility(days: int = 2500) -> Target:
    """Student returns whose log scale is a random walk, as in NumPyro's example."""
    rng = np.random.default_rng(10)
    scales = np.exp(-4.5 + np.cumsum(0.05 * rng.normal(size=days)))
    args = on_device(scales * rng.standard_t(10, size=days))

    def logdensity(position: jax.Array, returns: jax.Array) -> jax.Array:
        (log_sigma, log_nu), s = position[:2], position[2:]
        nu, gammaln = jnp.exp(log_nu), jax.scipy.special.gammaln
        prior = d.log_gamma(log_sigma, 1, 50) + d.log_gamma(log_nu, 1, 0.1) + d.normal(s[0], 0, 10)
        each = gammaln((nu + 1) / 2) - gammaln(nu / 2) - log_nu / 2 - s
        each -= (nu + 1) / 2 * jnp.log1p((returns * jnp.exp(-s)) ** 2 / nu)
        return prior + d.normal(s[1:], s[:-1], jnp.exp(log_sigma)) + each.sum()

    def from_waves(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        path, log_volume = _walk_for_nuts(point[2:], point[0] - 3, seen, information)
        return jnp.hstack([point[0] - 3, point[1] + 2, path]), log_volume

    rough = scipy.ndimage.gaussian_filter1d(np.log(np.abs(args[0])), 20) + 0.58
    squares = np.square(args[0] * np.exp(-rough))
    information = 20 / 13  # Fisher's for a log scale, with 10 degrees of freedom
    seen = rough + (11 * squares / (10 + squares) - 1) / information
    reference = functools.partial(long_nuts, coordinates=from_waves)
    return _target("walk_volatility", logdensity, args, 2, days, reference)


def autoregression(size: int = 2000) -> Target:
    """A stationary Gaussian AR(0.9) with unit shocks."""

    def logdensity(x: jax.Array) -> jax.Array:
        return d.normal(x[0], 0, sd) + d.normal(x[1:], 0.9 * x[:-1])

    def reference(target: Target) -> Moments:
        zeros = np.asarray(target.quantities(target.start), np.float64)
        return zeros, zeros + sd

    sd = (1 - 0.9**2) ** -0.5
    return _target("autoregression", logdensity, (), 0, size, reference)


def local_level(steps: int = 1000, gap: slice = slice(0), step_sd: float = 0.1) -> Target:
    """A random walk seen with noise, but not in the `gap`. Both scales are unknown."""
    rng = np.random.default_rng(11)
    y, is_seen = (
        np.cumsum(step_sd * rng.normal(size=steps)) + rng.normal(size=steps),
        np.ones(steps),
    )
    is_seen[gap] = 0

    def logdensity(position: jax.Array, y: jax.Array, is_seen: jax.Array) -> jax.Array:
        (step, noise), x = jnp.exp(position[:2]), position[2:]
        prior = d.log_half_normal(position[:2], 1) + d.normal(x[0], 0, 10)
        seen = -jnp.sum(is_seen * (((y - x) / noise) ** 2 / 2 + position[1]))
        return prior + d.normal(x[1:], x[:-1], step) + seen

    return _target("local_level", logdensity, on_device(y, is_seen), 2, steps, _by_kalman)


def gappy_walk() -> Target:
    """Thirty steps, of which ten are not seen. The data allow the step's scale to be zero."""
    return dataclasses.replace(local_level(30, slice(10, 20)), name="gappy_walk")


def noisy_autoregression(steps: int = 150) -> Target:
    """A stationary AR(1) process, seen with noise that the data allow to be zero.

    Its quantities are the logs of the two scales, and the logit of the persistence.
    """
    rng = np.random.default_rng(18)
    y = scipy.signal.lfilter([1], [1, -0.8], 0.5 * rng.normal(size=steps))
    y += 0.35 * rng.normal(size=steps)

    def logdensity(position: jax.Array, y: jax.Array) -> jax.Array:
        (step, noise), phi, x = jnp.exp(position[:2]), jax.nn.sigmoid(position[2]), position[3:]
        prior = d.log_half_normal(position[:2], 1) + d.logit_beta(position[2], 1, 1)
        first = d.normal(x[0], 0, step / jnp.sqrt(1 - phi**2))
        return prior + first + d.normal(x[1:], phi * x[:-1], step) + d.normal(y, x, noise)

    def by_kalman(_: Target) -> Moments:
        axes = np.linspace(-2, 0.5, 101), np.linspace(-14, 0.5, 181), np.linspace(-2, 6, 101)
        grid = np.reshape(np.meshgrid(*axes), (3, -1))
        (step, noise), phi = np.exp(2 * grid[:2]), scipy.special.expit(grid[2])
        log_mass = grid[0] + grid[1] - (step + noise) / 2 + np.log(phi * (1 - phi))
        mean, variance = 0 * phi, step / (1 - phi**2)
        for seen in y:
            total = variance + noise
            log_mass -= (np.log(total) + (seen - mean) ** 2 / total) / 2
            mean = phi * (mean + variance / total * (seen - mean))
            variance = phi**2 * variance * noise / total + step
        weights = scipy.special.softmax(log_mass)
        return grid @ weights, np.sqrt(np.cov(grid, aweights=weights, ddof=0).diagonal())

    start = jnp.zeros(3 + steps)
    return Target(
        "noisy_autoregression", logdensity, on_device(y), start, by_kalman, lambda x: x[:3]
    )


def count_series(days: int = 1000) -> Target:
    """Counts with a stationary AR(1) log rate, of unknown mean, persistence and scale."""
    rng = np.random.default_rng(12)
    x = 1 + scipy.signal.lfilter([1], [1, -0.9], 0.25 * rng.normal(size=days))

    def logdensity(position: jax.Array, y: jax.Array) -> jax.Array:
        (mu, logit, log_sigma), x = position[:3], position[3:]
        phi, sigma = jnp.tanh(logit / 2), jnp.exp(log_sigma)
        prior = d.normal(mu, 0, 5) + d.logit_beta(logit, 1, 1) + d.log_half_normal(log_sigma, 1)
        first = d.normal(x[0], mu, sigma * jnp.cosh(logit / 2))
        return prior + first + d.normal(x[1:], mu + phi * (x[:-1] - mu), sigma) + d.poisson(y, x)

    return _target("count_series", logdensity, on_device(rng.poisson(np.exp(x))), 3, days)


def dynamic_regression(days: int = 400) -> Target:
    """An intercept and a slope that are both random walks."""
    rng = np.random.default_rng(13)
    x, paths = rng.normal(size=days), np.cumsum([[0.1], [0.03]] * rng.normal(size=(2, days)), 1)
    args = on_device(x, 50 + paths[0] + paths[1] * x + 0.5 * rng.normal(size=days))

    def logdensity(position: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        scales, paths = jnp.exp(position[:3]), position[3:].reshape(2, -1)
        prior = d.log_half_normal(position[:3], 1) + d.normal(paths[:, 0], 0, 100)
        walks = d.normal(paths[:, 1:], paths[:, :-1], scales[:2, None])
        return prior + walks + d.normal(y, paths[0] + paths[1] * x, scales[2])

    def from_waves(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        logs = point[:3] - np.array([2, 3, 1])
        paths, log_volume = _walk_for_nuts(point[3:].reshape(2, -1), logs[:2, None], seen, 0.5**-2)
        return jnp.append(logs, paths), log_volume

    seen = paths + [[50], [0]] + (np.asarray(args[1]) - 50 - paths[0] - paths[1] * x) * [x**0, x]
    reference = functools.partial(long_nuts, coordinates=from_waves)
    return _target("dynamic_regression", logdensity, args, 3, 2 * days, reference)


def nonlinear_states(days: int = 600) -> Target:
    """Ricker's model of a population, in logs, seen through counts."""
    rng, x = np.random.default_rng(14), [0.0]
    for shock in 0.2 * rng.normal(size=days - 1):
        x.append(x[-1] + 0.5 * (1 - np.exp(x[-1])) + shock)

    def logdensity(position: jax.Array, y: jax.Array) -> jax.Array:
        (growth, sigma), x = jnp.exp(position[:2]), position[2:]
        prior = d.log_half_normal(position[:2], 1) + d.normal(x[0])
        states = d.normal(x[1:], x[:-1] + growth * (1 - jnp.exp(x[:-1])), sigma)
        return prior + states + d.poisson(y, x + np.log(30))

    return _target("nonlinear_states", logdensity, on_device(rng.poisson(30 * np.exp(x))), 2, days)


def grid_map(side: int = 30) -> Target:
    """The BYM2 model of counts on a square grid."""
    rng, cells = np.random.default_rng(15), np.arange(side**2).reshape(side, side)
    first, second = np.append(cells[1:], cells[:, 1:]), np.append(cells[:-1], cells[:, :-1])
    waves = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    spectrum = np.add.outer(waves, waves)
    spectrum[0, 0] = np.inf
    phi = scipy.fft.idctn(rng.normal(size=(side, side)) / np.sqrt(spectrum), norm="ortho").ravel()
    y = rng.poisson(10 * np.exp(0.5 * phi + 0.3 * rng.normal(size=side**2)))
    args = *on_device(y, np.log(10), np.mean(1 / spectrum)), jnp.asarray(first), jnp.asarray(second)
    return _target("grid_map", bym2_density, args, 3, 2 * side**2)


def many_groups(groups: int = 2000) -> Target:
    """Correlated intercepts and slopes, centred, with five observations in each group."""
    rng = np.random.default_rng(16)
    x, effects = rng.normal(size=(groups, 5)), rng.normal(size=(groups, 2)) @ [[1, 0.2], [0, 0.4]]
    args = on_device(x, 2 + effects[:, :1] + (1 + effects[:, 1:]) * x + rng.normal(size=x.shape))

    def logdensity(position: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        means, logit, (sd_a, sd_b, noise) = position[:2], position[2], jnp.exp(position[3:6])
        (a, b), rho = jnp.split(position[6:], 2), jnp.tanh(logit / 2)
        prior = d.normal(means, 0, 10) + d.logit_beta(logit, 2, 2)
        prior += d.log_half_normal(position[3:6], 2) + d.normal(a, means[0], sd_a)
        prior += d.normal(
            b, means[1] + rho * sd_b * (a - means[0]) / sd_a, sd_b / jnp.cosh(logit / 2)
        )
        return prior + d.normal(y, a[:, None] + b[:, None] * x, noise)

    return _target("many_groups", logdensity, args, 6, 2 * groups)


def basis_gp() -> Target:
    """A mean and a log scale that are Gaussian processes, in the basis of Solin and Särkkä."""
    x, y = _heteroscedastic()
    frequencies = np.pi * np.arange(1, 41) / 3
    basis = np.sin(frequencies * (x[:, None] + 1.5)) / np.sqrt(1.5)

    def logdensity(position: jax.Array, basis: jax.Array, y: jax.Array) -> jax.Array:
        def process(log_sd: jax.Array, log_length: jax.Array, z: jax.Array) -> jax.Array:
            decay = (jnp.exp(log_length) * frequencies[: len(z)]) ** 2 / 4
            spectrum = (2 * np.pi) ** 0.25 * jnp.exp(log_sd + log_length / 2 - decay)
            return basis[:, : len(z)] @ (spectrum * z)

        prior = d.log_half_normal(position[:2], 1) + d.normal(position[2:4], -1, 1)
        mean = position[4] + process(position[0], position[2], position[6:46])
        log_scale = position[5] + process(position[1], position[3], position[46:])
        return prior + d.normal(position[4:]) + d.normal(y, mean, jnp.exp(log_scale))

    return _target("basis_gp", logdensity, on_device(basis, y), 6, 60)


def splines() -> Target:
    """The same with B-splines, whose coefficients are non-centred second-order random walks."""
    x, y = _heteroscedastic()
    basis = scipy.interpolate.BSpline.design_matrix(x, np.arange(-3, 31) / 13.5 - 1, 3).toarray()
    basis = basis @ np.linalg.pinv(np.diff(np.eye(30), 2, axis=0))

    def logdensity(position: jax.Array, x: jax.Array, basis: jax.Array, y: jax.Array) -> jax.Array:
        scales, (lines, z) = jnp.exp(position[:2, None]), jnp.split(position[2:], [4])
        curves = lines[:2, None] + lines[2:, None] * x + scales * z.reshape(2, -1) @ basis.T
        prior = d.log_half_student(position[:2], 3, 2.5) + d.normal(lines, 0, 5) + d.normal(z)
        return prior + d.normal(y, curves[0], jnp.exp(curves[1]))

    return _target("splines", logdensity, on_device(x, basis, y), 6, 56)


def _heteroscedastic() -> tuple[np.ndarray, np.ndarray]:
    """A dip and a rebound, with noise that is small before them and large during them."""
    rng = np.random.default_rng(17)
    x = np.sort(rng.uniform(-1, 1, 133))
    mean = -2 * np.exp(-(((x + 0.3) / 0.2) ** 2)) + np.exp(-(((x - 0.1) / 0.2) ** 2)) + 0.5
    return x, mean + (0.05 + 0.55 * np.exp(-((x / 0.45) ** 2))) * rng.normal(size=len(x))


def _target(
    name: str,
    logdensity: Callable[..., jax.Array],
    args: tuple[jax.Array, ...],
    num_leading: int,
    size: int,
    reference: Callable[[Target], Moments] = _careful_nuts,
) -> Target:
    def quantities(position: jax.Array) -> jax.Array:
        return jnp.hstack([position[:num_leading], some(position[num_leading:])])

    return Target(name, logdensity, args, jnp.zeros(num_leading + size), reference, quantities)


def _walk_for_nuts(
    white: jax.Array, log_step: jax.Array, seen: np.ndarray, information: float
) -> tuple[jax.Array, jax.Array]:
    """A random walk from coordinates in which NUTS can move, and the log of that map's volume.

    Each cosine is placed and scaled as if the walk had been `seen` with Gaussian noise.
    """
    stiffness = 2 - 2 * np.cos(np.pi * np.arange(seen.shape[-1]) / seen.shape[-1])
    precisions = stiffness * jnp.exp(-2 * log_step) + information
    waves = information * scipy.fft.dct(seen, norm="ortho") / precisions
    path = jax.scipy.fft.idct(waves + white / jnp.sqrt(precisions), norm="ortho")
    return path, -jnp.log(precisions).sum() / 2


def _by_kalman(target: Target) -> Moments:
    """Those of `local_level`, by Kalman's smoother on a grid of its two log scales."""
    y, is_seen = (np.asarray(part, np.float64) for part in target.args)
    center, reach = np.array([-7.0, -3.0]), np.array([9.0, 5.0])
    for _ in range(4):  # The grid closes in on the mass.
        grid = np.reshape(np.meshgrid(*np.linspace(center - reach, center + reach, 61).T), (2, -1))
        log_mass, means, variances = _smoothed(y, is_seen, *np.exp(2 * grid))
        weights = scipy.special.softmax(log_mass + (grid - np.exp(2 * grid) / 2).sum(axis=0))
        held = grid[:, weights > 1e-7 * weights.max()]
        center, reach = (held.max(1) + held.min(1)) / 2, np.ptp(held, axis=1) / 2 + reach / 30
    means, variances = np.vstack([grid, means]), np.vstack([0 * grid, variances])
    mean = means @ weights
    return mean, np.sqrt((variances + (means - mean[:, None]) ** 2) @ weights)


def _smoothed(
    y: np.ndarray, is_seen: np.ndarray, step: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each pair of variances, the log likelihood, and the moments of `some` of the states.

    A filter from each end gives them, with no need to keep every step.
    """
    wanted = some(np.arange(len(y))).tolist()
    log_mass, mean, variance, forward = 0 * step, 0 * step, 0 * step + 100, {}
    for t in range(len(y)):
        if is_seen[t]:
            total = variance + noise
            log_mass = log_mass - (np.log(total) + (y[t] - mean) ** 2 / total) / 2
            mean, variance = mean + variance / total * (y[t] - mean), variance * noise / total
        if t in wanted:
            forward[t] = mean, variance
        variance = variance + step
    precision, pull, moments = 0 * step, 0 * step, []
    for t in reversed(range(len(y))):
        if t in wanted:
            mean, variance = forward[t]
            moments.append(
                np.array([mean + variance * pull, variance]) / (1 + variance * precision)
            )
        precision, pull = precision + is_seen[t] / noise, pull + is_seen[t] * y[t] / noise
        precision, pull = np.array([precision, pull]) / (1 + step * precision)
    return log_mass, *np.swapaxes(moments[::-1], 0, 1)
