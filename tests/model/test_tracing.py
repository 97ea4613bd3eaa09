"""The density that is sampled is the one that the user has now, and equal ones compile once."""

import gc
import logging
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import prlmc_jax
from prlmc_jax.model.layout import Layout
from prlmc_jax.model.potential import potential_of
from prlmc_jax.runtime import programs
from tests.expect import assert_moments, compilations

KEY = jax.random.key(0)
START = np.zeros(())
WORLD = types.SimpleNamespace()  # It stands for a notebook's globals.


def around(mean, m):
    return -jnp.sum((mean - m) ** 2) / 2


def loop_body(m, _):
    return m, around(WORLD.y, m)


def three_calls_deep(m):
    return (lambda: (lambda: around(WORLD.y, m))())()


jitted_helper = jax.jit(lambda m: around(WORLD.y, m))


class Model:
    def __call__(self, m):
        return around(self.y, m)


MODEL = Model()


@jax.custom_jvp
def custom(m):
    return around(0.0, m)


custom.defjvp(lambda m, dm: (custom(*m), (WORLD.slope - m[0]) * dm[0]))


def through_callback(m):
    def forward(m):
        return around(0.0, m), jax.pure_callback(WORLD.gradient, m, m, vmap_method="sequential")

    density = jax.custom_vjp(lambda m: around(0.0, m))
    density.defvjp(forward, lambda gradient, bar: (bar * gradient,))
    return density(m)


def rebind(name, make):
    return lambda mean: setattr(WORLD, name, make(mean))


def in_place(mean):
    WORLD.buffer = getattr(WORLD, "buffer", np.zeros(1))
    WORLD.buffer[:] = mean


new_array = rebind("y", lambda mean: np.full(1, float(mean)))
TABLE = [[0], [5]]

# Each is a density, and a function that moves its mode to 0 or to 5.
CHANGES = {
    "index": (lambda m: around(np.array(TABLE[WORLD.i]), m), rebind("i", lambda mean: mean // 5)),
    "attribute": (MODEL, lambda mean: setattr(MODEL, "y", jnp.full(1, mean))),
    "helper": (three_calls_deep, new_array),
    "scan body": (lambda m: jax.lax.scan(loop_body, m, length=1)[1][0], new_array),
    "jitted helper": (lambda m: jitted_helper(m), new_array),
    "jitted in a loop": (lambda m: jax.lax.map(lambda m: jitted_helper(m), m[None])[0], new_array),
    "bool": (lambda m: around(5.0 if WORLD.on else 0.0, m), rebind("on", bool)),
    "string": (lambda m: around(float(WORLD.text), m), rebind("text", str)),
    "float32": (lambda m: around(WORLD.number, m), rebind("number", np.float32)),
    "redefined": (
        lambda m: WORLD.helper(m),
        rebind("helper", lambda mean: jax.jit(lambda m: around(mean, m))),
    ),
    "in place": (lambda m: around(WORLD.buffer, m), in_place),
    "custom derivative": (custom, rebind("slope", float)),
    "callback": (through_callback, rebind("gradient", lambda mean: lambda m: mean - m)),
}


def slope_at_zero(density, *args, dtype=np.float64):
    start = START.astype(dtype)
    potential = potential_of(density, Layout.of(start), args)
    return -programs.call(evaluate, potential, start[None])[1][0]


def evaluate(potential, point):
    return potential(point)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", CHANGES)
def test_a_change_in_what_the_density_reads_is_seen(name, dtype):
    density, move_to = CHANGES[name]
    with jax.enable_x64(dtype is np.float64):
        for mean in 0, 5, 0:
            move_to(mean)
            assert slope_at_zero(density, dtype=dtype) == mean


def test_a_change_in_a_plain_object_in_args_is_seen():
    model = Model()
    for model.y in 2.0, 5.0:
        assert slope_at_zero(lambda m, model: model(m), model) == model.y


def test_a_numpy_integer_in_args_may_set_a_shape():
    assert slope_at_zero(lambda m, n: around(jnp.ones(n), m), np.int64(3)) == 3


def test_new_data_and_a_new_lambda_give_the_new_posterior_with_no_compiling(caplog):
    def fit(y, sd):
        def logdensity(m):
            return around(y / sd, m / sd) + 0 * jax.nn.softplus(m)

        return prlmc_jax.sample(KEY, logdensity, START, keep=lambda m: m + y[0], num_draws=100)

    fit(np.zeros(4), 2.0)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        result = fit(np.full(4, 5.0), 7.0)
    assert not compilations(caplog)
    assert_moments(result.draws, 10, 3.5)


def test_resume_refuses_a_density_that_has_changed():
    new_array(0)
    result = prlmc_jax.sample(KEY, three_calls_deep, START, num_draws=20)
    new_array(5)
    with pytest.raises(ValueError, match="does not match the saved state"):
        prlmc_jax.resume(result, three_calls_deep)


def closed_over(y):
    return lambda m: around(y, m)


def in_a_rule(y):
    density = jax.custom_jvp(lambda m: around(y, m))
    density.defjvp(lambda m, dm: (density(*m), jnp.sum(y - m[0]) * dm[0]))
    return density


@pytest.mark.parametrize("make", [closed_over, in_a_rule, lambda y: jax.jit(closed_over(y))])
def test_no_cache_keeps_the_data_alive(make):
    y = jnp.arange(3.0)
    watch = weakref.ref(y)
    prlmc_jax.sample(KEY, make(y), START, num_draws=20)
    del y
    gc.collect()
    assert watch() is None
