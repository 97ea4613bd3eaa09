"""Posteriors whose integral is known, and for those with several modes the share of each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax


class Case(NamedTuple):
    """`region` maps draws (chain, draw, p) to indices into `shares`."""

    logdensity: Callable[..., jax.Array]
    args: tuple[Any, ...]
    size: int
    region: Callable[[np.ndarray], np.ndarray]
    shares: np.ndarray
    log_evidence: float = 0.0

    def z_score(self, draws: Any) -> float:
        """The largest error of a share, in Monte Carlo errors by ArviZ's ESS."""
        import arviz  # Slow to import, and not needed to build a case.

        regions, scores = self.region(np.asarray(draws, np.float64)), []
        for index, share in enumerate(self.shares):
            is_in = 1.0 * (regions == index)
            ess = arviz.ess(is_in, method="mean") if np.ptp(is_in) else is_in.size
            scores.append((is_in.mean() - share) * np.sqrt(ess / (share * (1 - share))))
        return float(max(scores, key=abs))


def _terms(x: Any, weights: Any, means: Any, sds: Any, xp: Any = jnp) -> Any:
    squares = (((x[..., None, :] - means) / sds[:, None]) ** 2).sum(axis=-1)
    return xp.log(weights) - squares / 2 - means.shape[1] * xp.log(np.sqrt(2 * np.pi) * sds)


def round_mixture(x: jax.Array, weights: Any, means: Any, sds: Any) -> jax.Array:
    return jax.nn.logsumexp(_terms(x, weights, means, sds))


