"""`sample`, `resume` and `log_evidence` for a PyMC or Bambi model."""

import contextlib
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax

from prlmc_jax import evidence, sampling
from prlmc_jax.driver import interrupts
from prlmc_jax.driver.spellings import generator, num_chains
from prlmc_jax.evidence import Evidence
from prlmc_jax.model.layout import PyTree
from prlmc_jax.pymc import bambi, inference_data, priors, spellings, starts
from prlmc_jax.pymc.model import reported, resolve, settings, variables_of
from prlmc_jax.pymc.target import Target, circular
from prlmc_jax.results.result import Result, record_of
from prlmc_jax.results.variables import check_keep
from prlmc_jax.runtime import checks

_Keep = Callable[[dict[str, jax.Array]], PyTree] | None


@interrupts.watching()
def sample(
    draws: int | None = None,
    *,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: Any = None,
    initvals: starts.InitialValues = None,
    var_names: Sequence[str] | None = None,
    progressbar: bool | str | None = None,
    quiet: bool = False,
    compute_convergence_checks: bool = True,
    idata_kwargs: Mapping[str, Any] | None = None,
    return_inferencedata: bool = True,
    model: Any = None,
    omit_offsets: bool = True,
    include_response_params: bool = False,
    keep: _Keep = None,
    **options: Any,
) -> Any:
    """Draw from a PyMC or Bambi model with `prlmc_jax.sample`, and return what `pm.sample` would.

    That is an `InferenceData` on PyMC 5 and a `DataTree` on PyMC 6. For a Bambi model it is what
    `fit` would return. Discrete latent variables are summed out, and drawn afterwards. If the run
    stops before its first draw, the `ValueError` says why, and has the run as its `result`.

    Args:
        draws: Draws for each chain: 1,000 unless this or `target_ess` is given.
        tune: The least number of rounds of warm-up. By default it ends as soon as it can.
        chains: 4 by default. They share one warm-up, and a round is as wide with few as with many.
        cores: The most processor cores to divide a round among. By default, all.
        random_seed: A number, a NumPy generator or a JAX key. By default each call differs.
        initvals: Values to start near, by variable: one dict, or a list of one for each chain.
        var_names: The variables to store. By default, the free and the deterministic ones.
        progressbar: Whether to show a bar. By default only a long run does.
        quiet: Show no bar, no log and no `SamplingWarning`.
        compute_convergence_checks: If False, give no `SamplingWarning`.
        idata_kwargs: Arguments of `to_inference_data`, and `include_transformed`.
        return_inferencedata: If False, return the `Result`, which can be saved and resumed.
        model: A PyMC or Bambi model. By default, that of the `with` block.
        omit_offsets: If False, store the offsets of a Bambi model's group effects too.
        include_response_params: Store a Bambi model's likelihood parameters for each observation.
        keep: A function of the dict of those variables, whose output is stored in its place.
        **options: Those of `prlmc_jax.sample`, such as `target_ess`, `checkpoint` or
            `target_accept`, which may also be in `nuts` or `nuts_sampler_kwargs`. Any other
            argument of `pm.sample` or `fit` gets an error that says what takes its place.

    Example:
        >>> import pymc as pm, prlmc_jax.pymc
        >>> with pm.Model():
        ...     count = pm.Poisson("count", pm.Gamma("rate", 2, 1), observed=6)
        ...     idata = prlmc_jax.pymc.sample(random_seed=0)
        >>> round(float(idata.posterior["rate"].mean()))
        4
    """
    began = time.perf_counter()
    theirs = {"draws": draws, "tune": tune, "chains": chains, "progressbar": progressbar}
    options = spellings.translated(sampling.sample, theirs | options | {"cores": cores})
    if quiet:
        options["progress"] = False
    options["num_chains"] = num_chains(options, initvals)
    conversion, include_transformed = inference_data.checked(idata_kwargs)
    rng, (pymc_model, formula) = generator(random_seed), resolve(model)
    check_keep(keep)
    if formula is None and (include_response_params or not omit_offsets):
        raise TypeError(
            "omit_offsets and include_response_params are for a Bambi model. Use var_names."
        )
    of_fit = {"omit_offsets": omit_offsets, "include_response_params": include_response_params}
    names = reported(pymc_model, formula, var_names, include_transformed, **of_fit)
    if formula is not None and not quiet:
        bambi.announce(formula)
    with settings(), _warnings(compute_convergence_checks and not quiet):
        priors.warn_if_misshapen(pymc_model)
        drawers = starts.drawers(pymc_model, initvals, options["num_chains"])
        target = Target(pymc_model, drawers[0](0))
        variables = variables_of(pymc_model, formula, names, target, keep)
        if return_inferencedata and keep is None:
            inference_data.rehearse(pymc_model, formula, variables, names, conversion)
        source = starts.random(pymc_model, target, drawers, rng)
        key = jax.random.key(rng.integers(2**31))
        result = sampling.sample(
            key, target.logdensity, source, start_per_chain=True, keep=variables, **options
        )
    if formula is not None:
        formula.backend.fit = True
    if not return_inferencedata:
        return result
    seconds = time.perf_counter() - began
    data = inference_data.to_inference_data(result, model=model, **conversion)
    data["posterior"].attrs["sampling_time"] = data["sample_stats"].attrs["sampling_time"] = seconds
    return data


