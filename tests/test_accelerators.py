"""What can be shown about GPUs and TPUs without one: the programs that would be sent to them."""

import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import prlmc_jax
from prlmc_jax.driver import loop
from prlmc_jax.model import batching
from prlmc_jax.model.layout import Layout
from prlmc_jax.model.potential import potential_of
from prlmc_jax.runtime import callbacks, compiling
from tests.expect import assert_moments, equations

KEY = jax.random.key(0)
PASSES_ON = re.compile(r"stablehlo\.(constant|convert)|func\.func|call @")


def logdensity(x):
    """It has no matrix product, so any in a program is the library's."""
    return -jnp.sum(jnp.cosh(x))


def assert_fit_for_accelerators(fn, size, platforms=("cuda", "tpu")):
    """Export `fn(key, start)` from a float32 start, and return its number of matrix products."""
    jitted, inputs = jax.jit(fn), (KEY, np.zeros(size, np.float32))
    text = jax.export.export(jitted, platforms=platforms)(*inputs).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert not {call for call in calls if "callback" in call or "lapack" in call}
    assert not re.findall(r"is_host_transfer|stablehlo\.(?:infeed|outfeed)", text)
    wide = [line for line in text.splitlines() if "<f64>" in line or "xf64>" in line]
    if jax.config.jax_enable_x64:  # A Python float then enters as a scalar, and is cast at once.
        wide = [line.strip() for line in wide if "xf64>" in line or not PASSES_ON.search(line)]
    assert not wide, "\n".join(wide)
    products = [
        equation.params["precision"]
        for equation in equations(jitted.trace(*inputs).jaxpr.jaxpr)
        if equation.primitive.name == "dot_general"
    ]
    assert set(products) <= {(jax.lax.Precision.HIGHEST,) * 2}
    return len(products)


@pytest.mark.parametrize(
    ("name", "arguments", "options"),
    [
        ("lmc", (), {}),
        ("rlmc", (), {}),
        ("klmc", (2.0,), {}),
        ("rklmc", (2.0,), {}),
        ("plmc", (4, 3), {"batch_size": 3}),
        ("prlmc", (32, 3), {}),
        ("pklmc", (2.0, 4, 3), {}),
        ("prklmc", (2.0, 6, 3), {"devices": 4}),
    ],
)
def test_every_kernel_lowers_in_float32_though_64_bits_are_enabled(name, arguments, options):
    algorithm = getattr(prlmc_jax, name)(logdensity, 0.1, *arguments, **options)
    assert assert_fit_for_accelerators(lambda k, x: prlmc_jax.run(k, algorithm, x, 5), 3) == 0


def two_funnels(x):
    return (
        -((abs(x[0]) - 20) ** 2) / 2
        - x[1] ** 2 / 2
        - 2 * x[1]
        - jnp.sum(x[2:] ** 2) / jnp.exp(2 * x[1]) / 2
    )


def walk(x):
    return (
        -jnp.sum(jnp.diff(x[1:]) ** 2) / jnp.exp(2 * x[0]) / 2
        - 299 * x[0]
        - jnp.sum((x - 0.1) ** 2) / 2
    )


SHAPES = {
    "a bend in each mode": (two_funnels, 4, None),
    "a field": (walk, 301, None),
    "the window": (logdensity, 3, False),
}


@pytest.mark.parametrize("name", SHAPES)
def test_the_tuned_kernel_lowers_in_float32_though_64_bits_are_enabled(name):
    density, size, exact = SHAPES[name]
    _, tuning = prlmc_jax.tune(KEY, density, np.ones(size, np.float32), exact=exact)
    algorithm = prlmc_jax.tuned_prklmc(density, tuning)
    assert assert_fit_for_accelerators(lambda k, x: prlmc_jax.run(k, algorithm, x, 5), size) > 0


@pytest.mark.parametrize("name", SHAPES)
def test_the_compiled_rounds_of_an_accelerator_draw_from_the_same_law(name, monkeypatch):
    density, size, exact = SHAPES[name]
    options = {"exact": exact, "target_ess": 2000, "keep": lambda x: x[:2]}
    expected = np.asarray(prlmc_jax.sample(KEY, density, np.ones(size), **options).get_samples())
    monkeypatch.setattr(batching, "_HOST", None)
    monkeypatch.setattr(loop, "_WORTH_COMPILING", 0)
    with jax.enable_x64(False):
        found = prlmc_jax.sample(KEY, density, np.ones(size), **options).draws
    assert_moments(found, expected.mean(axis=0), expected.std(axis=0), kurtosis=5, bias=0.05)


