"""The posteriors that the benchmarks sample, each with its reference moments.

Switch on 64 bits before `load` to get float64 targets. Those in `LARGE` are always float32.
"""

from collections.abc import Iterable

from benchmarks.targets import (
    database,
    fields,
    fields_real,
    geometry,
    hierarchical,
    large,
    mixtures,
    multilevel,
    posteriordb,
    posteriordb_hard,
)
from benchmarks.targets.target import Target

__all__ = [
    "FIELDS",
    "FIELDS_REAL",
    "GROUPS",
    "HARD",
    "LARGE",
    "ORDINARY",
    "POSTERIORDB",
    "POSTERIORDB_HARD",
    "Target",
    "check",
    "load",
    "select",
]

_POSTERIORDB = (
    posteriordb.eight_schools,
    posteriordb.kidscore,
    posteriordb.ark,
    posteriordb.garch,
    posteriordb.diamonds,
    posteriordb.gp,
)
_POSTERIORDB_HARD = (
    posteriordb_hard.eight_schools_centered,
    posteriordb_hard.lotka_volterra,
    posteriordb_hard.rats,
    posteriordb_hard.radon_intercept,
)
_ORDINARY = (
    multilevel.three_groups,
    multilevel.crossed,
    multilevel.nested,
    multilevel.poisson_glmm,
    multilevel.binomial_glmm,
    multilevel.correlated_slopes,
    multilevel.group_regression,
    multilevel.meta_regression,
    multilevel.overdispersed,
    multilevel.non_centred,
    mixtures.hmm,
    mixtures.mixture,
)
_HARD = (
    hierarchical.irt,
    hierarchical.volatility,
    hierarchical.poisson_gp,
    geometry.banana,
    hierarchical.varying_slopes,
    hierarchical.horseshoe,
    geometry.ill_conditioned,
    geometry.funnel,
    geometry.centred_schools,
)
_FIELDS_REAL = (fields_real.lsat, fields_real.bym2, fields_real.uk_drivers)
_FIELDS = (
    fields.walk_volatility,
    fields.autoregression,
    fields.local_level,
    fields.gappy_walk,
    fields.noisy_autoregression,
    fields.count_series,
    fields.dynamic_regression,
    fields.nonlinear_states,
    fields.grid_map,
    fields.many_groups,
    fields.basis_gp,
    fields.splines,
)
_LARGE = (large.logistic, large.poisson)

POSTERIORDB = tuple(build.__name__ for build in _POSTERIORDB)
POSTERIORDB_HARD = tuple(build.__name__ for build in _POSTERIORDB_HARD)
ORDINARY = tuple(build.__name__ for build in _ORDINARY)
HARD = tuple(build.__name__ for build in _HARD)
LARGE = tuple(build.__name__ for build in _LARGE)
FIELDS_REAL = tuple(build.__name__ for build in _FIELDS_REAL)
FIELDS = tuple(build.__name__ for build in _FIELDS)
GROUPS = {
    "posteriordb": POSTERIORDB,
    "posteriordb_hard": POSTERIORDB_HARD,
    "ordinary": ORDINARY,
    "hard": HARD,
    "large": LARGE,
    "fields_real": FIELDS_REAL,
    "fields": FIELDS,
}

_BUILDERS = {
    build.__name__: build
    for group in (_POSTERIORDB, _POSTERIORDB_HARD, _ORDINARY, _HARD, _LARGE, _FIELDS_REAL, _FIELDS)
    for build in group
}


def check(name: str) -> None:
    """Raise if there is no such target, or if its data cannot be found. Starts no backend."""
    if name not in _BUILDERS:
        raise ValueError(f"There is no target {name!r}. Choose from {', '.join(_BUILDERS)}.")
    if name in POSTERIORDB + POSTERIORDB_HARD + FIELDS_REAL:
        database.folder()


def select(names: Iterable[str]) -> list[str]:
    """The targets that these names of targets or of groups stand for, each checked."""
    chosen = list(dict.fromkeys(member for name in names for member in GROUPS.get(name, [name])))
    for name in chosen:
        check(name)
    return chosen


def load(name: str) -> Target:
    """Build the target of this name. Its reference is not computed until it is asked for."""
    check(name)
    return _BUILDERS[name]()
