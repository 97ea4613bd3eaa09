"""The programs, data and reference draws in a clone of posteriordb, and named parts of it."""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np

from benchmarks.targets import database

# One of each kind of model whose gradient is quick: regressions, series, hierarchies and mixtures.
QUICK = [
    "GLMM_Poisson_data-GLMM_Poisson_model",
    "GLM_Binomial_data-GLM_Binomial_model",
    "Mb_data-Mb_model",
    "Survey_data-Survey_model",
    "arK-arK",
    "arma-arma11",
    "bball_drive_event_0-hmm_drive_0",
    "bones_data-bones_model",
    "dogs-dogs_hierarchical",
    "dugongs_data-dugongs_model",
    "earnings-earn_height",
    "eight_schools-eight_schools_centered",
    "eight_schools-eight_schools_noncentered",
    "garch-garch11",
    "gp_pois_regr-gp_pois_regr",
    "hmm_example-hmm_example",
    "hudson_lynx_hare-lotka_volterra",
    "kidiq-kidscore_interaction",
    "kilpisjarvi_mod-kilpisjarvi",
    "loss_curves-losscurve_sislob",
    "low_dim_gauss_mix-low_dim_gauss_mix",
    "lsat_data-lsat_model",
    "mesquite-mesquite",
    "pilots-pilots",
    "radon_mn-radon_hierarchical_intercept_centered",
    "radon_mn-radon_variable_intercept_slope_noncentered",
    "rats_data-rats_model",
    "sblri-blr",
    "seeds_data-seeds_model",
    "surgical_data-surgical_model",
]


def select(names: Iterable[str]) -> list[str]:
    """The posteriors whose names hold any of these. "all" and "quick" stand for those parts."""
    known = sorted(path.stem for path in (database.folder() / "posteriors").glob("*.json"))
    chosen = []
    for name in names:
        found = {"all": known, "quick": QUICK}.get(name) or [x for x in known if name in x]
        if not found:
            raise ValueError(f"No posterior in {database.folder()} has {name!r} in its name.")
        chosen += [name] if name in found else found
    return list(dict.fromkeys(chosen))


def program(posterior: str) -> str:
    name = database.description(posterior)["model_name"]
    return (database.folder() / "models" / "stan" / f"{name}.stan").read_text()


def data(posterior: str) -> str:
    """As JSON."""
    return json.dumps(database.read(posterior, "data/data", "data_name"))


def published(posterior: str) -> dict[str, Any] | None:
    """The moments of posteriordb's reference draws, if it has any."""
    try:
        chains = database.reference_draws(posterior)
    except FileNotFoundError:
        return None
    return moments(list(chains[0]), np.array([list(chain.values()) for chain in chains]).mT)


def moments(names: list[str], draws: np.ndarray) -> dict[str, Any]:
    """The mean and the sd by name, of draws with axes (chain, draw, parameter)."""
    pairs = zip(draws.mean(axis=(0, 1)).tolist(), draws.std(axis=(0, 1)).tolist(), strict=True)
    return dict(zip(names, pairs, strict=True))
