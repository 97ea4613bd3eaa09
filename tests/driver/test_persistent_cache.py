"""JAX's persistent cache, which only a new process can show."""

import subprocess
import sys

import pytest

# A funnel, so that the bend's programs are among those that must be found again.
RUN = """
import sys
import jax, jax.numpy as jnp, numpy as np, prlmc_jax

jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))

def funnel(x):
    return -(x[0] ** 2) / 8 - jnp.sum(x[1:] ** 2 * jnp.exp(-x[0]) + x[0]) / 2

prlmc_jax.sample(jax.random.key(0), funnel, np.ones(3), num_draws=100, progress=True)
print(events.count("compile_requests_use_cache"), events.count("cache_hits"))
"""


@pytest.mark.long
def test_a_second_process_compiles_nothing(tmp_path):
    def requests_and_hits():
        command = [sys.executable, "-c", RUN, str(tmp_path)]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        return tuple(map(int, done.stdout.split()[-2:]))

    requests, hits = requests_and_hits()
    assert requests >= 5
    assert hits == 0
    assert requests_and_hits() == (requests, requests)
