"""The error of a sampler on a Gaussian, from second moments instead of simulation.

Given its midpoints, a step is linear in the state and the Brownian path. So is the exact diffusion.
With one path driving both, the second moments of (chain − diffusion, diffusion) follow a linear
recursion, one for each eigenvalue of the Hessian. Only the mean over midpoints is numerical.
"""

from typing import NamedTuple

import numpy as np

from benchmarks.theory.schemes import Array, Scheme, Weights, sum_after

MAX_DOUBLINGS = 30


class Error(NamedTuple):
    """Bounds on W2, in units of √(p/m)."""

    lower: float  # The distance between the standard deviations of chain and target.
    upper: float  # The root mean square distance between chain and diffusion.


def spectrum(condition_number: float) -> Array:
    """The Hessian eigenvalues of the test target: p = 4, from m = 1 to M = κ."""
    return np.geomspace(1.0, condition_number, 4)


class Coupling:
    """A chain that starts at the mode, coupled to a stationary diffusion.

    The mean over midpoints takes about `budget`/R layouts of a step, and at least 4.
    """

    def __init__(self, scheme: Scheme, curvatures: Array, budget: int = 1024) -> None:
        self.curvatures = curvatures
        self._size = 2 if scheme.kinetic else 1
        self._powers = [_moment_map(scheme, curvatures, _layouts(scheme, budget))]
        self._start = _start(scheme, curvatures)

    def error(self, num_steps: int) -> Error:
        return self._error(self._advance(self._start, num_steps))

    def floor(self) -> Error:
        """The error once the start is forgotten."""
        return self.error(2**MAX_DOUBLINGS)

    def variances(self, num_steps: int) -> Array:
        """The variance of each coordinate of the chain."""
        return 1 / self.curvatures + self._excess(self._advance(self._start, num_steps))

    def steps_to(self, epsilon: float) -> float:
        """The steps until the upper bound falls to `epsilon`; infinite if it ends above."""
        if not self.floor().upper <= epsilon:
            return np.inf
        moments, steps = self._start, 0
        for doublings in reversed(range(MAX_DOUBLINGS)):
            ahead = self._powers[doublings] @ moments
            if self._error(ahead).upper > epsilon:
                moments, steps = ahead, steps + 2**doublings
        return steps + 1

    @np.errstate(over="ignore", invalid="ignore")  # An unstable step gives inf or NaN.
    def _advance(self, moments: Array, num_steps: int) -> Array:
        while len(self._powers) < num_steps.bit_length():
            self._powers.append(self._powers[-1] @ self._powers[-1])
        for doublings, power in enumerate(self._powers):
            if num_steps >> doublings & 1:
                moments = power @ moments
        return moments

    def _excess(self, moments: Array) -> Array:
        return moments[:, 0, 0] + 2 * moments[:, self._size, 0]

    @np.errstate(over="ignore", invalid="ignore")
    def _error(self, moments: Array) -> Error:
        variance, excess = 1 / self.curvatures, self._excess(moments)
        gap = excess / (np.sqrt(abs(variance + excess)) + np.sqrt(variance))
        squares = np.mean(gap**2), np.mean(moments[:, 0, 0])
        return Error(*(float(np.sqrt(square / variance.max())) for square in squares))


