"""Translate the arguments of CmdStanPy's `sample` into those of `prlmc_jax.sample`."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from prlmc_jax.driver.request import DEFAULT_DRAWS
from prlmc_jax.driver.spellings import Spellings

_OURS = {
    "draws": "num_draws",
    "iter_sampling": "num_draws",
    "chains": "num_chains",
    "iter_warmup": "min_warmup",
    "adapt_delta": "target_accept",
    "thin": "thinning",
    "parallel_chains": "cores",
    "show_progress": "progress",
    "timeout": "max_seconds",
}
_REASONS = {
    "threads_per_chain force_one_process_per_chain devices batch_size": (
        "the chains run as one batch on the host, which cores= divides"
    ),
    "chain_ids": "the chains share one seed, and are numbered from 0",
    "save_warmup": "the draws of warm-up are not stored. Result.plot shows its course",
    "max_treedepth": "there is no tree. max_rounds= or max_seconds= limits the whole run",
    "metric inv_metric": "warm-up learns the posterior's scales and correlations",
    "step_size": "the step tunes itself, and adapt_delta= can shorten it",
    "adapt_engaged adapt_init_phase adapt_metric_window adapt_step_size": (
        "warm-up sets its own schedule. iter_warmup= can lengthen it, and resume skips it"
    ),
    "fixed_param": "this function samples the parameters. Use Stan itself to hold them fixed",
    "output_dir sig_figs save_latent_dynamics save_profile time_fmt": (
        "no CSV files are written. checkpoint= saves a run as it goes"
    ),
    "show_console refresh": "the program's prints always show, and show_progress= sets the bar",
    "args": "data= holds the data",
    "start_per_chain": "inits= sets the starts",
}
_GRANTED: dict[str, tuple[Any, ...]] = {
    "threads_per_chain": (1,),
    "adapt_engaged": (True,),
    "refresh": (0,),
    **dict.fromkeys(
        ("save_warmup", "fixed_param", "save_latent_dynamics", "save_profile", "show_console"),
        (False,),
    ),
}
_SPELLINGS = Spellings("prlmc_jax.stan", _OURS, _REASONS, _GRANTED)


def translated(target: Callable[..., Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords for `prlmc_jax.sample` or `resume`, whichever `target` is."""
    options = _SPELLINGS.translated(target, given)
    counts_kept = any(given.get(name) is not None for name in ("draws", "num_draws", "target_ess"))
    if given.get("thin") is not None and not counts_kept:  # Stan counts before it thins.
        iterations = options.get("num_draws", DEFAULT_DRAWS)
        options["num_draws"] = math.ceil(iterations / options["thinning"])
    return options
