"""Data as R, Windows and pandas give them reach Stan unchanged, or are refused."""

import json

import numpy as np
import pandas as pd
import pytest

from prlmc_jax.stan import data, program

CODE = """
data { int N; array[N] int k; matrix[N, 3] X; vector[1] one; real top; }
parameters { real x; }
model { x ~ std_normal(); }
generated quantities { real seen = k[2] + X[1, 2] + one[1] + is_inf(top); }
"""
GOOD = {"N": 2, "k": [0, 1], "X": [[0, 0.5, 0], [7, 0, 0]], "one": [10], "top": "Inf"}


def seen(source):
    model = program.built(CODE, source, 0).model
    return model.param_constrain(np.zeros(1), include_gq=True, rng=model.new_rng(0))[1]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_from_windows_editors(encoding, tmp_path):
    (path := tmp_path / "data.json").write_text(
        json.dumps(GOOD, indent=1), encoding, newline="\r\n"
    )
    assert seen(path) == seen(str(path)) == 12.5


@pytest.mark.parametrize(
    "changes",
    [
        {"N": [2], "one": 10},  # jsonlite, without and with auto_unbox
        {"N": 2.0, "k": [0.0, 1.0]},
        {"k": [False, True], "top": np.inf},
        {"N": np.int64(2), "k": range(2), "X": pd.DataFrame(GOOD["X"]), "one": (10,)},
        {"k": pd.Series([0, 1], dtype="Int64"), "X": pd.Series(list(np.array(GOOD["X"])))},
        {"k": pd.Categorical([0, 1]), "unused": ["a", None], "ragged": [[1], [1, 2]]},
    ],
)
def test_other_spellings_of_the_same_numbers(changes):
    assert seen(GOOD | changes) == 12.5


def test_numbers_keep_every_bit():
    numbers = [0.1 + 0.2, 1e-320, 3e9, -np.inf, np.nan]
    text = data.to_json(data.read("data", {"x": numbers}).arrays)
    np.testing.assert_array_equal(data.read("data", text).arrays["x"], numbers)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (
            GOOD | {"X": np.transpose(GOOD["X"])},
            r"shape \(3, 2\), but the program declares \(2, 3\)",
        ),
        (GOOD | {"X": np.ravel(GOOD["X"])}, r"shape \(6,\), but the program declares \(2, 3\)"),
        (GOOD | {"k": [1, 2, 3]}, "Stan says: mismatch in dimension.*name=k"),
        (GOOD | {"k": [1, 2.5]}, "Stan says: int variable contained non-int values"),
        (GOOD | {"k": [1, None]}, r"data\['k'\] has None at \[2\]"),
        (GOOD | {"k": [1, "NA"]}, r"data\['k'\] has 'NA' at \[2\]"),
        (GOOD | {"k": np.ma.array([1, 2], mask=[0, 1])}, "has masked values"),
        (GOOD | {"k": pd.to_datetime([1, 2])}, "holds dates"),
        (GOOD | {"X": [[1, 2, 3], [1]]}, "rows of different lengths"),
        (GOOD | {"N": "2"}, "without quotes"),
        ({"N": 2}, "data has no 'k'"),
        (None, "data has no 'N'"),
        ('{"N": 2,}', "cannot be read as JSON.*line 1"),
        ('{"N": 2, "N": 3}', "gives 'N' 2 times"),
    ],
)
def test_bad_data_are_explained(source, message):
    with pytest.raises(ValueError, match=message):
        seen(source)
