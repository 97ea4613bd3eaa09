"""How far a PyMC model's density is from normalised, for `log_evidence`.

Sampling needs no constants, so some of PyMC's are missing or wrong. Each is measured against its
closed form, which stays right if a release of PyMC mends it.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions import transforms
from pytensor.compile import Mode
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors
from scipy.special import betaln

from prlmc_jax import evidence
from prlmc_jax.runtime import checks

# The classes of the distributions' operations, by name, since few of them are exported.
_IMPROPER = {"FlatRV", "HalfFlatRV", "ICARRV"}
_WITH_POINT_MASS = {"CensoredRV", "DiracDeltaRV", "_HurdleRV"}
_DRAWS = 1000  # from the prior, to test a transform. They seldom miss more than 0.5% of its mass.
_FLAWS = {
    "nested": "is made from an LKJ or a CAR. Make that a variable of its own",
    "misshapen": (
        "is an LKJCorr, whose density this release of PyMC has wrong for n above 2 or a latent "
        "eta. Use LKJCholeskyCov, or PyMC 6.5 or later"
    ),
    "point mass": "has a prior with a point mass, which the draws leave out. Use a continuous one",
    "signed": "has an sd_dist with negative values. Give it a positive one",
    "matrix": "is a Wishart with no transform. Use LKJCholeskyCov",
    "angle": "is an angle with a second transform. Leave that out",
    "cut": "has a transform that cuts off part of its prior. Use pm.Truncated",
    "no draws": "is ordered, and its prior cannot be drawn from. Give each CustomDist a `random`",
    "unlike": (
        "is ordered, and its components differ in their priors, so the share that ordering leaves "
        "is not known. Give them all one prior, or add up positive steps"
    ),
}


def log_mass(model: Any) -> float:
    """What to take off the log of the density's integral. It raises if that is not known."""
    parts = {variable: set(_parts(model, variable)) for variable in model.basic_RVs}
    # An observed series that starts from Flat is a likelihood, given its first values.
    evidence.refuse_improper(
        [
            each.name
            for each in model.basic_RVs
            if _kind(each) in _IMPROPER or (each in model.free_RVs and parts[each] & _IMPROPER)
        ]
    )
    total = 0.0
    with pytensor.config.change_flags(mode="FAST_COMPILE"), np.errstate(all="ignore"):
        for variable in model.basic_RVs:
            if parts[variable] & _REFERENCES.keys():
                raise _refusal(variable, "nested")
            if _is_misshapen(variable):
                raise _refusal(variable, "misshapen")
            total += _log_constant(variable)
            if model.rvs_to_values[variable] in model.continuous_value_vars:
                if {_kind(variable), *parts[variable]} & _WITH_POINT_MASS:
                    raise _refusal(variable, "point mass")
                total += _log_share(variable, model.rvs_to_transforms[variable])
    return total


def warn_if_misshapen(model: Any) -> None:
    """Say if PyMC's density for a variable is off by more than a constant."""
    for variable in filter(_is_misshapen, model.basic_RVs):
        checks.warn(f"The draws may be wrong, because {variable.name!r} {_FLAWS['misshapen']}.")


def _is_misshapen(variable: Any) -> bool:
    """Early releases of PyMC 6 give a Cholesky factor the density of its correlation matrix."""
    if _kind(variable) != "LKJCorrRV" or variable.owner.op.ndim_supp < 2:
        return False
    n, eta = variable.owner.inputs[2:]
    n, etas = int(n.eval(mode="FAST_COMPILE")), pm.draw(eta, 2, random_seed=0, mode="FAST_COMPILE")

    def excess(eta: float, correlation: float) -> float:
        factor = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(n))
        exact = (n - 3 + 2 * eta - np.arange(n)) @ np.log(factor.diagonal())
        found = pm.logp(pm.LKJCorr.dist(n=n, eta=eta), factor).eval(mode="FAST_COMPILE")
        return float(found - exact + _log_lkj_integral(n, eta))

    return not np.isclose(excess(etas[0].item(), 0), excess(etas[1].item(), 0.5), atol=1e-3)


def _kind(variable: Any) -> str:
    return type(variable.owner.op).__name__


def _parts(model: Any, variable: Any) -> Iterator[str]:
    """The operations that make it from other variables, such as those of a walk's `init_dist`."""
    named = set(model.basic_RVs)

    def inside(outputs: list[Any]) -> Iterator[str]:
        for each in ancestors(outputs, blockers=named):
            if each.owner is not None and each not in named:
                yield _kind(each)
                yield from inside(_inner_outputs(each))

    return inside([*variable.owner.inputs, *_inner_outputs(variable)])


def _inner_outputs(variable: Any) -> list[Any]:
    op = variable.owner.op
    return list(op.inner_outputs) if isinstance(op, HasInnerGraph) else []


def _log_constant(variable: Any) -> float:
    """The log of the integral of PyMC's density for this variable."""
    if _kind(variable) not in _REFERENCES:
        return 0.0
    law, point, exact = _REFERENCES[_kind(variable)](variable)
    copies = (
        variable.size.eval(mode=Mode("py", "fast_run")) / point.size
    )  # This mode draws nothing.
    return float(copies * (pm.logp(law, point).eval().item() - exact))


