"""Multilevel regressions on simulated data, written as their authors would: mostly centred.

A position is (effects, coefficients, logits of correlations, logs of scales). Coefficients are
N(0, 5²), scales half-N(0, 2²) and correlations LKJ(2). The reference is NUTS on the non-centred
twin, and the compared quantities are the constrained parameters.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from scipy.special import expit

from benchmarks.targets import densities as d
from benchmarks.targets.reference import long_nuts
from benchmarks.targets.target import Target, on_device


class Parameters(NamedTuple):
    effects: jax.Array
    coefficients: jax.Array
    correlations: jax.Array
    scales: jax.Array


Population = tuple[ArrayLike, ArrayLike]
"""The prior mean and sd of each effect. An effect may hang on another that hangs on none."""


def three_groups() -> Target:
    """Three groups of effects whose scales are well, fairly and hardly identified."""
    sizes, rows, rng = (10, 20, 15), 240, np.random.default_rng(10)
    member, sums = _crossed_effects(rng, sizes, (2.0, 0.5, 0.05), rows)
    x = rng.normal(size=rows)
    args = member, *on_device(x, rng.normal(1 + 0.5 * x + sums))

    def population(p: Parameters) -> Population:
        return 0.0, jnp.repeat(p.scales[:-1], np.array(sizes))

    def likelihood(p: Parameters, member: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        intercept, slope = p.coefficients
        return d.normal(y, intercept + slope * x + p.effects[member].sum(axis=0), p.scales[-1])

    return _model("three_groups", population, likelihood, args, sum(sizes), 2, 4)


def crossed() -> Target:
    """Each of 30 people answers each of 16 items, rightly or wrongly."""
    people, items, rng = 30, 16, np.random.default_rng(11)
    odds = 0.5 + rng.normal(0, 0.8, (people, 1)) + rng.normal(0, 1.2, items)
    args = on_device(rng.random(odds.shape) < expit(odds))

    def population(p: Parameters) -> Population:
        return 0.0, jnp.repeat(p.scales, np.array([people, items]))

    def likelihood(p: Parameters, y: jax.Array) -> jax.Array:
        return d.bernoulli(y, p.coefficients[0] + p.effects[:people, None] + p.effects[people:])

    return _model("crossed", population, likelihood, args, people + items, 1, 2)


def nested() -> Target:
    """Six pupils in each of 4 classes of each of 10 schools. A class is centred on its school."""
    schools, classes, rng = 10, 4, np.random.default_rng(12)
    means = rng.normal(rng.normal(3, 1, schools).repeat(classes), 0.4)
    args = on_device(rng.normal(means, 1, (6, means.size)))

    def population(p: Parameters) -> Population:
        counts = np.array([schools, schools * classes])
        mean = jnp.hstack([p.coefficients.repeat(schools), p.effects[:schools].repeat(classes)])
        return mean, jnp.repeat(p.scales[:2], counts)

    def likelihood(p: Parameters, y: jax.Array) -> jax.Array:
        return d.normal(y, p.effects[schools:], p.scales[2])

    return _model("nested", population, likelihood, args, schools * (1 + classes), 1, 3)


def poisson_glmm() -> Target:
    """Counts at 40 sites in 9 years, with a trend and an effect for each site and each year."""
    sites, years, rng = 40, 9, np.random.default_rng(13)
    time = np.linspace(-1, 1, years)
    log_rate = rng.normal(0.5, 1, (sites, 1)) + rng.normal(0.3 * time, 0.1)
    args = on_device(time, rng.poisson(np.exp(log_rate)))

    def population(p: Parameters) -> Population:
        mean = jnp.hstack([p.coefficients[0].repeat(sites), jnp.zeros(years)])
        return mean, jnp.repeat(p.scales, np.array([sites, years]))

    def likelihood(p: Parameters, time: jax.Array, y: jax.Array) -> jax.Array:
        return d.poisson(y, p.effects[:sites, None] + p.effects[sites:] + p.coefficients[1] * time)

    return _model("poisson_glmm", population, likelihood, args, sites + years, 2, 2)


def binomial_glmm() -> Target:
    """Seeds that sprout on 24 plates of a 2 × 2 design, with an effect for each plate."""
    plates, rng = 24, np.random.default_rng(14)
    a, b = np.arange(plates) % 2, np.arange(plates) // 2 % 2
    x, trials = np.column_stack([np.ones(plates), a, b, a * b]), rng.integers(5, 80, plates)
    chance = expit(rng.normal(x @ [-0.5, 0.1, 1.3, -0.8], 0.3))
    args = on_device(x, trials, rng.binomial(trials, chance))

    def likelihood(p: Parameters, x: jax.Array, trials: jax.Array, y: jax.Array) -> jax.Array:
        return d.binomial(y, trials, x @ p.coefficients + p.effects)

    return _model("binomial_glmm", lambda p: (0.0, p.scales), likelihood, args, plates, 4, 1)


def correlated_slopes() -> Target:
    """A line for each of 20 groups, whose intercepts and slopes are bivariate normal."""
    groups, rng = 20, np.random.default_rng(15)
    lines = rng.multivariate_normal([2, -1], [[1, -0.3], [-0.3, 0.25]], groups, method="cholesky")
    x = rng.normal(size=(8, groups))
    args = on_device(x, rng.normal(lines[:, 0] + lines[:, 1] * x, 0.8))

    def population(p: Parameters) -> Population:
        # The bivariate normal, as the intercept and then the slope given it.
        (mean_a, mean_b), (sd_a, sd_b, _), (rho,) = p.coefficients, p.scales, p.correlations
        slopes = mean_b + rho * sd_b / sd_a * (p.effects[:groups] - mean_a)
        sds = jnp.stack([sd_a, sd_b * jnp.sqrt(1 - rho**2)])
        return jnp.hstack([mean_a.repeat(groups), slopes]), sds.repeat(groups)

    def likelihood(p: Parameters, x: jax.Array, y: jax.Array) -> jax.Array:
        return d.normal(y, p.effects[:groups] + p.effects[groups:] * x, p.scales[2])

    return _model("correlated_slopes", population, likelihood, args, 2 * groups, 2, 3, 1)


def group_regression() -> Target:
    """Intercepts of 40 groups of unequal size, which two group-level predictors mostly explain."""
    groups, rows, rng = 40, 250, np.random.default_rng(16)
    u = np.column_stack([np.ones(groups), rng.normal(size=(groups, 2))])
    group = rng.choice(groups, rows, p=rng.dirichlet(np.ones(groups)))
    intercepts, x = rng.normal(u @ [1.5, 0.7, -0.4], 0.2), rng.integers(0, 2, rows)
    args = jnp.asarray(group), *on_device(x, rng.normal(intercepts[group] - 0.7 * x, 0.75))

    def population(p: Parameters) -> Population:
        return u @ p.coefficients[:3], p.scales[0]

    def likelihood(p: Parameters, group: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        return d.normal(y, p.effects[group] + p.coefficients[3] * x, p.scales[1])

    return _model("group_regression", population, likelihood, args, groups, 4, 2)


def meta_regression() -> Target:
    """Twelve trials with known errors, whose true effects follow a dose and differ little else."""
    trials, rng = 12, np.random.default_rng(17)
    u, errors = (
        np.column_stack([np.ones(trials), rng.normal(size=trials)]),
        rng.gamma(4, 0.1, trials),
    )
    args = on_device(errors, rng.normal(rng.normal(u @ [-0.6, 0.3], 0.25), errors))

    def population(p: Parameters) -> Population:
        return u @ p.coefficients, p.scales

    def likelihood(p: Parameters, errors: jax.Array, y: jax.Array) -> jax.Array:
        return d.normal(y, p.effects, errors)

    return _model("meta_regression", population, likelihood, args, trials, 2, 1)


def overdispersed() -> Target:
    """Sixty counts in 12 groups, with an effect for each group and for each count."""
    groups, rows, rng = 12, 60, np.random.default_rng(18)
    log_rate = rng.normal(rng.normal(1.5, 0.6, groups).repeat(rows // groups), 0.3)
    args = on_device(rng.poisson(np.exp(log_rate)))

    def population(p: Parameters) -> Population:
        return 0.0, jnp.repeat(p.scales, np.array([groups, rows]))

    def likelihood(p: Parameters, y: jax.Array) -> jax.Array:
        shared = p.effects[:groups].repeat(rows // groups)
        return d.poisson(y, p.coefficients + shared + p.effects[groups:])

    return _model("overdispersed", population, likelihood, args, groups + rows, 1, 2)


def non_centred() -> Target:
    """Intercepts of 25 groups, written non-centred although the data pin most of them down."""
    groups, rows, rng = 25, 300, np.random.default_rng(19)
    group = rng.choice(groups, rows, p=rng.dirichlet(np.ones(groups)))
    intercepts, x = rng.normal(1, 0.8, groups), rng.normal(size=rows)
    args = jnp.asarray(group), *on_device(x, rng.normal(intercepts[group] + 0.4 * x, 0.7))

    def likelihood(p: Parameters, group: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        (mean, slope), (between, within) = p.coefficients, p.scales
        return d.normal(y, mean + between * p.effects[group] + slope * x, within)

    return _model("non_centred", lambda p: (0.0, 1.0), likelihood, args, groups, 2, 2)


def _crossed_effects(
    rng: np.random.Generator, sizes: tuple[int, ...], scales: tuple[float, ...], rows: int
) -> tuple[jax.Array, np.ndarray]:
    """Each row's effect in each group, as indices (group, row), and the sum of its effects."""
    ends = np.cumsum(sizes)[:, None]
    member = rng.integers(ends - np.array(sizes)[:, None], ends, (len(sizes), rows))
    return jnp.asarray(member), rng.normal(0, np.repeat(scales, sizes))[member].sum(axis=0)


