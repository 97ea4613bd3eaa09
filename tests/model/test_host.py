"""A function on the host, through `sample`, `resume` and `log_evidence`."""

import threading
import time

import jax
import numpy as np
import pytest
import scipy.stats

import prlmc_jax
from prlmc_jax import HostDensity
from prlmc_jax.model.row_pool import RowPool
from tests.expect import assert_law, assert_moments, assert_near


def normal(x):
    return -(x @ x) / 2, -x


def sample(fn, start=(0.0, 0.0), thread_safe=False, **options):
    density = HostDensity(fn, thread_safe=thread_safe)
    return prlmc_jax.sample(jax.random.key(0), density, np.array(start), **options)


def test_a_pytree_with_args_and_a_bound_in_64_bits(tmp_path):
    def value_and_grad(position, centre):
        mean, rate = position["mean"], position["rate"]
        if rate <= 0:
            return -np.inf, None
        value = -np.sum((mean - centre) ** 2) / 2 + 4 * np.log(rate) - rate
        return value, {"mean": centre - mean, "rate": 4 / rate - 1}

    key, density, args = jax.random.key(0), HostDensity(value_and_grad), (np.array([1e9, -3]),)
    with jax.enable_x64(False):
        start = {"mean": np.float32(args[0]), "rate": 1}
        first = prlmc_jax.sample(key, density, start, args=args, num_draws=200)
        first.save(tmp_path / "run.npz")
        loaded = prlmc_jax.load(tmp_path / "run.npz")
        result = prlmc_jax.resume(loaded, density, args=args, num_draws=200)
        evidence = prlmc_jax.log_evidence(key, result, density, args=args)
    assert_moments(result.draws["mean"], args[0], 1)
    assert_law(result.draws["rate"], scipy.stats.gamma(5))
    assert_near(evidence, np.log(2 * np.pi * 24))


def test_a_function_may_write_to_its_position_and_reuse_its_gradient():
    buffer = np.zeros(2)

    def careless(x):
        value, buffer[:] = normal(x)
        x[:] = 7
        return value, buffer

    np.testing.assert_array_equal(*(sample(f, num_draws=50).draws for f in (careless, normal)))


def test_keep_runs_in_numpy():
    kept = sample(normal, num_draws=50, keep=lambda x: {"up": bool(x[0] > 0)}).draws["up"]
    np.testing.assert_array_equal(kept, sample(normal, num_draws=50).draws[..., 0] > 0)


@pytest.mark.parametrize(("thread_safe", "cores", "used"), [(0, 3, 1), (1, 1, 1), (1, 2, 2)])
def test_threads_need_permission_and_change_no_draw(thread_safe, cores, used):
    seen = set()

    def slow(x):
        seen.add(threading.get_ident())
        time.sleep(1e-4)
        return normal(x)

    result = sample(slow, thread_safe=bool(thread_safe), cores=cores, num_draws=20)
    assert len(seen) == used
    np.testing.assert_array_equal(result.draws, sample(normal, num_draws=20).draws)


def test_an_error_on_another_thread_reaches_the_caller():
    caller, has_failed = threading.get_ident(), threading.Event()

    def fill(row):
        if threading.get_ident() != caller:
            has_failed.set()
            raise ZeroDivisionError
        has_failed.wait(0.1)

    with RowPool(2) as pool, pytest.raises(ZeroDivisionError):
        pool.mapper()(fill, range(64))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"fn": 3}, TypeError, "value_and_grad must be a function"),
        ({"fn": lambda x: 0.0}, TypeError, "must return a pair"),
        ({"fn": lambda x: (x, x)}, TypeError, "log density as one number"),
        ({"fn": lambda x: (0.0, 1.0)}, TypeError, r"shapes of the position, \(2,\)"),
        ({"fn": lambda x: (-np.inf, None)}, ValueError, "log density is -inf at initial_position"),
        ({"batch_size": 2}, ValueError, "cores= divides its rounds"),
        ({"cores": 1.5}, ValueError, "cores must be a whole number"),
    ],
)
def test_bad_input_is_explained(options, error, message):
    with pytest.raises(error, match=message):
        sample(**{"fn": normal} | options)


def test_it_is_refused_under_jit():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda: sample(normal))()
