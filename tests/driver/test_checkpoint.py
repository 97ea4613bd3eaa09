"""A checkpoint replaces only what the run that writes it holds itself."""

import numpy as np
import pytest

import prlmc_jax
from tests.models import DATA, logdensity, sample

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def path(tmp_path):
    sample(num_draws=100, checkpoint=tmp_path / "run.npz")
    return tmp_path / "run.npz"


def resume(result, **options):
    return prlmc_jax.resume(result, logdensity, args=(DATA,), **options)


def lengths(folder):
    return {file.name: prlmc_jax.load(file).draws["mean"].shape[1] for file in folder.iterdir()}


def test_a_script_that_is_run_again_keeps_each_earlier_file_and_names_it(path):
    path.chmod(0o600)
    for number in 1, 2:
        with pytest.warns(UserWarning, match=rf"is now .*run\.{number}\.npz") as caught:
            sample(num_draws=100 + number, checkpoint=path)
        assert len(caught) == 1
    assert lengths(path.parent) == {"run.1.npz": 100, "run.2.npz": 101, "run.npz": 102}
    assert {file.stat().st_mode & 0o777 for file in path.parent.iterdir()} == {0o600}


def test_a_run_that_goes_on_from_the_file_replaces_it(path):
    longer = resume(prlmc_jax.load(path), num_draws=10)
    resume(longer, num_draws=10, checkpoint=path)
    assert lengths(path.parent) == {"run.npz": 120}


def test_a_resume_that_drops_the_files_draws_keeps_it(path):
    with pytest.warns(UserWarning, match=r"run\.1\.npz"):
        resume(prlmc_jax.load(path), num_draws=10, exact=False, checkpoint=path)
    assert lengths(path.parent) == {"run.1.npz": 100, "run.npz": 10}


def test_a_resume_from_an_earlier_point_keeps_the_later_one(path):
    first = prlmc_jax.load(path)
    resume(first, num_draws=50, checkpoint=path)
    with pytest.warns(UserWarning, match=r"run\.1\.npz"):
        resume(first, num_draws=10, checkpoint=path)
    assert lengths(path.parent) == {"run.1.npz": 150, "run.npz": 110}


def test_a_foreign_file_is_kept_and_an_empty_one_is_not(tmp_path):
    (tmp_path / "empty").touch()
    sample(num_draws=10, checkpoint=tmp_path / "empty")
    (tmp_path / "notes").write_text("mine")
    with pytest.warns(UserWarning, match=r"notes\.1"):
        sample(num_draws=10, checkpoint=tmp_path / "notes")
    assert sorted(file.name for file in tmp_path.iterdir()) == ["empty", "notes", "notes.1"]
    assert (tmp_path / "notes.1").read_text() == "mine"


def test_a_call_that_is_refused_leaves_the_file_where_it_was(path):
    with pytest.raises(ValueError, match="does not match"):
        prlmc_jax.resume(prlmc_jax.load(path), logdensity, args=(DATA * np.nan,), checkpoint=path)
    assert lengths(path.parent) == {"run.npz": 100}
