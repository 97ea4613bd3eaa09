"""Experiments on the rounds that an accuracy costs, with each sampler at its best settings."""

import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize
from sklearn.datasets import load_breast_cancer

import prlmc_jax
from benchmarks.theory.errors import KAPPA, Rows
from benchmarks.theory.gaussian import Coupling, spectrum
from benchmarks.theory.paths import Paths
from benchmarks.theory.schemes import PARALLEL, SEQUENTIAL, Array, Scheme
from prlmc_jax import theory
from prlmc_jax.theory.plans import gradients_per_step

DEPTHS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 28, 32)
PRIOR_SCALE = 0.1
CELLS_PER_SLOT = 16


def fewest_rounds(
    schemes: Sequence[Scheme], steps_to: Callable[[Scheme], Array], epsilons: Sequence[float]
) -> Rows:
    """The best scheme for each accuracy that one of them reaches.

    `steps_to` gives the steps for each accuracy. Schemes are tried in order of rounds per unit of
    time, up to 1.5 times that of the first to reach every accuracy.
    """
    best, last_price = {}, np.inf
    for scheme in sorted(schemes, key=_price):
        if _price(scheme) > last_price:
            break
        for epsilon, steps in zip(epsilons, steps_to(scheme), strict=True):
            rounds = steps * scheme.num_rounds
            if rounds < best.get(epsilon, {"rounds": np.inf})["rounds"]:
                gradients = steps * gradients_per_step(scheme.num_midpoints, scheme.num_rounds)
                costs = {"epsilon": epsilon, "rounds": int(rounds), "gradients": int(gradients)}
                best[epsilon] = vars(scheme) | costs
        if len(best) == len(epsilons):
            last_price = min(last_price, 1.5 * _price(scheme))
    return [best[epsilon] for epsilon in epsilons if epsilon in best]


def on_gaussian(epsilons: Sequence[float], width: int) -> Rows:
    """All eight samplers, the parallel ones with R = `width`."""
    rows = []
    for name, depth in SEQUENTIAL.items():
        rows += _best_on_gaussian(name, 1, [depth], epsilons, 2.0 ** -np.arange(-3, 15, 0.25))
    for name in PARALLEL:
        rows += _best_on_gaussian(name, width, DEPTHS, epsilons, 2.0 ** -np.arange(-3, 5))
    return rows


def against_width(names: Sequence[str], widths: Sequence[int], epsilon: float) -> Rows:
    """The fewest rounds at each R, and the gradients that they take."""
    rows = []
    for name, width in itertools.product(names, widths):
        steps = 2.0 ** -np.arange(-3, 12, 0.5)
        # A slot longer than 1/M is far from any accuracy of interest.
        rows += _best_on_gaussian(name, width, DEPTHS, [epsilon], steps[steps <= width])
    return rows


def _best_on_gaussian(
    name: str, width: int, depths: Sequence[int], epsilons: Sequence[float], scaled_steps: Array
) -> Rows:
    def steps_to(scheme: Scheme) -> Array:
        coupling = Coupling(scheme, spectrum(KAPPA))
        return np.array([coupling.steps_to(epsilon) for epsilon in epsilons])

    grid = itertools.product(scaled_steps / KAPPA, depths)
    schemes = [Scheme(name, float(step), width, depth, 5 * KAPPA) for step, depth in grid]
    return fewest_rounds(schemes, steps_to, epsilons)


def _price(scheme: Scheme) -> float:
    return scheme.num_rounds / scheme.step_size


