"""Every prior that PyMC ships has, alone, an evidence of 0, or is refused by name."""

# ruff: noqa: C408  The arguments read as they do in a model.

import jax
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms

import prlmc_jax.pymc
from prlmc_jax.model.layout import Layout
from prlmc_jax.pymc import priors
from prlmc_jax.pymc.target import Target
from tests.expect import assert_near
from tests.integral import assert_normalised
from tests.marks import some_long
from tests.pymc.test_distributions import DISCRETE, SPREAD, first, pair

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::FutureWarning")

ZEROS, PATH = np.zeros(2), np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
RELEASE = tuple(map(int, pm.__version__.split(".")[:2]))


def drifting(init_dist):
    return dict(dt=0.5, sde_fn=lambda x, s: (-x, s), sde_pars=[1.0], init_dist=init_dist, shape=2)


def ordered(size=3, **arguments):
    rising = np.broadcast_to(np.linspace(0.2, 0.6, np.ravel(size)[-1]), size)
    return dict(transform=transforms.ordered, shape=size, initval=rising) | arguments


def lkj_covariance(n, eta, sd_dist=None):
    sd_dist = pm.Gamma.dist(8, 8) if sd_dist is None else sd_dist
    return dict(n=n, eta=eta, sd_dist=sd_dist, compute_corr=False)


