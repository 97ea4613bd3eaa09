"""Saving, loading, checkpoints and resuming."""

import collections
import contextlib
import dataclasses
import enum
import itertools
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import prlmc_jax
from prlmc_jax import SamplingWarning
from prlmc_jax.results import npz, tree_json
from prlmc_jax.results.result import record_of
from tests.expect import assert_law, assert_moments
from tests.models import DATA, KEY, logdensity, sample

TESTS = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def result():
    return sample(num_draws=100)


@pytest.fixture
def saved(result, tmp_path):
    result.save(tmp_path / "run.npz")
    return tmp_path / "run.npz"


def resume(result, data=DATA, **options):
    return prlmc_jax.resume(result, logdensity, args=(data,), **options)


def assert_same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


def test_a_loaded_result_is_the_saved_one(result, saved):
    assert_same(prlmc_jax.load(saved), result)
    assert os.listdir(saved.parent) == [saved.name]


def test_resuming_appends_right_draws_to_the_old_ones(result):
    longer = resume(result, num_draws=300)
    assert longer.draws["mean"].shape == (16, 400, 3)
    assert_same(jax.tree.map(lambda part: part[:, :100], longer.draws), result.draws)
    assert_law(longer.draws["log_rate"][:, 100:], stats.loggamma(3))
    assert longer.rounds > result.rounds
    assert longer.diagnostics.warmup_rounds == result.diagnostics.warmup_rounds


def test_resuming_to_a_target_ess_counts_the_old_draws(result):
    assert 4000 <= resume(result, target_ess=4000).diagnostics.ess["log_rate"] < 6000
    assert_same(resume(result, target_ess=100).draws, result.draws)


@pytest.mark.parametrize("limit", [1, 6])
def test_a_run_that_stopped_in_warm_up_resumes(limit):
    with pytest.warns(SamplingWarning, match="still in warm-up"):
        stopped = sample(max_rounds=limit)
    assert_moments(resume(stopped, target_ess=2000).draws["mean"], DATA, 1)


def test_a_killed_run_resumes_and_a_new_process_resumes_as_the_old_one(result, saved, tmp_path):
    script = f"""
import tests.conftest, prlmc_jax
from tests.models import DATA, KEY, logdensity, sample
loaded = prlmc_jax.load({str(saved)!r})
more = prlmc_jax.resume(loaded, logdensity, args=(DATA,), num_draws=50)
more.save({str(tmp_path / "more.npz")!r})
sample(num_draws=10**6, max_rounds=10**7, checkpoint={str(tmp_path / "live.npz")!r})
"""
    live, deadline = tmp_path / "live.npz", time.monotonic() + 300
    with subprocess.Popen([sys.executable, "-c", script], cwd=TESTS.parent) as process:
        try:
            while not (live.exists() and prlmc_jax.load(live).draws["mean"].size):
                assert process.poll() is None
                assert time.monotonic() < deadline
                time.sleep(0.2)
        finally:
            process.kill()
    assert_same(prlmc_jax.load(tmp_path / "more.npz"), resume(result, num_draws=50))

    killed = prlmc_jax.load(live)
    assert "interrupted" in killed.warnings()[0]
    count = killed.draws["log_rate"].shape[1]
    longer = resume(killed, num_draws=200).draws["log_rate"]
    assert_same(longer[:, :count], killed.draws["log_rate"])
    assert_law(longer[:, count:], stats.loggamma(3))


def test_a_checkpoint_ends_as_the_result_and_changes_no_draw(result, tmp_path):
    sample(num_draws=100, checkpoint=tmp_path / "run.npz")
    assert_same(prlmc_jax.load(tmp_path / "run.npz"), result)


def rate(position):
    return {"rate": jnp.exp(position["log_rate"])}


@pytest.mark.parametrize(
    "path", sorted((TESTS / "saved").glob("*.npz")), ids=lambda path: path.stem
)
def test_a_file_of_each_version_opens_whole_and_resumes(path, tmp_path):
    with jax.enable_x64("float32" not in path.stem):
        loaded = prlmc_jax.load(path)
        loaded.save(tmp_path / "again.npz")
        longer = resume(loaded, target_ess=2000, keep=rate if "keep" in path.stem else None)
    with np.load(path) as old, np.load(tmp_path / "again.npz") as new:
        assert f"version{json.loads(str(old['header']))['version']}" in path.stem
        for name in (name for name in old if name.startswith(("draws.", "state."))):
            assert_same(new[name], old[name])
        if "snapshot.key" in old and "in_warm_up" not in path.stem:
            assert_same(new["state.points.position"], old["snapshot.positions"])
            assert_same(new["state.tuning.step_sizes"], old["snapshot.tuning.step_size"])
            basis = new["state.tuning.mixture.maps.0.layers.0.basis"]
            assert_same(basis, old["snapshot.tuning.frame.basis"])
        count = old["draws.logdensity"].shape[1]
        assert_same(jax.tree.leaves(longer.draws)[0][:, :count], old["draws.position.0"])
    log_rate = np.log(longer.draws["rate"]) if "keep" in path.stem else longer.draws["log_rate"]
    assert_law(log_rate, stats.loggamma(3))
    is_exact = "exact" in path.stem
    assert (longer.diagnostics.acceptance_rate < 1) == is_exact, "it keeps the kernel that it had"


