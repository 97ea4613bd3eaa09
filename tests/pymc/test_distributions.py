"""Our log density and gradient are PyMC's, for each distribution and in each of its parameters."""

# ruff: noqa: C408  The arguments read as they do in a model.

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from tests.pymc.reference import ours, theirs

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::UserWarning")

COUNTS, TIMES = np.array([0, 1, 7]), np.array([0.0, 0.4, 3.0])
RING = np.array([[0, 1, 1], [1, 0, 1], [1, 1, 0]])
SPREAD = np.array([[2.0, 0.5], [0.5, 1.0]])


def real(shape=()):
    return pm.Flat(f"real{len(pm.modelcontext(None).free_RVs)}", shape=shape)


def positive(shape=()):
    return pt.exp(real(shape))


def finite(shape=()):
    """Positive, and short of overflow. At infinity PyMC raises, or its NaNs vary by release."""
    return pt.exp(pt.minimum(real(shape), 50))


def moderate():
    """Between e^-9 and e^9. Far beyond that, PyMC's differences of log gammas are only rounding."""
    return pt.exp(9 * pt.tanh(real() / 9))


def unit():
    return pt.sigmoid(real())


def simplex():
    return pt.special.softmax(real(3), axis=0)


def cuts():
    return pt.cumsum(pt.stack([real(), positive()]))


def covariance():
    return SPREAD + pt.diag(positive(2))


def first(shape=()):
    return pm.Normal.dist(shape=shape)


def pair():
    return pm.MvNormal.dist(np.zeros(2), SPREAD)


