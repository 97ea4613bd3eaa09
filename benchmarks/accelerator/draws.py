"""Are the draws right on this device, in 32 bits and in 64? No reference is from a sampler."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

import prlmc_jax
from benchmarks import quiet
from benchmarks.accelerator.sizes import Sizes
from benchmarks.race import tables
from prlmc_jax.results.convergence import ess_of_mean

WRONG = "**wrong**"
MOST_ERRORS = 5  # Among its 240 comparisons, chance passes this once in 7,000 runs.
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


def smooth(p: jax.Array, first: jax.Array, second: jax.Array, y: jax.Array) -> jax.Array:
    """A field on a connected graph, seen with noise. The log of its steps' scale comes first."""
    steps = (p[1:][first] - p[1:][second]) * jnp.exp(-p[0])
    return -(p[0] ** 2 + steps @ steps + jnp.sum((y - p[1:]) ** 2)) / 2 - (len(y) - 1) * p[0]


def smooth_moments(first: np.ndarray, second: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The means and the sds of `smooth`, by quadrature. Given its scale, the field is Gaussian."""
    differences = np.eye(len(y))[first] - np.eye(len(y))[second]
    roughness, harmonics = np.linalg.eigh(differences.T @ differences)
    logs, seen = np.linspace(-5, 3, 4001), y @ harmonics
    variances = 1 / (1 + np.outer(np.exp(-2 * logs), roughness))
    given_scale = (np.log(variances) + variances * seen**2).sum(axis=1) / 2
    weights = softmax(given_scale - logs**2 / 2 - (len(y) - 1) * logs)
    means = np.column_stack([logs, (variances * seen) @ harmonics.T])
    squares = means**2 + np.column_stack([0 * logs, variances @ harmonics.T**2])
    return np.array([weights @ means, np.sqrt(weights @ squares - (weights @ means) ** 2)])


def error_of_regression(seconds: float) -> float:
    """A large intercept shows whether the density's matrix products keep their precision."""
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(2000), rng.normal(size=(2000, SIZE - 1))])
    y = 70 + rng.normal(size=2000)
    weights = _draws(_sampled(seconds, regression, SIZE, x, y))
    white = (weights - np.linalg.lstsq(x, y)[0]) @ np.linalg.cholesky(x.T @ x)
    return _largest_error(_moments(white))


def error_of_jump(seconds: float) -> float:
    above = _draws(_sampled(seconds, jump, SIZE))[..., :1] > 0
    return _largest_error(above - 1 / (1 + np.exp(-1)))


def error_of_funnel(seconds: float) -> float:
    v, narrow = np.split(_draws(_sampled(seconds, funnel, SIZE)), [1], axis=2)
    return _largest_error(_moments(np.dstack([v / 3, narrow * np.exp(-v / 2)])))


def error_of_field(shape: tuple[int, int], seconds: float) -> float:
    """On a grid of this shape. A run that finds no field has not tried one, and so fails."""
    cells, rng = np.arange(np.prod(shape)).reshape(shape), np.random.default_rng(0)
    first, second = np.append(cells[1:], cells[:, 1:]), np.append(cells[:-1], cells[:, :-1])
    y = rng.normal(3 * np.sin(sum(np.indices(shape)) / 4)).ravel()
    result = _sampled(seconds, smooth, 1 + cells.size, first, second, y)
    if not any("latent field" in line for line in result.bends()):
        raise RuntimeError("The run has found no latent field.")
    means, sds = smooth_moments(first, second, y)
    return _largest_error(_moments(((_draws(result) - means) / sds)[..., :: cells.size // 9]))


def error_of_kernel(name: str, _: float) -> float:
    """The ends of independent chains on a standard normal, each from the same far start."""
    algorithm = getattr(prlmc_jax, name)(lambda x: -(x**2) / 2, STEP, *KERNELS[name])

    def end(key: jax.Array) -> jax.Array:
        return prlmc_jax.run(key, algorithm, 2.0, STEPS)[0].position

    ends = jax.jit(jax.vmap(end))(jax.random.split(jax.random.key(0), CHAINS))
    values = _moments(np.asarray(ends, np.float64)[:, None])
    return np.max(abs(values.mean(axis=0)) / values.std(axis=0)) * np.sqrt(CHAINS)


def heading(_: Sizes) -> str:
    return tables.table(["draws", "largest error, in Monte Carlo errors", "verdict"], [])


def rows(_: Sizes) -> dict[str, Callable[[float], list[str]]]:
    checks = {
        "sample, regression": error_of_regression,
        "sample, jump": error_of_jump,
        "sample, funnel": error_of_funnel,
        "sample, field in time": functools.partial(error_of_field, (400, 1)),
        "sample, field on a map": functools.partial(error_of_field, (20, 20)),
    } | {name: functools.partial(error_of_kernel, name) for name in KERNELS}
    return {
        f"{name}, {bits} bits": functools.partial(_judged, check, bits)
        for bits in ((32,) if jax.default_backend() == "tpu" else (32, 64))
        for name, check in checks.items()
    }


def _judged(check: Callable[[float], float], bits: int, seconds: float) -> list[str]:
    with jax.enable_x64(bits == 64):
        error = check(seconds)
    return [f"{error:.1f}", "right" if error < MOST_ERRORS else WRONG]


def _sampled(seconds: float, logdensity: Any, size: int, *args: Any) -> prlmc_jax.Result:
    """A default run, which must not warn."""
    options = {"args": args, "max_rounds": 3000, "max_seconds": seconds}
    result = quiet.sample(jax.random.key(0), logdensity, np.zeros(size), **options)
    if warnings := result.warnings():
        raise RuntimeError(warnings[0])
    return result


def _draws(result: prlmc_jax.Result) -> np.ndarray:
    return np.asarray(result.draws, np.float64)


def _moments(standard: np.ndarray) -> np.ndarray:
    """Quantities whose means are zero, if these are standard normal."""
    return np.concatenate([standard, standard**2 - 1], axis=-1)


def _largest_error(values: np.ndarray) -> float:
    """That of the means of quantities (chain, draw, quantity) whose true means are zero."""
    if values.shape[1] < 100:
        return np.inf
    errors = values.std(axis=(0, 1)) / np.sqrt(ess_of_mean(values))
    return float(np.max(abs(values.mean(axis=(0, 1))) / errors))
