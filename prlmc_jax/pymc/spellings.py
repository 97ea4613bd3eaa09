"""Translate the arguments of `pm.sample` and Bambi's `fit` into those of `prlmc_jax.sample`."""

import inspect
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prlmc_jax import sampling
from prlmc_jax.runtime import checks

_OURS = {"draws": "num_draws", "chains": "num_chains", "progressbar": "progress"}
_OPTIONS = {
    function.__name__: {
        name
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY
    }
    for function in (sampling.sample, sampling.resume)
}
_REASONS = {
    "tune": "warm-up finds its own length",
    "discard_tuned_samples": "the draws of warm-up are not stored. Result.plot shows its course",
    "cores mp_ctx chain_method": "all chains run in one batch, which devices= can divide",
    "blas_cores": "JAX manages the threads, and devices= divides the work",
    "target_accept step_scale adapt_step_size Emax gamma k t0": (
        "the step tunes itself and needs no such setting"
    ),
    "max_treedepth early_max_treedepth path_length max_steps": (
        "there is no tree, and a path tunes its own length. max_rounds= limits the whole run"
    ),
    "scaling is_cov potential": "warm-up learns the posterior's scales and correlations",
    "step nuts nuts_sampler nuts_sampler_kwargs nuts_kwargs inference_method method hmc slice "
    "metropolis binary_metropolis binary_gibbs_metropolis categorical_gibbs_metropolis "
    "DEMetropolis DEMetropolisZ": (
        "this function has one sampler, which tunes itself. Use pm.sample or fit for another"
    ),
    "init n_init start start_per_chain": "initvals sets the starts",
    "jitter_max_retries": "a start that is not finite is drawn again, and initvals can move it",
    "trace": "checkpoint= saves a run as it goes, and var_names picks what is stored",
    "callback": (
        "the chains advance together in compiled code. Use target_ess= to stop when there are "
        "enough draws, or sample in pieces with prlmc_jax.pymc.resume"
    ),
    "keep_warning_stat": "sample_stats has 'diverging', and Result.warnings gives the messages",
    "progressbar_theme": "the bar has one style, and progressbar=False hides it",
    "backend compile_kwargs postprocessing_backend": "JAX compiles the model, for its devices=",
    "include_mean": "include_response_params is its present name",
    "args": "the model holds its data",
}
_REFUSED = {name: reason for names, reason in _REASONS.items() for name in names.split()}
# The values, besides None, that ask for what happens anyway.
_GRANTED: dict[str, tuple[Any, ...]] = {
    "discard_tuned_samples": (True,),
    "keep_warning_stat": (False,),
    "init": ("auto",),
    "blas_cores": ("auto",),
    "backend": ("jax",),
    "chain_method": ("vectorized",),
    **dict.fromkeys(("compile_kwargs", "nuts", "nuts_sampler_kwargs"), ({},)),
}


def translated(target: str, options: Mapping[str, Any], **theirs: Any) -> dict[str, Any]:
    """The options for `prlmc_jax.sample` or `resume`, whichever `target` names.

    They are `options`, and under our names those of `theirs` that are not None.
    """
    merged = {}
    for name, value in options.items():
        if name in _REFUSED:
            if value is not None and not any(_is(value, x) for x in _GRANTED.get(name, ())):
                raise TypeError(f"Leave out {name}: {_REFUSED[name]}.")
        elif name in _OPTIONS[target]:
            merged[name] = value
        else:
            known = sorted(_OPTIONS[target] - _REFUSED.keys())
            raise TypeError(
                f"prlmc_jax.pymc.{target} has no argument {name!r}. Besides those in its signature "
                f"it takes {', '.join(known)}."
            )
    for name, value in theirs.items():
        if value is None:
            continue
        if merged.get(_OURS[name]) is not None:
            raise TypeError(f"Pass {name} or {_OURS[name]}, not both: they mean the same.")
        merged[_OURS[name]] = bool(value) if name == "progressbar" else checks.count(name, value)
    return merged


def _is(value: Any, other: Any) -> bool:
    return isinstance(value, type(other)) and bool(value == other)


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