# For each name in PyMC, a function that makes the arguments. Each is then a latent variable with
# its default transform, unless it is observed.
CONTINUOUS = {
    "AR": lambda: dict(rho=real(2), sigma=positive(), init_dist=first(2), shape=4),
    "AsymmetricLaplace": lambda: dict(kappa=positive(), mu=real(), b=positive()),
    "Beta": lambda: dict(alpha=positive(), beta=positive()),
    "CAR": lambda: dict(mu=real(3), W=RING, alpha=unit(), tau=positive()),
    "Cauchy": lambda: dict(alpha=real(), beta=positive()),
    "Censored": lambda: dict(
        dist=pm.Normal.dist(real(), positive()), lower=0, upper=3, observed=TIMES
    ),
    "ChiSquared": lambda: dict(nu=positive()),
    "CustomDist": lambda: dict(dist=lambda size: pt.sinh(pm.Normal.dist(size=size))),
    "Dirichlet": lambda: dict(a=positive(3)),
    "EulerMaruyama": lambda: dict(
        dt=0.1,
        sde_fn=lambda x, pull, noise: (-pull * x, noise),
        sde_pars=(real(), positive()),
        init_dist=first(),
        shape=3,
    ),
    "ExGaussian": lambda: dict(mu=real(), sigma=positive(), nu=positive()),
    "Exponential": lambda: dict(lam=positive()),
    "Flat": dict,
    "GARCH11": lambda: dict(
        omega=positive(), alpha_1=unit(), beta_1=0.2, initial_vol=positive(), observed=TIMES
    ),
    "Gamma": lambda: dict(alpha=positive(), beta=positive()),
    "GaussianRandomWalk": lambda: dict(mu=real(), sigma=positive(), init_dist=first(), shape=3),
    "Gumbel": lambda: dict(mu=real(), beta=positive()),
    "HalfCauchy": lambda: dict(beta=positive()),
    "HalfFlat": dict,
    "HalfNormal": lambda: dict(sigma=positive()),
    "HalfStudentT": lambda: dict(nu=moderate(), sigma=positive()),
    "HurdleGamma": lambda: dict(psi=unit(), alpha=positive(), beta=positive(), observed=TIMES),
    "HurdleLogNormal": lambda: dict(psi=unit(), mu=real(), sigma=positive(), observed=TIMES),
    "ICAR": lambda: dict(W=RING, sigma=positive()),
    "Interpolated": lambda: dict(x_points=TIMES, pdf_points=np.array([0.1, 1.0, 0.3])),
    "InverseGamma": lambda: dict(alpha=positive(), beta=positive()),
    "KroneckerNormal": lambda: dict(
        mu=np.zeros(4),
        covs=[SPREAD + pt.diag(finite(2)), SPREAD],
        sigma=positive(),
    ),
    "Kumaraswamy": lambda: dict(a=positive(), b=positive()),
    "LKJCholeskyCov": lambda: dict(n=2, eta=2, sd_dist=pm.Exponential.dist(positive(), shape=2)),
    "LKJCorr": lambda: dict(n=3, eta=2),
    "Laplace": lambda: dict(mu=real(), b=positive()),
    "LogNormal": lambda: dict(mu=real(), sigma=positive()),
    "Logistic": lambda: dict(mu=real(), s=positive()),
    "LogitNormal": lambda: dict(mu=real(), sigma=positive(), observed=[1e-9, 0.3]),
    "MatrixNormal": lambda: dict(mu=np.zeros((2, 2)), rowcov=covariance(), colcov=SPREAD),
    "Mixture": lambda: dict(
        w=simplex(),
        comp_dists=[pm.Gamma.dist(positive(), 1), pm.Uniform.dist(0, 1), pm.Normal.dist(real())],
        observed=[-1.0, 0.4, 3.0],
    ),
    "Moyal": lambda: dict(mu=real(), sigma=positive()),
    "MvGaussianRandomWalk": lambda: dict(mu=real(2), cov=SPREAD, init_dist=pair(), steps=1),
    "MvNormal": lambda: dict(mu=real(2), cov=covariance()),
    "MvStudentT": lambda: dict(nu=moderate(), mu=real(2), scale=covariance()),
    "MvStudentTRandomWalk": lambda: dict(
        nu=moderate(), mu=np.zeros(2), scale=SPREAD, init_dist=pair(), steps=1
    ),
    "Normal": lambda: dict(mu=real(), sigma=positive()),
    "NormalMixture": lambda: dict(w=simplex(), mu=real(3), sigma=positive()),
    "Pareto": lambda: dict(alpha=positive(), m=positive()),
    "RandomWalk": lambda: dict(
        init_dist=first(), innovation_dist=pm.Laplace.dist(0, positive()), steps=2
    ),
    "Rice": lambda: dict(nu=positive(), sigma=positive()),
    "SkewNormal": lambda: dict(mu=real(), sigma=positive(), alpha=real()),
    "SkewStudentT": lambda: dict(a=positive(), b=positive(), mu=real(), sigma=positive()),
    "StickBreakingWeights": lambda: dict(alpha=positive(), K=2),
    "StudentT": lambda: dict(nu=moderate(), mu=real(), sigma=positive()),
    "Triangular": lambda: dict(lower=-positive(), c=unit(), upper=2),
    "Truncated": lambda: dict(dist=pm.Logistic.dist(real(), positive()), lower=0.5, upper=4),
    "TruncatedNormal": lambda: dict(mu=real(), sigma=positive(), lower=-1, upper=2),
    "Uniform": lambda: dict(lower=-positive(), upper=positive()),
    "VonMises": lambda: dict(mu=real(), kappa=positive()),
    "Wald": lambda: dict(mu=positive(), lam=positive()),
    "Weibull": lambda: dict(alpha=positive(), beta=positive()),
    "Wishart": lambda: dict(nu=2 + positive(), V=covariance(), observed=SPREAD),
    "ZeroSumNormal": lambda: dict(sigma=positive(), shape=3),
}
DISCRETE = {
    "Bernoulli": lambda: dict(logit_p=real() * np.array([1, 1, 500]), observed=[0, 1, 1]),
    "BetaBinomial": lambda: dict(n=7, alpha=positive(), beta=positive()),
    "Binomial": lambda: dict(n=7, p=unit() * np.array([0, 0.5, 1])),
    "Categorical": lambda: dict(logit_p=real(3), observed=[0, 2]),
    "DirichletMultinomial": lambda: dict(n=8, a=positive(3)),
    "DiscreteWeibull": lambda: dict(q=unit(), beta=positive()),
    "Geometric": lambda: dict(p=unit(), observed=COUNTS + 1),
    "HurdleNegativeBinomial": lambda: dict(psi=unit(), mu=positive(), alpha=moderate()),
    "HurdlePoisson": lambda: dict(psi=unit(), mu=positive()),
    "Multinomial": lambda: dict(n=8, p=simplex()),
    "NegativeBinomial": lambda: dict(mu=positive(), alpha=positive()),
    "OrderedLogistic": lambda: dict(eta=real(), cutpoints=cuts(), observed=[0, 1, 2]),
    "OrderedMultinomial": lambda: dict(eta=real(), cutpoints=cuts(), n=8),
    "OrderedProbit": lambda: dict(eta=real(), cutpoints=cuts(), observed=[0, 1, 2]),
    "Poisson": lambda: dict(mu=positive() * TIMES),
    "ZeroInflatedBinomial": lambda: dict(psi=unit(), n=7, p=unit()),
    "ZeroInflatedNegativeBinomial": lambda: dict(psi=unit(), mu=positive(), alpha=finite()),
    "ZeroInflatedPoisson": lambda: dict(psi=unit(), mu=positive() * TIMES),
}
# The cumulative functions bring in the incomplete beta and gamma functions.
CENSORED = {
    "StudentT": lambda: pm.StudentT.dist(nu=moderate(), mu=real(), sigma=1),
    "Gamma": lambda: pm.Gamma.dist(2 + pt.tanh(real()), 2 + pt.tanh(real())),
    "Weibull": lambda: pm.Weibull.dist(positive(), positive()),
}
WITHOUT_A_CASE = {
    *("Continuous", "Discrete", "Distribution", "SymbolicRandomVariable"),  # base classes
    *("DensityDist", "Lognormal", "WishartBartlett"),  # other names, or made of those above
    *("DiracDelta", "DiscreteUniform", "HyperGeometric"),  # They have no real parameter.
    *("PolyaGamma", "Simulator"),  # PyMC has no gradient for them, and they are refused.
}


