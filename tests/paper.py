"""One step of the paper's samplers in plain NumPy, written from its formulas with dense sums.

Every integral over time uses Gauss-Legendre nodes on the 2R segments between slot ends and
midpoints. A Brownian increment of variance w at a node of weight w gives the stochastic integrals
their joint law, to the accuracy of the quadrature.
"""

import numpy as np

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


class Step:
    """The random times and the Brownian path of one step, for each row of `theta`."""

    def __init__(self, rng, theta, h, num_midpoints, random_grid):
        n, p = theta.shape
        self.h, self.R, self.random_grid = h, num_midpoints, random_grid
        left = np.broadcast_to(h * np.arange(self.R) / self.R, (n, self.R))
        self.t = left + random_grid * rng.uniform(0, h / self.R, left.shape)
        self.end = np.full((n, 1), h)
        low = np.stack([left, self.t], axis=-1)[..., None]
        high = np.stack([self.t, left + h / self.R], axis=-1)[..., None]
        self.s = (low + (high - low) * (1 + _NODES) / 2).reshape(n, 1, self.R, -1)
        self.ds = ((high - low) * _WEIGHTS / 2).reshape(self.s.shape)
        self.dW = np.sqrt(self.ds).reshape(n, -1, 1) * rng.normal(size=(n, self.s[0].size, p))

    def integrals(self, kernel, t):
        """For each t_r: ∫ kernel(t_r - s) ds over each slot j up to t_r, and √2 ∫ kernel dW."""
        lag = t[:, :, None, None] - self.s
        values = kernel(lag) * (lag > 0)
        return (values * self.ds).sum(axis=-1), np.sqrt(2) * values.reshape(*t.shape, -1) @ self.dW

    def change(self, kernel, gradients):
        """-∫ kernel(h - s) ∇f ds + √2 ∫ kernel(h - s) dW over the step, by the grid's rule."""
        weights, noise = self.integrals(kernel, self.end)
        if self.random_grid:
            weights = self.h / self.R * kernel(self.h - self.t)[:, None]
        return (noise - weights @ gradients)[:, 0]


def overdamped(rng, gradient, theta, h, num_midpoints, num_rounds, random_grid):
    """Algorithm 1, or pLMC on the left-end grid. Returns the new θ."""
    step, R = Step(rng, theta, h, num_midpoints, random_grid), num_midpoints
    a = np.tril(np.minimum(1 / R, step.t[:, :, None] / h - np.arange(R) / R))
    _, xi = step.integrals(np.ones_like, step.t)
    points = np.repeat(theta[:, None], R, axis=1)
    for _ in range(num_rounds - 1):
        points = theta[:, None] - h * a @ gradient(points) + xi
    return theta + step.change(np.ones_like, gradient(points))


def kinetic(rng, gradient, theta, v, h, gamma, num_midpoints, num_rounds, random_grid):
    """Algorithm 2, or pKLMC on the left-end grid. Returns the new θ and v."""

    def kept(lag):
        return np.exp(-gamma * lag)

    def lost(lag):
        return 1 - kept(lag)

    step = Step(rng, theta, h, num_midpoints, random_grid)
    a = lost(step.t)[:, :, None] / gamma
    b, xi = step.integrals(lost, step.t)
    points = np.repeat(theta[:, None], num_midpoints, axis=1)
    for _ in range(num_rounds - 1):
        points = theta[:, None] + a * v[:, None] - b @ gradient(points) + xi
    gradients = gradient(points)
    return (
        theta + lost(h) / gamma * v + step.change(lost, gradients),
        kept(h) * v + gamma * step.change(kept, gradients),
    )
