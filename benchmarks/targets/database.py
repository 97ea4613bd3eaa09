"""Data and reference moments from a clone of posteriordb, in the folder that POSTERIORDB names."""

import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.targets.reference import long_nuts
from benchmarks.targets.target import Moments, Target


def folder() -> Path:
    """The folder of posteriors in the user's clone."""
    clone = os.environ.get("POSTERIORDB", "")
    found = Path(clone) / "posterior_database"
    if not clone or not found.is_dir():
        raise FileNotFoundError(
            f"POSTERIORDB is {clone!r}, which holds no folder posterior_database. "
            "Set it to a clone of github.com/stan-dev/posteriordb."
        )
    return found


def data(posterior: str, *fields: str) -> list[np.ndarray]:
    """These fields of the posterior's data."""
    values = read(posterior, "data/data", "data_name")
    return [np.asarray(values[field]) for field in fields]


def published_moments(posterior: str, _: Target) -> Moments:
    """The moments of posteriordb's reference draws."""
    chains = reference_draws(posterior)
    draws = np.array([np.concatenate([chain[name] for chain in chains]) for name in chains[0]])
    return draws.mean(axis=1), draws.std(axis=1)


def nuts_moments(posterior: str, names: tuple[str, ...], target: Target) -> Moments:
    """For a posterior without published draws: from a long NUTS run, unless one is on file.

    The file is `nuts_moments.json` at the top of the clone. It maps a posterior to its "mean" and
    its "sd", each by parameter. `names` are the parameters in the order of the quantities.
    """
    path = folder().parent / "nuts_moments.json"
    record = json.loads(path.read_text()).get(posterior) if path.exists() else None
    return long_nuts(target) if record is None else _moments(record, names)


def latent_moments(posterior: str, names: tuple[str, ...], _: Target) -> Moments:
    """From `latent_moments.json`, laid out likewise, with about twelve entries of each field."""
    return _moments(
        json.loads((folder().parent / "latent_moments.json").read_text())[posterior], names
    )


def _moments(record: Any, names: tuple[str, ...]) -> Moments:
    mean, sd = (np.hstack([record[moment][name] for name in names]) for moment in ("mean", "sd"))
    return mean, sd


def description(posterior: str) -> Any:
    return json.loads((folder() / "posteriors" / f"{posterior}.json").read_text())


def reference_draws(posterior: str) -> Any:
    """For each chain, its draws by parameter."""
    return read(posterior, "reference_posteriors/draws/draws", "reference_posterior_name")


def read(posterior: str, subfolder: str, field: str) -> Any:
    """The zipped JSON file in `subfolder` that this field of the posterior's description names."""
    name = description(posterior)[field]
    with zipfile.ZipFile(folder() / subfolder / f"{name}.json.zip") as archive:
        return json.loads(archive.read(f"{name}.json"))
