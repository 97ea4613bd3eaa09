"""Are the draws right on this device, in 32 bits and in 64? References are closed forms."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import prlmc_jax
from benchmarks import quiet
from benchmarks.accelerator.sizes import Sizes
from benchmarks.race import tables
from prlmc_jax.results.convergence import ess_of_mean

WRONG = "**wrong**"
MOST_ERRORS = 5  # Among its 160 comparisons, chance passes this once in 10,000 runs.
SIZE, CHAINS = 16, 4096
# The paper's samplers have no accept step. At this step a variance is biased by 1% at most, which
# is under half of a Monte Carlo error, and in this many steps a chain forgets its start.
STEP, FRICTION, STEPS = 0.01, 2.0, 800
KERNELS = {
    "lmc": (),
    "rlmc": (),
    "plmc": (4, 2),
    "prlmc": (4, 2),
    "klmc": (FRICTION,),
    "rklmc": (FRICTION,),
    "pklmc": (FRICTION, 4, 2),
    "prklmc": (FRICTION, 4, 2),
}


def regression(weights: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    return -jnp.sum((y - x @ weights) ** 2) / 2


def jump(x: jax.Array) -> jax.Array:
    return -x @ x / 2 + (x[0] > 0)


def funnel(x: jax.Array) -> jax.Array:
    return -(x[0] ** 2) / 18 - jnp.sum(x[1:] ** 2 * jnp.exp(-x[0]) + x[0]) / 2


def errors_of_sample() -> Iterator[tuple[str, float]]:
    """A large intercept shows whether the density's matrix products keep their precision."""
    rng, key, start = np.random.default_rng(0), jax.random.key(0), np.zeros(SIZE)
    x = np.column_stack([np.ones(2000), rng.normal(size=(2000, SIZE - 1))])
    y = 70 + rng.normal(size=2000)
    weights = _drawn(key, regression, start, args=(x, y))
    white = (weights - np.linalg.lstsq(x, y)[0]) @ np.linalg.cholesky(x.T @ x)
    yield "sample, regression", _largest_error(_moments(white))
    above = _drawn(key, jump, start)[..., :1] > 0
    yield "sample, jump", _largest_error(above - 1 / (1 + np.exp(-1)))
    v, narrow = np.split(_drawn(key, funnel, start), [1], axis=2)
    yield "sample, funnel", _largest_error(_moments(np.dstack([v / 3, narrow * np.exp(-v / 2)])))


def errors_of_kernels() -> Iterator[tuple[str, float]]:
    """The ends of independent chains on a standard normal, each from the same far start."""
    for name, settings in KERNELS.items():
        algorithm = getattr(prlmc_jax, name)(lambda x: -(x**2) / 2, STEP, *settings)

        def end(key: jax.Array, algorithm: object = algorithm) -> jax.Array:
            return prlmc_jax.run(key, algorithm, 2.0, STEPS)[0].position

        ends = jax.jit(jax.vmap(end))(jax.random.split(jax.random.key(0), CHAINS))
        values = _moments(np.asarray(ends, np.float64)[:, None])
        yield name, np.max(abs(values.mean(axis=0)) / values.std(axis=0)) * np.sqrt(CHAINS)


def lines(_: Sizes) -> Iterator[str]:
    yield tables.table(["draws", "bits", "largest error, in Monte Carlo errors", "verdict"], [])
    for bits in (32,) if jax.default_backend() == "tpu" else (32, 64):
        for errors_of in errors_of_sample, errors_of_kernels:
            with jax.enable_x64(bits == 64):
                errors = list(errors_of())
            for name, error in errors:
                verdict = "right" if error < MOST_ERRORS else WRONG
                yield tables.line([name, str(bits), f"{error:.1f}", verdict])


def _drawn(*arguments: object, **options: object) -> np.ndarray:
    """The draws of a default run. If it warns they are NaN, which fails any check."""
    result = quiet.sample(*arguments, max_rounds=3000, **options)
    return np.asarray(result.draws, np.float64) * (np.nan if result.warnings() else 1)


def _moments(standard: np.ndarray) -> np.ndarray:
    """Quantities whose means are zero, if these are standard normal."""
    return np.concatenate([standard, standard**2 - 1], axis=-1)


def _largest_error(values: np.ndarray) -> float:
    """That of the means of quantities (chain, draw, quantity) whose true means are zero."""
    if values.shape[1] < 100:
        return np.inf
    errors = values.std(axis=(0, 1)) / np.sqrt(ess_of_mean(values))
    return float(np.max(abs(values.mean(axis=(0, 1))) / errors))
