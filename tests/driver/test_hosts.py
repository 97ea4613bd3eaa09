"""Two real processes on 127.0.0.1 share one run. Run as a module, this file is one of them."""

import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
import pytest

import prlmc_jax
from prlmc_jax.sampler import ghmc
from tests import regression

SECONDS_TO_FINISH, SECONDS_TO_FAIL = 300, 60


def work(address, rank, folder):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_num_cpu_devices", 1)
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=rank,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
        heartbeat_timeout_seconds=20,
        shutdown_timeout_seconds=2,
    )
    from tests.models import before_each_round  # Its key starts the backend.

    with pytest.raises(ValueError, match=f"no device of process {rank}"):
        regression.path(jax.random.key(0), devices=[jax.devices()[1 - rank]])
    path = regression.path(jax.random.key(0), devices=2)
    result = regression.sample(devices=2, progress=True, checkpoint=folder / "checkpoint.npz")
    result.save(folder / "result.npz")
    longer = prlmc_jax.resume(
        result, regression.logdensity, args=(regression.ROWS,), num_draws=5, devices=2
    )
    evidence = prlmc_jax.log_evidence(
        jax.random.key(0), result, regression.logdensity, args=(regression.ROWS,), devices=2
    )
    np.savez(
        folder / "found.npz",
        path=path,
        draws=result.draws,
        longer=longer.draws,
        evidence=evidence.value,
    )
    regression.sample(target_ess=None, num_draws=5).save(folder / "own.npz")

    # The second host's arithmetic goes its own way, as that of another machine may.
    with mock.patch.object(ghmc, "_JITTER", ghmc._JITTER / (1 + rank)):
        np.savez(folder / "drifted.npz", draws=regression.sample(devices=2).draws)

    def interrupt_the_second(_, number):
        if rank == 1 and number == 120:
            os.kill(os.getpid(), signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    is_told = pytest.warns(prlmc_jax.SamplingWarning, match="interrupted")
    with before_each_round(interrupt_the_second), is_told:
        stopped = regression.sample(devices=2, target_ess=None, num_draws=10**5)
    np.savez(folder / "stopped.npz", draws=stopped.draws, rounds=stopped.rounds)
    (folder / "finished").touch()
    regression.sample(devices=2, target_ess=None, num_draws=10**6, max_rounds=10**9)


class Host(NamedTuple):
    folder: Path
    output: str
    exit_code: int | None


def launch(address, rank, folder):
    environment = {
        name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")
    }
    with (folder / "output").open("w") as output:
        return subprocess.Popen(
            [sys.executable, "-m", "tests.driver.test_hosts", address, str(rank), folder],
            cwd=Path(__file__).parents[2],
            env=environment | {"JAX_PLATFORMS": "cpu"},
            stdout=output,
            stderr=output,
        )


def wait(is_done, seconds):
    deadline = time.monotonic() + seconds
    while not is_done() and time.monotonic() < deadline:
        time.sleep(0.1)


@pytest.fixture(scope="module")
def hosts(tmp_path_factory):
    """Let both finish their work and begin a very long run, and then kill the second."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    folders = [tmp_path_factory.mktemp("host") for _ in range(2)]
    processes = [launch(address, rank, folder) for rank, folder in enumerate(folders)]

    def finished():
        return all((folder / "finished").exists() for folder in folders)

    def exited():
        return any(process.poll() is not None for process in processes)

    def states():
        return [
            Host(folder, (folder / "output").read_text(), process.poll())
            for folder, process in zip(folders, processes, strict=True)
        ]

    try:
        wait(lambda: finished() or exited(), SECONDS_TO_FINISH)
        wait(exited, 1)
        if exited() or not finished():
            pytest.fail("\n".join(host.output for host in states()))
        processes[1].kill()
        wait(lambda: processes[0].poll() is not None, SECONDS_TO_FAIL)
        return states()
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_both_processes_match_one_process(hosts):
    first, second = (dict(np.load(host.folder / "found.npz")) for host in hosts)
    np.testing.assert_equal(first, second)
    np.testing.assert_allclose(first["path"], regression.path_on_one_device(0), atol=1e-12)
    np.testing.assert_allclose(first["draws"], regression.sample_on_one_device().draws, atol=1e-8)
    np.testing.assert_array_equal(first["longer"][:, :-5], first["draws"])


def test_the_first_process_decides_even_if_the_second_computes_otherwise(hosts):
    expected = np.load(hosts[0].folder / "found.npz")["draws"]
    for host in hosts:
        np.testing.assert_array_equal(np.load(host.folder / "drifted.npz")["draws"], expected)


def test_only_the_first_process_shows_progress_and_writes_files(hosts):
    assert ["rounds=" in host.output for host in hosts] == [True, False]
    for name in ("checkpoint.npz", "result.npz"):
        assert [(host.folder / name).exists() for host in hosts] == [True, False]
    saved = prlmc_jax.load(hosts[0].folder / "checkpoint.npz")
    np.testing.assert_array_equal(saved.draws, np.load(hosts[0].folder / "found.npz")["draws"])


def test_each_process_saves_a_run_of_its_own(hosts):
    assert [prlmc_jax.load(host.folder / "own.npz").draws.shape[1] for host in hosts] == [5, 5]


def test_ctrl_c_on_one_process_stops_both_at_the_same_round(hosts):
    first, second = (dict(np.load(host.folder / "stopped.npz")) for host in hosts)
    np.testing.assert_equal(first, second)
    assert first["rounds"] == 121


def test_a_process_fails_when_the_other_dies(hosts):
    assert hosts[0].exit_code not in (None, 0), hosts[0].output


if __name__ == "__main__":
    work(sys.argv[1], int(sys.argv[2]), Path(sys.argv[3]))