# The arguments of each distribution. A name in brackets tells two cases of one apart.
PROPER = {
    "AR": lambda: dict(rho=[0.5], sigma=0.7, init_dist=first(), shape=2),
    "AsymmetricLaplace": lambda: dict(kappa=0.7, mu=0.5, b=1.2),
    "Beta": lambda: dict(alpha=2, beta=0.7),
    "CAR": lambda: dict(mu=np.zeros(3), W=PATH, alpha=0.5, tau=2),
    "CAR[two]": lambda: dict(mu=ZEROS, W=PATH[:2, :2], alpha=0.5, tau=2, shape=(2, 2)),
    "Cauchy": lambda: dict(alpha=0.5, beta=0.2),
    "ChiSquared": lambda: dict(nu=3),
    "CustomDist": lambda: dict(dist=lambda size: pt.sinh(pm.Normal.dist(size=size))),
    "Dirichlet": lambda: dict(a=[2, 0.7, 3]),
    "EulerMaruyama": lambda: drifting(first()),
    "ExGaussian": lambda: dict(mu=0.5, sigma=1.2, nu=0.7),
    "Exponential": lambda: dict(lam=2),
    "GARCH11": lambda: dict(omega=0.5, alpha_1=0.2, beta_1=0.3, initial_vol=1.2, shape=2),
    "Gamma": lambda: dict(alpha=2, beta=3),
    "GaussianRandomWalk": lambda: dict(sigma=0.7, init_dist=first(), shape=2),
    "Gumbel": lambda: dict(mu=0.5, beta=1.2),
    "HalfCauchy": lambda: dict(beta=2),
    "HalfNormal": lambda: dict(sigma=2),
    "HalfStudentT": lambda: dict(nu=4, sigma=2),
    "Interpolated": lambda: dict(x_points=np.arange(3.0), pdf_points=np.array([1, 9.0, 3])),
    "InverseGamma": lambda: dict(alpha=3, beta=2),
    "KroneckerNormal": lambda: dict(mu=ZEROS, covs=[SPREAD, np.eye(1)], sigma=0.5),
    "Kumaraswamy": lambda: dict(a=2, b=3),
    "LKJCholeskyCov": lambda: lkj_covariance(2, 1),
    "LKJCholeskyCov[three]": lambda: lkj_covariance(3, 4),
    "LKJCorr": lambda: dict(n=2, eta=4),
    "LKJCorr[three]": lambda: dict(n=3, eta=1),
    "Laplace": lambda: dict(mu=0.5, b=1.2),
    "LogNormal": lambda: dict(mu=0.5, sigma=1.2),
    "Logistic": lambda: dict(mu=0.5, s=1.2),
    "LogitNormal": lambda: dict(mu=0.5, sigma=1.2),
    "MatrixNormal": lambda: dict(mu=np.zeros((2, 1)), rowcov=SPREAD, colcov=2 * np.eye(1)),
    "Mixture": lambda: dict(w=[0.3, 0.7], comp_dists=pm.Gamma.dist([2, 3], 1)),
    "Mixture[angles]": lambda: dict(w=[0.3, 0.7], comp_dists=pm.VonMises.dist([0, 2], 2)),
    "Moyal": lambda: dict(mu=0.5, sigma=1.2),
    "MvGaussianRandomWalk": lambda: dict(mu=ZEROS, cov=SPREAD, init_dist=pair(), steps=1),
    "MvNormal": lambda: dict(mu=ZEROS, cov=SPREAD),
    "MvStudentT": lambda: dict(nu=5, mu=ZEROS, scale=SPREAD),
    "MvStudentTRandomWalk": lambda: dict(nu=9, mu=ZEROS, scale=SPREAD, init_dist=pair(), steps=1),
    "Normal": lambda: dict(mu=0.5, sigma=1.2),
    "NormalMixture": lambda: dict(w=[0.3, 0.7], mu=[0, 2], sigma=1.2),
    "Pareto": lambda: dict(alpha=3, m=2),
    "RandomWalk": lambda: dict(init_dist=first(), innovation_dist=pm.Laplace.dist(0, 1), steps=1),
    "Rice": lambda: dict(nu=2, sigma=1.2),
    "SkewNormal": lambda: dict(mu=0.5, sigma=1.2, alpha=2),
    "SkewStudentT": lambda: dict(a=2, b=3, mu=0.5, sigma=1.2),
    "StickBreakingWeights": lambda: dict(alpha=2, K=2),
    "StudentT": lambda: dict(nu=4, mu=0.5, sigma=1.2),
    "Triangular": lambda: dict(lower=-1, c=0.5, upper=2),
    "Truncated": lambda: dict(dist=pm.Logistic.dist(), lower=0.5, upper=4),
    "TruncatedNormal": lambda: dict(mu=0.5, sigma=1.2, lower=-1, upper=2),
    "Uniform": lambda: dict(lower=-1, upper=2),
    "VonMises": lambda: dict(mu=3, kappa=2),
    "Wald": lambda: dict(mu=2, lam=3),
    "Weibull": lambda: dict(alpha=2, beta=1.5),
    "ZeroSumNormal": lambda: dict(sigma=1.2, shape=3),
    "Normal[ordered]": lambda: ordered(mu=np.zeros(3)),
    "Normal[ordered rows]": lambda: ordered((2, 2), mu=[[0], [1]]),
    "Normal[ordered around a mean]": lambda: ordered(2, mu=pm.Normal("mean")),
    "Beta[ordered]": lambda: ordered(alpha=2, beta=3),
    "Dirichlet[ordered]": lambda: ordered(a=np.full(3, 2), initval=[0.2, 0.3, 0.5]),
    "MvNormal[ordered]": lambda: ordered(2, mu=ZEROS, cov=np.eye(2) + 0.5),
    "Gamma[another transform]": lambda: dict(
        alpha=2, beta=3, default_transform=transforms.log_exp_m1
    ),
}
IMPROPER, POINT_MASS, DIFFER = "is improper", "point mass", "components differ"
REFUSED = {
    "AR[flat]": (lambda: dict(rho=[0.5], init_dist=pm.Flat.dist(), shape=2), IMPROPER),
    "Censored": (lambda: dict(dist=first(), lower=0, upper=3), POINT_MASS),
    "CustomDist[flat]": (lambda: dict(dist=lambda size: 2 * pm.Flat.dist(size=size)), IMPROPER),
    "DiracDelta": (lambda: dict(c=0.5), POINT_MASS),
    "EulerMaruyama[flat]": (lambda: drifting(pm.Flat.dist()), IMPROPER),
    "Flat": (dict, IMPROPER),
    "GaussianRandomWalk[flat]": (lambda: dict(init_dist=pm.Flat.dist(), shape=2), IMPROPER),
    "HalfFlat": (dict, IMPROPER),
    "HurdleGamma": (lambda: dict(psi=0.3, alpha=2, beta=3), POINT_MASS),
    "HurdleLogNormal": (lambda: dict(psi=0.3, mu=0, sigma=1), POINT_MASS),
    "ICAR": (lambda: dict(W=PATH), IMPROPER),
    "LKJCholeskyCov[flat]": (lambda: lkj_covariance(2, 1, pm.HalfFlat.dist()), IMPROPER),
    "LKJCholeskyCov[signed]": (lambda: lkj_covariance(2, 1, first()), "negative values"),
    "Mixture[flat]": (lambda: dict(w=[0.3, 0.7], comp_dists=[first(), pm.Flat.dist()]), IMPROPER),
    "Normal[cut]": (lambda: dict(mu=2, transform=transforms.log), "cuts off"),
    "Normal[ordered apart]": (lambda: ordered(mu=[-10, 0, 10]), DIFFER),
    "Normal[ordered around means]": (lambda: ordered(mu=pm.Normal("means", shape=3)), DIFFER),
    "Normal[ordered above 0]": (lambda: ordered(transform=transforms.Ordered(True)), "cuts off"),
    "MvNormal[ordered apart]": (lambda: ordered(2, mu=ZEROS, cov=SPREAD), DIFFER),
    "VonMises[ordered]": (lambda: ordered(mu=0, kappa=2), "second transform"),
}
if RELEASE < (6, 0):
    REFUSED["Wishart"] = lambda: dict(nu=4, V=SPREAD), "no transform"