class BreastCancer:
    """Logistic regression on scikit-learn's breast-cancer data: standardised, with an intercept."""

    def __init__(self) -> None:
        features, labels = load_breast_cancer(return_X_y=True)
        features = (features - features.mean(axis=0)) / features.std(axis=0)
        self.signed = np.insert(features, 0, 1.0, axis=1) * (2 * labels - 1)[:, None]
        self.constants = theory.logistic_constants(self.signed, prior_scale=PRIOR_SCALE)
        self._halved = (self.signed / 2).astype(np.float32)
        objective = jax.jit(jax.value_and_grad(lambda x: -self.logdensity(x)))
        self.mode = minimize(objective, np.zeros(self.constants.dim), jac=True, tol=1e-8).x

    def logdensity(self, x: jax.Array) -> jax.Array:
        return jax.nn.log_sigmoid(self.signed @ x).sum() - jnp.sum((x / PRIOR_SCALE) ** 2) / 2

    def gradient(self, x: Array) -> Array:
        """∇f along the middle axis. The likelihood takes float32, for speed."""
        margins = self._halved @ x.astype(np.float32)
        return self._halved.T @ (np.tanh(margins, out=margins) - 1) + x / PRIOR_SCALE**2

    def draws(self, count: int) -> Array:
        """Independent posterior draws from the library's pRLMC."""
        step_size = 0.5 / self.constants.smoothness
        algorithm = prlmc_jax.prlmc(self.logdensity, step_size, num_midpoints=4, num_rounds=4)
        _, positions = prlmc_jax.run(jax.random.key(0), algorithm, self.mode, 400 * count, 400)
        return np.asarray(positions)


def on_logistic(epsilons: Sequence[float], num_cells: int, num_chains: int) -> dict[str, object]:
    """All eight samplers over a time of 10/m, with the error of the reference that judges them."""
    model, rng = BreastCancer(), np.random.default_rng(0)
    constants, draws = model.constants, model.draws(num_chains)
    cell, friction = 10 / constants.strong_convexity / num_cells, 5 * constants.smoothness
    starts, unit = np.broadcast_to(model.mode, draws.shape), constants.strong_convexity**-0.5
    rows, reference_errors = [], []
    for names in (("lmc", "rlmc", "plmc", "prlmc"), ("klmc", "rklmc", "pklmc", "prklmc")):
        example = Scheme(names[0], cell, 1, 1, friction)
        paths = Paths(rng, example, model.gradient, draws.shape, cell, num_cells)
        reference = paths.reference(example, draws)
        coarser = paths.reference(example, draws, cells=4)
        gaps = [position - reference[index] for index, position in coarser.items()]
        reference_errors.append(float(np.sqrt(np.mean(np.square(gaps))) / unit))

        def steps_to(scheme: Scheme, paths: Paths = paths, reference: dict = reference) -> Array:
            return _first_below(paths.distances(scheme, starts, reference) / unit, epsilons)

        for name in names:
            schemes = _schemes_on_cells(name, cell, num_cells, friction)
            rows += fewest_rounds(schemes, steps_to, epsilons)
    return {"rows": rows, "reference_errors": reference_errors, "constants": vars(constants)}


def _schemes_on_cells(name: str, cell: float, num_cells: int, friction: float) -> list[Scheme]:
    """Sequential steps grow by factors of 2^¼. Parallel ones keep the finest slot and double R."""
    doublings = np.log2(num_cells / CELLS_PER_SLOT / 16)  # Every run takes at least 16 steps.
    if name in SEQUENTIAL:
        pairs = np.unique(np.round(CELLS_PER_SLOT / 2 * 2 ** np.arange(0, doublings, 0.25)))
        return [Scheme(name, float(2 * n * cell), 1, SEQUENTIAL[name], friction) for n in pairs]
    grid = itertools.product([2**k for k in range(1, int(doublings) + 1)], DEPTHS)
    return [Scheme(name, R * CELLS_PER_SLOT * cell, R, Q, friction) for R, Q in grid]


def _first_below(distances: Array, epsilons: Sequence[float]) -> Array:
    """The first step within each accuracy, if the last quarter of the run is within it too."""
    floor = np.sqrt(np.mean(distances[3 * len(distances) // 4 :] ** 2))
    return np.array([np.argmax(distances <= e) + 1 if floor <= e else np.inf for e in epsilons])
