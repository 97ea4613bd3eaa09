"""`sample` and `resume` for a Stan program."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from prlmc_jax import sampling
from prlmc_jax.driver import interrupts
from prlmc_jax.driver.spellings import generator, num_chains
from prlmc_jax.results.result import Result, record_of
from prlmc_jax.results.variables import check_keep
from prlmc_jax.stan import inference_data, program, spellings, starts
from prlmc_jax.stan.data import Source
from prlmc_jax.stan.model import Keep, Outputs, density
from prlmc_jax.stan.program import Program


@interrupts.watching()
def sample(
    model: Program,
    data: Source = None,
    *,
    draws: int | None = None,
    chains: int | None = None,
    seed: Any = None,
    inits: starts.Inits = None,
    cores: int | None = None,
    var_names: Sequence[str] | None = None,
    return_inferencedata: bool = True,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
    keep: Keep = None,
    **options: Any,
) -> Any:
    """Draw from a Stan program with `prlmc_jax.sample`, in the form of `arviz.from_cmdstanpy`.

    That is an `InferenceData` on ArviZ 0.23 and a `DataTree` on 1.x. If the run stops before its
    first draw, the `ValueError` says why, and has the run as its `result`.

    Args:
        model: A path to the program, its text, or a `bridgestan.StanModel` with its data.
        data: A path to JSON, or a dict of numbers, lists, arrays and pandas columns.
        draws: Draws for each chain: 1,000 unless this or `target_ess` is given.
        chains: 4 by default. They share one warm-up, and a round is as wide with few as with many.
        seed: A number, a NumPy generator or a JAX key. It fixes the generated quantities too. By
            default each call differs.
        inits: Values of some parameters, as a dict or a path to JSON, or a list of one for each
            chain. A number is the radius of the random starts, which is otherwise 2.
        cores: The most threads to divide a round among. By default, the cores that the process may
            use. The draws do not depend on it.
        var_names: The variables to store. By default, the parameters, the transformed parameters
            and the generated quantities.
        return_inferencedata: If False, return the `Result`, which can be saved and resumed.
        coords: The labels along each named axis.
        dims: The names of each variable's axes, apart from chain and draw.
        keep: A NumPy function of the dict of those variables, whose output is stored in its place.
        **options: Those of `prlmc_jax.sample`, such as `target_ess` or `checkpoint`. Those of
            CmdStanPy's `sample` are honoured, or get an error that says what takes their place.

    Example:
        >>> import prlmc_jax.stan
        >>> code = '''
        ...     data { int count; }
        ...     parameters { real<lower=0> rate; }
        ...     model { rate ~ gamma(2, 1); count ~ poisson(rate); }
        ... '''
        >>> idata = prlmc_jax.stan.sample(code, {"count": 6}, seed=0)
        >>> round(float(idata.posterior["rate"].mean()))
        4
    """
    theirs = {"draws": draws, "chains": chains, "cores": cores}
    options = spellings.translated(sampling.sample, theirs | options)
    options["num_chains"] = num_chains(options, inits)
    check_keep(keep)
    if not return_inferencedata and (coords is not None or dims is not None):
        raise TypeError("A Result has no coords or dims. Pass them to to_inference_data instead.")
    rng = generator(seed, "seed")
    key = rng.integers(2**31, size=2, dtype=np.uint32)
    built = program.built(model, data, _seed_of(key))
    logdensity, outputs = density(built, options.get("cores")), Outputs(built, var_names)
    if return_inferencedata and keep is None:
        shapes = {name: where.shape for name, where in outputs.places.items()}
        inference_data.rehearse(shapes, coords, dims)
    result = sampling.sample(
        jax.random.wrap_key_data(jax.device_put(key), impl="threefry2x32"),
        logdensity,
        starts.random(built, inits, options["num_chains"], rng),
        start_per_chain=True,
        keep=outputs.variables(keep),
        **options,
    )
    outputs.warn_of_failures(result.draws)
    if not return_inferencedata:
        return result
    return inference_data.to_inference_data(result, coords=coords, dims=dims)


@interrupts.watching()
def resume(
    result: Result,
    model: Program,
    data: Source = None,
    *,
    draws: int | None = None,
    cores: int | None = None,
    var_names: Sequence[str] | None = None,
    keep: Keep = None,
    **options: Any,
) -> Result:
    """Continue a run of this module's `sample`, and return its draws followed by the new ones.

    The result may come from `prlmc_jax.load`. The model and its data must be those of the run. A
    run that used `keep` needs it again, and `var_names` too. The `options` are those of
    `prlmc_jax.resume`. Pass the new result to `to_inference_data` for ArviZ's form.
    """
    options = spellings.translated(sampling.resume, {"draws": draws, "cores": cores} | options)
    check_keep(keep)
    record = record_of(result)
    layout = record.form.layout
    if record.form.stores_position or not jax.tree_util.treedef_is_leaf(layout.structure):
        raise ValueError("This result is not from prlmc_jax.stan. Use the resume that fits it.")
    built = program.built(model, data, _seed_of(record.state.key))
    if (size := built.model.param_unc_num()) != layout.size:
        raise ValueError(
            f"The model has {size} unconstrained parameters, but the run has {layout.size}. "
            "Resume with the program and data that the run used."
        )
    if var_names is None and keep is None and isinstance(result.draws, dict):
        var_names = [name for name in Outputs(built, None).places if name in result.draws] or None
    logdensity, outputs = density(built, options.get("cores")), Outputs(built, var_names)
    result = sampling.resume(result, logdensity, keep=outputs.variables(keep), **options)
    outputs.warn_of_failures(result.draws)
    return result


def _seed_of(key: np.ndarray) -> int:
    """For transformed data. The run keeps its key, so a resumed one builds the same model."""
    return int(key[0])