def _model(
    name: str,
    population: Callable[[Parameters], Population],
    likelihood: Callable[..., jax.Array],
    args: tuple[jax.Array, ...],
    effects: int,
    coefficients: int,
    scales: int,
    correlations: int = 0,
) -> Target:
    """A target with these numbers of each kind of parameter."""
    ends = np.cumsum([effects, coefficients, correlations])

    def constrain(position: jax.Array) -> Parameters:
        *free, logits, logs = jnp.split(position, ends)
        return Parameters(*free, jnp.tanh(logits / 2), jnp.exp(logs))

    def logdensity(position: jax.Array, *args: jax.Array) -> jax.Array:
        p, (*_, logits, logs) = constrain(position), jnp.split(position, ends)
        prior = d.normal(p.coefficients, 0, 5) + d.logit_beta(logits, 2, 2)
        prior += d.log_half_normal(logs, 2) + d.normal(p.effects, *population(p))
        return prior + likelihood(p, *args)

    def from_non_centred(z: jax.Array) -> tuple[jax.Array, jax.Array]:
        position = z
        for _ in range(2):  # The second pass places the effects that hang on others.
            mean, sd = population(constrain(position))
            position = z.at[:effects].set(mean + sd * z[:effects])
        return position, jnp.log(jnp.broadcast_to(sd, effects)).sum()

    reference = partial(long_nuts, acceptance=0.95, coordinates=from_non_centred)
    start = jnp.zeros(ends[-1] + scales)
    return Target(name, logdensity, args, start, reference, lambda x: jnp.hstack(constrain(x)))
