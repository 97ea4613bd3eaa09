"""Translate the arguments of `pm.sample` and Bambi's `fit` into those of `prlmc_jax.sample`."""

from collections.abc import Callable, Mapping
from typing import Any

from prlmc_jax.driver.spellings import Spellings

_OURS = {
    "draws": "num_draws",
    "chains": "num_chains",
    "progressbar": "progress",
    "tune": "min_warmup",
}
_FOR_NUTS = "nuts", "nuts_sampler_kwargs"  # dicts of further arguments
_REASONS = {
    "discard_tuned_samples": "the draws of warm-up are not stored. Result.plot shows its course",
    "mp_ctx chain_method": "all chains run in one batch, which cores= or devices= divide",
    "blas_cores": "cores= sets how many cores a round may use",
    "step_scale adapt_step_size Emax gamma k t0": (
        "the step tunes itself, and target_accept= can shorten it"
    ),
    "max_treedepth early_max_treedepth path_length max_steps": (
        "there is no tree, and a path tunes its own length. max_rounds= limits the whole run"
    ),
    "scaling is_cov potential": "warm-up learns the posterior's scales and correlations",
    "step nuts_sampler nuts_kwargs inference_method method hmc slice "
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
_GRANTED: dict[str, tuple[Any, ...]] = {
    "discard_tuned_samples": (True,),
    "keep_warning_stat": (False,),
    "init": ("auto",),
    "blas_cores": ("auto",),
    "backend": ("jax",),
    "chain_method": ("vectorized",),
    "compile_kwargs": ({},),
}
_SPELLINGS = Spellings("prlmc_jax.pymc", _OURS, _REASONS, _GRANTED)


def translated(target: Callable[..., Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords for `prlmc_jax.sample` or `resume`, whichever `target` is."""
    flat = dict(given)
    for group in _FOR_NUTS:
        inner = flat.pop(group, None)
        if inner is not None and not isinstance(inner, Mapping):
            raise TypeError(f"{group} must be a dict, but got {inner!r}.")
        for name, value in (inner or {}).items():
            if flat.get(name) is not None:
                raise TypeError(f"{name} is given twice, once in {group}. Pass it once.")
            flat[name] = value
    return _SPELLINGS.translated(target, flat)