def test_every_distribution_that_pymc_ships_has_a_case():
    assert set(pm.distributions.__all__) <= {*CONTINUOUS, *DISCRETE, *WITHOUT_A_CASE}


def points(example):
    """Three ordinary points. Then each coordinate in turn goes far into each tail."""
    rng = np.random.default_rng(0)
    for _ in range(3):
        centre = {name: rng.uniform(-0.5, 0.5, x.shape) for name, x in example.items()}
        yield True, centre
    for (name, array), extreme in itertools.product(centre.items(), [-800, -40, -8, 8, 40, 800]):
        for place in np.ndindex(array.shape):
            moved = array.copy()
            moved[place] = extreme
            yield False, centre | {name: moved}


def assert_agreement(model):
    example = model.initial_point(0)
    found, expected = ours(model, example), theirs(model)
    for is_ordinary, point in points(example):
        mine, reference = found(point), expected(point)
        known = np.isfinite(reference)
        assert known.all() or not is_ordinary
        if known[0]:  # Terms cancel, so rounding is relative to the largest of them.
            slack = (1e-12 if is_ordinary else 1e-7) * np.abs(reference[known]).max()
            np.testing.assert_allclose(
                mine[known], reference[known], 1e-6, slack, err_msg=str(point)
            )
        elif reference[0] == -np.inf:  # XLA may simplify log(exp(-800)), which NumPy underflows.
            assert not mine[0] > -700, point


@pytest.mark.parametrize("name", [*CONTINUOUS, *DISCRETE])
def test_the_value_and_the_gradient_are_pymcs(name):
    with pm.Model() as model:
        arguments = CONTINUOUS[name]() if name in CONTINUOUS else DISCRETE[name]()
        getattr(pm, name)("x", **({"observed": COUNTS} if name in DISCRETE else {}) | arguments)
    assert_agreement(model)


@pytest.mark.parametrize("name", CENSORED)
def test_so_are_those_of_a_censored_likelihood(name):
    with pm.Model() as model:
        pm.Censored("x", CENSORED[name](), lower=0.4, upper=3, observed=[0.4, 1.0, 3.0])
    assert_agreement(model)