else:
    PROPER["Wishart"] = lambda: dict(nu=4, V=SPREAD)
if (6, 0) <= RELEASE < (6, 4):
    REFUSED["LKJCorr[three]"] = PROPER.pop("LKJCorr[three]"), "PyMC has wrong"
    REFUSED["LKJCorr[latent]"] = lambda: dict(n=2, eta=pm.Gamma("eta", 4, 1)), "PyMC has wrong"
WITHOUT_A_CASE = {
    *("Continuous", "Discrete", "Distribution", "SymbolicRandomVariable"),  # base classes
    *("DensityDist", "Lognormal", "WishartBartlett"),  # other names, or made of those above
    *("PolyaGamma", "Simulator"),  # `sample` refuses them.
    *(*DISCRETE, "DiscreteUniform", "HyperGeometric"),  # It sums them out, or refuses them.
}


def test_every_distribution_that_pymc_ships_has_a_case():
    known = {name.partition("[")[0] for name in [*PROPER, *REFUSED]} | WITHOUT_A_CASE
    assert set(pm.distributions.__all__) <= known


def alone(name, arguments):
    with pm.Model() as model:
        getattr(pm, name.partition("[")[0])("x", **arguments())
    return model


@pytest.mark.parametrize("name", PROPER)
def test_a_proper_prior_has_an_evidence_of_zero(name):
    model = alone(name, PROPER[name])
    target = Target(model, model.initial_point(0))
    added = priors.log_mass(model) + target.log_mass()
    layout = Layout.of(target.position(target.example))
    logdensities = jax.jit(jax.vmap(lambda row: target.logdensity(layout.unflatten(row)) - added))
    assert_normalised(logdensities, layout.size)


@pytest.mark.parametrize("name", REFUSED)
def test_any_other_is_refused_by_name(name):
    arguments, reason = REFUSED[name]
    with pytest.raises(ValueError, match=f"'x'.*{reason}"):
        priors.log_mass(alone(name, arguments))


SLOWER = "LKJCholeskyCov", "LKJCorr", "CAR"


@pytest.mark.parametrize("name", some_long(["Normal[ordered]", *SLOWER], *SLOWER))
def test_a_whole_run_gives_that_evidence(name):
    with alone(name, PROPER[name]):
        result = prlmc_jax.pymc.sample(400, random_seed=0, return_inferencedata=False)
        assert_near(prlmc_jax.pymc.log_evidence(result, random_seed=0), 0)


@pytest.mark.skipif(
    "LKJCorr[three]" in PROPER, reason="This release of PyMC has the right density."
)
def test_sampling_warns_where_pymc_has_the_wrong_density():
    model = alone("LKJCorr", REFUSED["LKJCorr[three]"][0])
    with pytest.raises(prlmc_jax.SamplingWarning, match="'x' is an LKJCorr"):
        prlmc_jax.pymc.sample(model=model)