def _car(variable: Any) -> tuple[Any, np.ndarray, float]:
    _rng, _size, _mean, adjacency, *_ = variable.owner.inputs
    adjacency = adjacency.eval().squeeze()
    zeros, precisions = np.zeros(len(adjacency)), adjacency.sum(axis=0)
    return pm.CAR.dist(zeros, adjacency, 0, 1), zeros, np.log(precisions / (2 * np.pi)).sum() / 2


def _correlation(variable: Any) -> tuple[Any, np.ndarray, float]:
    n, eta = (each.item() for each in pm.draw(variable.owner.inputs[2:], random_seed=0))
    law = pm.LKJCorr.dist(n=n, eta=eta)
    identity = np.eye(n) if law.ndim == 2 else np.zeros(math.comb(n, 2))  # in PyMC 6 and 5
    return law, identity, -_log_lkj_integral(n, eta)


def _covariance(variable: Any) -> tuple[Any, np.ndarray, float]:
    _rng, *shape, sd_dist = variable.owner.inputs
    if np.any(pm.draw(sd_dist, _DRAWS, random_seed=0) < 0):
        raise _refusal(variable, "signed")
    n, eta = (each.item() for each in pm.draw(shape, random_seed=0))
    law = pm.LKJCholeskyCov.dist(eta, n, pm.Exponential.dist(1), compute_corr=False)
    return law, np.eye(n)[np.tril_indices(n)], -n - _log_lkj_integral(n, eta)


# Each gives a distribution with the variable's constant, a point, and the right log density there.
_REFERENCES = {"CARRV": _car, "LKJCorrRV": _correlation, "_LKJCholeskyCovRV": _covariance}


def _log_lkj_integral(n: int, eta: float) -> float:
    """Of det(R)^(eta - 1) over correlation matrices: Lewandowski, Kurowicka and Joe (2009)."""
    counts = np.arange(1, n)
    shapes = eta + (counts - 1) / 2
    return float(counts @ ((2 * shapes - 1) * np.log(2) + betaln(shapes, shapes)))


def _log_share(variable: Any, transform: Any) -> float:
    """The log of the share of the prior that the transform reaches."""
    if transform is None:
        if _kind(variable) == "WishartRV":
            raise _refusal(variable, "matrix")
        return 0.0
    if type(transform) is type(_default_transform(variable)):
        return 0.0
    chain = list(getattr(transform, "transform_list", [transform]))
    if len(chain) > 1 and type(transforms.circular) in map(type, chain):
        raise _refusal(variable, "angle")
    ordering = chain.pop() if isinstance(chain[-1], transforms.Ordered) else None
    try:
        found = _prior_draws(variable, chain, ordering is not None)
    except NotImplementedError as error:
        if ordering:
            raise _refusal(variable, "no draws") from error
        return 0.0  # The density is the user's own, and so is its constant.
    if not found["is_reached"].all() or (
        ordering and ordering.positive and found["least"].min() < 0
    ):
        raise _refusal(variable, "cut")
    if not ordering:
        return 0.0
    # If shuffling never changes the density, then each order has the same share of the prior.
    usable = np.isfinite(found["density"])
    if not usable.any() or not np.allclose(found["density"][usable], found["shuffled"][usable]):
        raise _refusal(variable, "unlike")
    *rows, length = found["shape"][0]
    return float(-math.prod(rows) * math.lgamma(length + 1))


def _prior_draws(variable: Any, chain: list[Any], shuffles: bool) -> dict[str, np.ndarray]:
    """What `_log_share` needs to know of many draws of the variable, put through the transforms."""
    inputs, free = variable.owner.inputs, variable
    for transform in chain:
        free = transform.forward(free, *inputs)

    def backward(values: Any) -> tuple[Any, Any]:
        log_jacobian = 0
        for transform in reversed(chain):
            log_jacobian += transform.log_jac_det(values, *inputs).sum()
            values = transform.backward(values, *inputs)
        return values, log_jacobian

    def logdensity(values: Any) -> Any:
        values, log_jacobian = backward(values)
        return pm.logp(variable, values, warn_rvs=False).sum() + log_jacobian

    returns = pt.allclose(backward(free)[0], variable, atol=1e-4)
    wanted = {"is_reached": returns | pt.isinf(free).any()}  # A draw may round to a bound.
    if shuffles:
        order = pt.argsort(pm.Uniform.dist(shape=free.shape), axis=-1)
        wanted |= {"shape": free.shape, "least": free.min(), "density": logdensity(free)}
        wanted["shuffled"] = logdensity(pt.take_along_axis(free, order, axis=-1))
    return dict(zip(wanted, pm.draw([*wanted.values()], _DRAWS, random_seed=0), strict=True))


def _default_transform(variable: Any) -> Any:
    scratch, copy = pm.Model(model=None), variable.owner.clone().outputs[variable.index]
    return scratch.rvs_to_transforms[scratch.register_rv(copy, "copy")]


def _refusal(variable: Any, flaw: str) -> ValueError:
    return ValueError(
        f"The marginal likelihood is not known, because {variable.name!r} {_FLAWS[flaw]}."
    )