def resume(
    result: Result,
    draws: int | None = None,
    *,
    var_names: Sequence[str] | None = None,
    progressbar: bool | str | None = None,
    model: Any = None,
    keep: _Keep = None,
    **options: Any,
) -> Result:
    """Continue a run of this module's `sample`, and return its draws followed by the new ones.

    The result may come from `prlmc_jax.load`. The model and its data must be those of the run. A
    run that used `keep` needs it again, and `var_names` too. The `options` are those of
    `prlmc_jax.resume`. Pass the new result to `to_inference_data` for PyMC's form.
    """
    theirs = {"draws": draws, "progressbar": progressbar}
    options = spellings.translated(sampling.resume, theirs | options)
    model, formula = resolve(model)
    check_keep(keep)
    with settings():
        target = _target_of_run(result, model)
        known = reported(model, None, None, include_transformed=True)
        if var_names is None and keep is None and isinstance(result.draws, dict):
            var_names = [name for name in result.draws if name in known]
        keep = variables_of(
            model, formula, reported(model, formula, var_names, False), target, keep
        )
        return sampling.resume(result, target.logdensity, keep=keep, **options)


def log_evidence(
    result: Result,
    *,
    random_seed: Any = None,
    var_names: Sequence[str] | None = None,
    model: Any = None,
    keep: _Keep = None,
    **options: Any,
) -> Evidence:
    """The log of the model's marginal likelihood, from `sample(return_inferencedata=False)`.

    The arguments are those of `resume`, although `var_names` and `keep` are not needed, and the
    `options` those of `prlmc_jax.log_evidence`. PyMC's missing constants are put back. A model
    with an improper prior, or with one whose constant is not known, is refused.
    """
    model, _ = resolve(model)
    with settings():
        added, target = priors.log_mass(model), _target_of_run(result, model)
        if target.angles != circular(model):
            raise ValueError(
                f"An older release made this run, and let {circular(model)} go round without end, "
                "so its density has no integral. Sample the model again."
            )
        key = jax.random.key(generator(random_seed).integers(2**31))
        found = evidence.log_evidence(key, result, target.logdensity, **options)
    return found._replace(value=found.value - added - target.log_mass())


def _target_of_run(result: Result, model: Any) -> Target:
    form, example = record_of(result).form, starts.drawers(model, None, 1)[0](0)
    # Older files have angles on the whole line, and so no more numbers than the model.
    size = sum(example[value.name].size for value in model.continuous_value_vars)
    target = Target(model, example, in_plane=form.layout.size != size)
    form.check_latent(target.position(example))
    return target


def _warnings(are_wanted: bool) -> contextlib.AbstractContextManager[Any]:
    if are_wanted:
        return contextlib.nullcontext()
    return warnings.catch_warnings(action="ignore", category=checks.SamplingWarning)