def _layouts(scheme: Scheme, budget: int) -> Array:
    """A Latin hypercube of fractions: every slot takes each value of an even grid once."""
    if not scheme.randomized:
        return np.zeros((1, scheme.num_midpoints))
    count = max(4, min(budget // scheme.num_midpoints, budget // 8))
    grid = np.arange(count) - (count - 1) / 2
    grid = 0.5 + grid / np.sqrt(12 * grid.var())  # With the mean and variance of a uniform.
    columns = np.tile(grid[:, None], scheme.num_midpoints)
    return np.random.default_rng(0).permuted(columns, axis=0)


def _start(scheme: Scheme, curvatures: Array) -> Array:
    """The flat second moments, followed by a 1. Chain and diffusion share their first velocity."""
    size = 2 if scheme.kinetic else 1
    moments = np.zeros((len(curvatures), 2 * size, 2 * size))
    moments[:, ::size, ::size] = np.array([[1, -1], [-1, 1]]) / curvatures[:, None, None]
    if scheme.kinetic:
        moments[:, 3, 3] = scheme.friction
    return np.insert(moments.reshape(len(curvatures), -1, 1), 4 * size**2, 1.0, axis=1)


def _moment_map(scheme: Scheme, curvatures: Array, fractions: Array) -> Array:
    """One step's affine action on the flat second moments, as a matrix for each curvature."""
    weights = Weights(scheme, fractions)
    maps = []
    for curvature in curvatures:
        chain, sensitivity = _linearise(scheme, weights, curvature)
        exact = np.broadcast_to(_exact_flow(scheme, curvature, scheme.step_size), chain.shape)
        joint = np.block([[chain, chain - exact], [np.zeros_like(chain), exact]])
        size = joint[0].size
        affine = np.eye(size + 1)
        affine[:-1, :-1] = np.einsum("sij,skl->ikjl", joint, joint).reshape(size, size) / len(joint)
        affine[:-1, -1] = _noise_covariance(scheme, weights, curvature, sensitivity).ravel()
        maps.append(affine)
    return np.stack(maps)


def _linearise(scheme: Scheme, weights: Weights, curvature: float) -> tuple[Array, Array]:
    """The new state's derivatives by the old state and by each midpoint's noise.

    This runs the Picard sweeps backwards. The axes are (layout, new, old) and (new, layout, slot).
    """
    adjoint = -curvature * np.moveaxis(weights.final, -1, 0)
    sensitivity = np.zeros_like(adjoint)
    for _ in range(scheme.num_rounds - 1):
        sensitivity += adjoint
        adjoint = -curvature * weights.sweep_transposed(adjoint)
    chain = np.einsum("isr,srj->sij", sensitivity, scheme.flow(weights.times)[..., 0, :])
    chain[..., 0] += adjoint.sum(axis=-1).T  # Every midpoint starts at the old position.
    return chain + scheme.flow(scheme.step_size), sensitivity


def _noise_covariance(
    scheme: Scheme, weights: Weights, curvature: float, sensitivity: Array
) -> Array:
    """Itô's isometry, by Gauss-Legendre quadrature before and after each midpoint."""
    stiffness = scheme.slot * (scheme.friction if scheme.kinetic else curvature)
    nodes, masses = np.polynomial.legendre.leggauss(3 + int(stiffness))
    covariance = 0.0
    for first, last, before_midpoint in (
        (weights.starts, weights.times, True),
        (weights.times, weights.ends, False),
    ):
        half = (last - first)[..., None] / 2
        times = first[..., None] + half * (nodes + 1)
        chain = scheme.impulse(scheme.step_size - times)
        for rate, c in scheme.modes():
            felt = c[0] * sensitivity * np.exp(-rate * weights.times)
            felt = np.moveaxis(sum_after(felt) + before_midpoint * felt, 0, -1)
            chain = chain + felt[..., None, :] * np.exp(rate * times)[..., None]
        exact = _exact_flow(scheme, curvature, scheme.step_size - times, scheme.impulse(0.0))
        joint = np.concatenate([chain - exact, exact], axis=-1)
        joint = (joint * np.sqrt(2 * half * masses)[..., None]).reshape(-1, joint.shape[-1])
        covariance = covariance + joint.T @ joint / len(times)
    return covariance


def _exact_flow(
    scheme: Scheme, curvature: float, time: Array | float, state: Array | None = None
) -> Array:
    """The diffusion's mean map over `time`, or its image of `state`. It needs γ ≠ 4·curvature."""
    gamma = scheme.friction
    drift = [[0, 1], [-gamma * curvature, -gamma]] if scheme.kinetic else [[-curvature]]
    rates, vectors = np.linalg.eig(drift)
    decay = np.exp(np.multiply.outer(time, rates))
    if state is None:
        return np.real(vectors * decay @ np.linalg.inv(vectors))
    return np.real(decay @ (vectors * np.linalg.solve(vectors, state)).T)