def gaussians(weights: Any, means: Any, sds: Any) -> Case:
    """Round components. A region is where one is likeliest, and its share is by simulation."""
    args = weights, means, sds = tuple(np.array(part, float) for part in (weights, means, sds))

    def region(x: np.ndarray) -> np.ndarray:
        return _terms(x, *args, np).argmax(axis=-1)

    normals = np.random.default_rng(0).normal(size=(400_000 // means.shape[1], means.shape[1]))
    found = (
        np.bincount(region(m + s * normals), minlength=len(sds))
        for m, s in zip(means, sds, strict=True)
    )
    return Case(
        round_mixture, args, means.shape[1], region, weights @ np.array(list(found)) / len(normals)
    )


def pair(share: float, places: tuple[float, float], sds: tuple[float, float]) -> Case:
    return gaussians([1 - share, share], [[place, 0] for place in places], sds)


def scattered(count: int, size: int) -> Case:
    """Modes about 12 standard deviations apart, with weights that differ by up to five times."""
    rng = np.random.default_rng([count, size])
    weights, means = rng.uniform(1, 5, count), rng.normal(size=(count, size)) * 9 / np.sqrt(size)
    return gaussians(weights / weights.sum(), means, np.ones(count))


def spikes(b: jax.Array, y: Any) -> jax.Array:
    """Each b is ½ N(0, 0.001) + ½ N(0, 1), and its y is N(b, 0.2)."""
    normal = jax.scipy.stats.norm.logpdf
    return jnp.sum(jnp.logaddexp(normal(b, 0, 0.001), normal(b)) - np.log(2) + normal(y, b, 0.2))


def _on_grid(logdensity: Any, args: Any, grid: np.ndarray, region: Any) -> Case:
    """A case in one coordinate, by quadrature."""
    values = np.asarray(jax.vmap(lambda x: logdensity(x[None], *args))(grid), np.float64)
    shares = np.bincount(region(grid[:, None]), softmax(values))
    return Case(logdensity, args, 1, region, shares, logsumexp(values) + np.log(grid[1] - grid[0]))


def spike_and_slab() -> Case:
    grid = np.linspace(-2, 2, 200_001)
    return _on_grid(spikes, (np.array([0.3]),), grid, lambda b: 1 * (abs(b[..., 0]) > 0.004))


def _wave(log_frequency: jax.Array, times: Any, y: Any) -> jax.Array:
    misfit = jnp.sum((y - jnp.sin(jnp.exp(log_frequency[0]) * times)) ** 2) / (2 * 0.3**2)
    return -misfit - (log_frequency[0] - 1) ** 2 / (2 * 0.7**2)


def frequency() -> Case:
    """A sine wave, seen six times at nearly even intervals, so that its aliases fit too."""
    rng = np.random.default_rng(0)
    times = np.arange(1, 7) + 0.03 * rng.normal(size=6)
    args = times, np.sin(1.3 * times) + 0.3 * rng.normal(size=6)
    grid, edges = np.linspace(-4, 5, 400_001), np.log([4.0, 10.0])
    return _on_grid(_wave, args, grid, lambda x: np.digitize(x[..., 0], edges))


def _two_bent(x: jax.Array) -> jax.Array:
    normal = jax.scipy.stats.norm.logpdf
    banana = normal(x[0], -8, 1.5) + normal(x[1], (x[0] + 8) ** 2 / 2, 0.3)
    funnel = normal(x[0], 6, 1) + normal(x[1], 0, jnp.exp(x[0] - 6))
    return jnp.logaddexp(np.log(0.4) + banana, np.log(0.6) + funnel)


def bent() -> Case:
    """A banana and a funnel."""
    return Case(_two_bent, (), 2, lambda x: 1 * (x[..., 0] > 0), np.array([0.4, 0.6]))


CASES: dict[str, Callable[[], Case]] = {
    "far apart": lambda: pair(0.3, (-5, 5), (1, 1)),
    "one narrow": lambda: pair(0.5, (-1.5, 1.5), (0.5, 0.05)),
    "beside the start": lambda: pair(0.3, (0, 5), (1, 0.5)),
    "heavier far off": lambda: pair(0.7, (0, 8), (1, 1)),
    "light": lambda: pair(0.1, (-5, 5), (1, 1)),
    "spike and slab": spike_and_slab,
    "one peak": lambda: pair(0.5, (0, 0), (1, 0.02)),
    "mirrored": lambda: gaussians([0.5, 0.5], [[4, -3], [-4, 3]], [1, 1]),
    "equally high": lambda: gaussians([0.2, 0.8], [[8, 0], [0, 8]], [0.5, 1]),
    "4 in 10": lambda: scattered(4, 10),
    "8 in 5": lambda: scattered(8, 5),
    "8 in 50": lambda: scattered(8, 50),
    "bent": bent,
    "frequency": frequency,
}


def _schools(p: jax.Array, y: Any, errors: Any) -> jax.Array:
    normal, (mu, log_tau) = jax.scipy.stats.norm.logpdf, p[8:]
    prior = normal(mu, 0, 5) + jax.scipy.stats.cauchy.logpdf(jnp.exp(log_tau), 0, 5) + np.log(2)
    return prior + log_tau + jnp.sum(normal(p[:8], mu, jnp.exp(log_tau)) + normal(y, p[:8], errors))


def _funnel(x: jax.Array) -> jax.Array:
    normal = jax.scipy.stats.norm.logpdf
    return normal(x[0], 0, 3) + normal(x[1:], 0, jnp.exp(x[0] / 2)).sum()


def _regression(p: jax.Array, x: Any, y: Any) -> jax.Array:
    """The variance is InverseGamma(3, 2), and given it the weights are normal with it too."""
    normal, sd = jax.scipy.stats.norm.logpdf, jnp.exp(p[0] / 2)
    prior = 3 * np.log(2) - np.log(2) - 3 * p[0] - 2 * jnp.exp(-p[0])
    return prior + normal(p[1:], 0, sd).sum() + normal(y, x @ p[1:], sd).sum()


def _whole(logdensity: Any, args: Any, size: int, log_evidence: float) -> Case:
    return Case(logdensity, args, size, lambda x: 0 * x[..., 0], np.ones(1), log_evidence)


def regression(size: int) -> Case:
    rng = np.random.default_rng(size)
    x = rng.normal(size=(3 * size, size - 1))
    y = x @ rng.normal(size=size - 1) + rng.normal(size=len(x))
    marginal = stats.multivariate_t(shape=2 / 3 * (np.eye(len(x)) + x @ x.T), df=6)
    return _whole(_regression, (x, y), size, marginal.logpdf(y))


def schools() -> Case:
    """Rubin's (1981), centred. Given the spread, the effects are jointly normal."""
    y, errors = np.array([[28.0, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])
    spreads = stats.halfcauchy(scale=5).ppf((np.arange(2000) + 0.5) / 2000)
    given = [
        stats.multivariate_normal(cov=25 + np.diag(errors**2 + s**2)).logpdf(y) for s in spreads
    ]
    return _whole(_schools, (y, errors), 10, logsumexp(given) - np.log(len(given)))


def _labelled(p: jax.Array, y: Any) -> jax.Array:
    normal = jax.scipy.stats.norm.logpdf
    return normal(p, 0, 10).sum() + jnp.sum(
        jax.nn.logsumexp(normal(y[:, None], p), 1) - np.log(len(p))
    )


def labelled(count: int) -> Case:
    """The means of a mixture whose clusters are so far apart that each datum's is certain."""
    groups = np.random.default_rng(0).normal(size=(count, 20)) + 12 * np.arange(count)[:, None] - 10
    marginal = stats.multivariate_normal(cov=100 + np.eye(20)).logpdf(groups).sum()
    labellings = np.log(np.arange(1, count + 1)).sum()
    return _whole(
        _labelled, (groups.ravel(),), count, marginal - groups.size * np.log(count) + labellings
    )


EVIDENCE: dict[str, Callable[[], Case]] = {
    "regression in 10": lambda: regression(10),
    "regression in 100": lambda: regression(100),
    "centred eight schools": schools,
    "funnel in 10": lambda: _whole(_funnel, (), 10, 0.0),
    "two modes": CASES["far apart"],
    "two bent modes": bent,
    "3 labels": lambda: labelled(3),
}