def test_a_run_with_keep_needs_it_again_once_loaded(tmp_path):
    kept = sample(num_draws=100, keep=rate)
    kept.save(tmp_path / "kept.npz")
    loaded = prlmc_jax.load(tmp_path / "kept.npz")
    with pytest.raises(ValueError, match="used keep"):
        resume(loaded)
    with pytest.raises(ValueError, match="other shapes"):
        resume(loaded, keep=lambda position: position["mean"])
    assert_same(resume(loaded, keep=rate, num_draws=50).draws, resume(kept, num_draws=50).draws)


@pytest.mark.parametrize("data", [DATA + 0.1, DATA * np.nan])
def test_another_density_is_refused(result, data):
    with pytest.raises(ValueError, match="does not match the saved state"):
        resume(result, data)


def test_a_change_that_rounding_hides_in_the_log_density_is_refused():
    def large(x, mean):
        return 1e6 - jnp.sum((x - mean) ** 2) / 2

    mean = np.zeros(2, np.float32)
    run = prlmc_jax.sample(KEY, large, mean, args=(mean,), num_draws=20)
    assert prlmc_jax.resume(run, large, args=(mean,), num_draws=20).draws.shape[1] == 40
    with pytest.raises(ValueError, match="does not match the saved state"):
        prlmc_jax.resume(run, large, args=(mean + np.float32([0.3, 0]),))


def test_a_density_of_another_shape_is_refused(result):
    with pytest.raises(ValueError, match="does not match the saved state"):
        resume(result, np.zeros(5))


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_a_truncated_file_is_refused(saved, share):
    saved.write_bytes(saved.read_bytes()[: int(share * saved.stat().st_size)])
    with pytest.raises(ValueError, match="truncated"):
        prlmc_jax.load(saved)


@pytest.mark.parametrize(
    "write",
    [
        lambda file: file.write(b"mean,sd"),
        lambda file: np.save(file, DATA),
        lambda file: np.savez(file, x=DATA),
        lambda file: np.savez(file, header=np.array({}, object)),
    ],
)
def test_a_foreign_file_is_refused(tmp_path, write):
    with (tmp_path / "other").open("wb") as file:
        write(file)
    with pytest.raises(ValueError, match="not written by prlmc_jax"):
        prlmc_jax.load(tmp_path / "other")


def test_a_file_with_any_array_cut_short_is_refused(saved):
    arrays = dict(np.load(saved))
    for name, array in arrays.items():
        for axis in np.flatnonzero(array.shape):
            np.savez(saved, **arrays | {name: np.delete(array, 0, axis)})
            with pytest.raises(ValueError, match="is damaged"):
                prlmc_jax.load(saved)


def test_a_changed_byte_in_a_zip_header_is_refused_or_harmless(result, saved):
    whole = saved.read_bytes()
    directory = whole.index(b"PK\x01\x02")
    places = [*range(60), *range(directory, directory + 60), *range(len(whole) - 22, len(whole))]
    for place, change in itertools.product(places, (0x01, 0xFF)):
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ change]) + whole[place + 1 :])
        with contextlib.suppress(ValueError):
            assert_same(npz.read(saved, None).draws, record_of(result).draws)


def test_a_newer_file_is_refused(saved):
    arrays = dict(np.load(saved))
    np.savez(saved, **arrays | {"header": str(arrays["header"]).replace('on": 6', 'on": 7')})
    with pytest.raises(ValueError, match=r"version 7.*Upgrade"):
        prlmc_jax.load(saved)


def test_a_64_bit_file_is_not_silently_rounded(result, saved):
    with jax.enable_x64(False):
        loaded = prlmc_jax.load(saved)
        with pytest.raises(ValueError, match="jax_enable_x64"):
            prlmc_jax.resume(loaded, lambda position: 0.0)
    jax.tree.map(np.testing.assert_array_equal, loaded.draws, result.draws)


def test_a_failed_save_leaves_the_old_file(result, saved, monkeypatch):
    def full_disk(_):
        raise OSError("no space left")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        resume(result, num_draws=10).save(saved)
    assert saved.read_bytes() == before
    assert os.listdir(saved.parent) == [saved.name]


@pytest.mark.parametrize("action", ["always", "error"])
def test_a_failed_checkpoint_is_reported_and_loses_no_draws(action, result, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full_disk)
    with warnings.catch_warnings(record=True, action=action) as caught:
        found = sample(num_draws=100, checkpoint=tmp_path / "run.npz")
    assert_same(found.draws, result.draws)
    assert ["no space left" in str(each.message) for each in caught] == [True]
    assert "no space left" in found.warnings()[0]


