"""Expected values from outside the code under test: PyMC's own gradient, and quadrature."""

import jax
import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import Mode

from prlmc_jax.pymc import graph

# The rewrites are those of pm.sample, which keep its gradient finite. NumPy then evaluates.
MODE = Mode("py", "fast_run").excluding("fusion", "inplace", "BlasOpt", "cxx_only")


def theirs(model):
    """A function from a point to a vector of the value and the gradient, as pm.sample has them."""
    total = rewrite_pregrad(model.logp())
    gradient = pt.grad(total, model.value_vars, disconnected_inputs="ignore")
    function = model.compile_fn([total, *gradient], inputs=model.value_vars, mode=MODE)

    def flat(point):
        with np.errstate(all="ignore"):
            return np.concatenate([np.ravel(each) for each in function(point)])

    return flat


def ours(model, example):
    function = jax.jit(jax.value_and_grad(graph.logdensity(model, example)))

    def flat(point):
        value, gradient = function(point)
        return np.concatenate([[value], *(np.ravel(gradient[x.name]) for x in model.value_vars)])

    return flat


def moments(grid, density):
    """The mean, sd and kurtosis of a law that is known, up to a factor, on an even grid."""
    mean = np.average(grid, weights=density)
    variance, fourth = (np.average((grid - mean) ** power, weights=density) for power in (2, 4))
    return mean, np.sqrt(variance), fourth / variance**2