def test_a_short_run_on_an_accelerator_compiles_no_round_and_has_the_hosts_draws(monkeypatch):
    expected = prlmc_jax.sample(KEY, logdensity, np.ones(3), num_draws=40).draws
    monkeypatch.setattr(batching, "_HOST", None)
    monkeypatch.setattr(loop, "DeviceChains", None)
    found = prlmc_jax.sample(KEY, logdensity, np.ones(3), num_draws=40).draws
    np.testing.assert_array_equal(found, expected)


def test_a_traced_run_has_the_same_draws_with_an_accelerators_callbacks(monkeypatch):
    def draws():
        return jax.jit(lambda key: prlmc_jax.sample(key, logdensity, np.ones(2), num_draws=9))(KEY)

    expected = draws().draws
    monkeypatch.setattr(callbacks, "_in_place", callbacks._by_copies)
    np.testing.assert_array_equal(draws().draws, expected)


DATA = np.random.default_rng(0).normal(size=(200_000, 2))


def closures():
    on_device = jnp.asarray(DATA)
    jitted = jax.jit(lambda x: -jnp.sum((on_device @ x) ** 2))
    return {
        "numpy": lambda x: -jnp.sum((DATA @ x) ** 2),
        "jax": lambda x: -jnp.sum((on_device @ x) ** 2),
        "jitted": jitted,
        "jitted twice": jax.jit(lambda x: jitted(2 * x)),
        "in a branch": lambda x: jax.lax.cond(x[0] > 0, jitted, jnp.sum, x),
        "in a checkpoint": jax.checkpoint(jitted),
    }


@pytest.mark.parametrize(
    "kind", ["numpy", "jax", "jitted", "jitted twice", "in a branch", "in a checkpoint"]
)
def test_the_potential_of_sample_takes_closed_over_data_as_an_argument(kind):
    start = np.ones(2)
    potential = potential_of(closures()[kind], Layout.of(start))
    evaluate = jax.jit(lambda potential, x: potential(x))
    assert len(evaluate.lower(potential, start).as_text()) < DATA.nbytes / 10
    scale = 8 if kind == "jitted twice" else 2
    np.testing.assert_allclose(evaluate(potential, start)[1], scale * DATA.T @ DATA @ start)


@pytest.mark.parametrize(("kind", "devices"), [("numpy", None), ("jitted", 2)])
def test_run_compiles_no_closed_over_data(kind, devices, tmp_path):
    algorithm = prlmc_jax.plmc(closures()[kind], 1e-6, 2, 2, devices=devices)
    jax.config.update("jax_dump_ir_to", str(tmp_path))
    try:
        prlmc_jax.run(KEY, algorithm, np.ones(2), 2)
    finally:
        jax.config.update("jax_dump_ir_to", "")
    programs = [file.read_text() for file in tmp_path.iterdir()]
    assert any("200000x2xf64" in program for program in programs)
    assert max(map(len, programs)) < DATA.nbytes / 10


@pytest.mark.parametrize("chosen", [None, "bfloat16"])
@pytest.mark.parametrize("kind", ["numpy", "jitted"])
def test_the_densitys_products_have_full_precision_unless_the_user_chose_another(kind, chosen):
    density, start = closures()[kind], np.ones(2)
    algorithm = prlmc_jax.plmc(density, 1e-6, 2, 2)
    with jax.default_matmul_precision(chosen):
        programs = (
            jax.make_jaxpr(potential_of(density, Layout.of(start)))(start),
            jax.make_jaxpr(algorithm.step)(KEY, algorithm.init(start)),
        )
    wanted = jax.lax.Precision.DEFAULT if chosen else jax.lax.Precision.HIGHEST
    for program in programs:
        products = (
            each for each in equations(program.jaxpr) if each.primitive.name == "dot_general"
        )
        assert {each.params["precision"] for each in products} == {(wanted, wanted)}


def test_this_release_of_xla_knows_the_options_for_a_gpu():
    options = compiling.options(types.SimpleNamespace(platform="gpu"))
    assert options
    assert jax.jit(jnp.negative, compiler_options=options)(1.0) == -1