def test_a_save_clears_away_what_a_killed_one_left(result, saved):
    (saved.parent / ".run.npz.0123abcd.tmp").write_text("half")
    (saved.parent / ".other.npz.0123abcd.tmp").write_text("half")
    result.save(saved)
    assert sorted(os.listdir(saved.parent)) == [".other.npz.0123abcd.tmp", "run.npz"]


@pytest.mark.parametrize("dtype", [jnp.float8_e5m2, jnp.float8_e4m3fn, jnp.bfloat16, jnp.int4])
def test_draws_of_a_narrow_type_come_back(dtype, tmp_path):
    kept = sample(num_draws=50, keep=lambda p: (p["mean"].astype(dtype), p["log_rate"]))
    kept.save(tmp_path / "run.npz")
    loaded = prlmc_jax.load(tmp_path / "run.npz").draws[0]
    assert loaded.dtype == dtype
    assert_same(loaded.astype(float), kept.draws[0].astype(float))


def test_a_path_may_begin_with_a_tilde(result, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    sample(num_draws=100, checkpoint="~/live.npz").save("~/run.npz")
    assert_same(prlmc_jax.load("~/run.npz"), result)
    assert sorted(os.listdir(tmp_path)) == ["live.npz", "run.npz"]


def test_a_checkpoint_in_a_missing_folder_is_refused_before_sampling(tmp_path):
    with pytest.raises(FileNotFoundError, match="checkpoint"):
        sample(checkpoint=tmp_path / "missing" / "run.npz")


@pytest.mark.parametrize(
    "tree",
    [0, [0, (0, None)], {"a/b": {"": 0}, "header": [0]}, {1: 0}, collections.OrderedDict(b=0, a=0)],
)
def test_containers_and_their_keys_survive_a_file(tree):
    structure = jax.tree.structure(tree)
    assert tree_json.structure(json.loads(json.dumps(tree_json.of(tree)))) == structure


def test_a_users_class_comes_back_with_its_fields(tmp_path):
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Kept:
        rate: jax.Array

    with warnings.catch_warnings(action="ignore"):
        kept = sample(num_draws=10, keep=lambda position: Kept(position["log_rate"]))
    kept.save(tmp_path / "kept.npz")
    assert_same(prlmc_jax.load(tmp_path / "kept.npz").draws.rate, kept.draws.rate)


class Part(enum.Enum):
    SECOND, FIRST = 2, 1

    def __lt__(self, other):
        return self.value > other.value


class Level(enum.IntEnum):
    LOW, HIGH = 1, 2


@pytest.mark.parametrize(
    "keys",
    [np.array(["a", "b"]), np.arange(2), [("a", 1), ("a", np.int64(2))], list(Part), list(Level)],
    ids=["np.str_", "np.int64", "tuple", "enum", "IntEnum"],
)
def test_a_dict_with_any_keys_is_saved_loaded_and_resumed(keys, tmp_path):
    def density(p):
        return -jnp.sum((p[keys[0]] - 5) ** 2 + (p[keys[1]] + 5) ** 2) / 2

    start = {key: np.zeros(2) for key in keys}
    prlmc_jax.sample(KEY, density, start, num_draws=20).save(tmp_path / "run.npz")
    for like in None, start:
        loaded = prlmc_jax.load(tmp_path / "run.npz", like=like)
        draws = prlmc_jax.resume(loaded, density, num_draws=80).draws
        assert_moments(np.dstack([draws[key] for key in keys]), np.array([5, 5, -5, -5]), 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Converting:
    mean: jax.Array
    log_rate: jax.Array

    def __post_init__(self):
        self.mean, self.log_rate = jnp.asarray(self.mean), jnp.asarray(self.log_rate)

    def logdensity(self):
        return logdensity(vars(self), DATA)


def test_a_class_that_converts_its_fields_is_saved_and_resumed_with_like(tmp_path):
    def density(position):
        return position.logdensity()

    start, path = Converting(np.zeros(3), 0.0), tmp_path / "run.npz"
    prlmc_jax.sample(KEY, density, start, num_draws=20).save(path)
    with pytest.raises(ValueError, match="like=position") as caught:
        prlmc_jax.resume(prlmc_jax.load(path), density)
    assert "logdensity_fn" not in str(caught.value)
    longer = prlmc_jax.resume(prlmc_jax.load(path, like=start), density, num_draws=80)
    longer.summary()
    assert isinstance(longer.draws, Converting)
    assert_moments(longer.draws.mean, DATA, 1)


def test_like_with_other_keys_is_refused_by_name(saved):
    with pytest.raises(ValueError, match=r"\['a', 'b'\].*\['log_rate', 'mean'\]"):
        prlmc_jax.load(saved, like={"a": 0.0, "b": np.zeros(3)})


def test_saving_keeps_a_files_permissions_and_writes_through_a_link(result, tmp_path):
    target, link = tmp_path / "target.npz", tmp_path / "link.npz"
    target.touch(0o640)
    link.symlink_to(target)
    result.save(link)
    assert link.is_symlink()
    assert target.stat().st_mode & 0o777 == 0o640
    assert_same(prlmc_jax.load(target), result)
