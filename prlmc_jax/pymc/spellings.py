"""Translate the arguments of `pm.sample` into those of `prlmc_jax.sample`."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prlmc_jax.model import checks

_OURS = {"draws": "num_draws", "chains": "num_chains", "progressbar": "progress"}
_WITHOUT_MEANING = {
    "tune": "warm-up finds its own length",
    "cores": "all chains run in one batch, which devices= can divide",
    "target_accept": "the step follows target_bias, and a lower one is more careful",
    **dict.fromkeys(("step", "nuts", "nuts_sampler", "nuts_sampler_kwargs"), "this is not NUTS"),
    **dict.fromkeys(("init", "n_init", "start_per_chain"), "initvals sets the starts"),
    "args": "the model holds its data",
}


def translated(options: Mapping[str, Any], **theirs: Any) -> dict[str, Any]:
    """`options`, and under our names those of `theirs` that are not None."""
    for name in options.keys() & _WITHOUT_MEANING.keys():
        raise TypeError(f"Leave out {name}: {_WITHOUT_MEANING[name]}.")
    merged = dict(options)
    for name, value in theirs.items():
        if value is None:
            continue
        if merged.get(_OURS[name]) is not None:
            raise TypeError(f"Pass {name} or {_OURS[name]}, not both: they mean the same.")
        merged[_OURS[name]] = bool(value) if name == "progressbar" else checks.count(name, value)
    return merged


def generator(random_seed: Any) -> np.random.Generator:
    """A generator for any seed that PyMC takes, or for a JAX key."""
    if isinstance(random_seed, np.random.RandomState):
        random_seed = random_seed.randint(2**31 - 1, size=4)
    if isinstance(random_seed, jax.Array) and not jnp.issubdtype(random_seed.dtype, jnp.integer):
        random_seed = jax.random.key_data(checks.key(random_seed))
    try:
        is_array = isinstance(random_seed, jax.Array)
        return np.random.default_rng(random_seed.tolist() if is_array else random_seed)
    except (TypeError, ValueError) as error:
        raise TypeError(
            "random_seed must be a whole number from 0, a list of them, a NumPy generator, a JAX "
            f"key or None, but got {random_seed!r}."
        ) from error
