import numpy as np
import pytest
import stanli

from prlmc_jax.stan import names


@pytest.mark.parametrize(
    "declaration",
    [
        "real x",
        "matrix[2, 3] x",
        "array[2] vector[3] x",
        "array[2, 3] real x",
        "array[2] matrix[3, 4] x",
        "array[2, 3] row_vector[4] x",
    ],
)
def test_a_coordinate_is_named_for_the_element_that_it_moves(declaration):
    model = stanli.bridgestan_model(stan_code=f"parameters {{ vector[2] w; {declaration}; }}")
    places = model.param_constrain(np.arange(model.param_unc_num(), dtype=float)).astype(int)
    found = np.array(names.coordinates(model))[places]
    dotted = [name.replace("[", ".").replace(", ", ".").rstrip("]") for name in found]
    assert dotted == model.param_names()


def test_tuples_and_complex_numbers_are_split_into_parts():
    flat = ["t:1", "t:2.1", "t:2.2", "z.1.real", "z.1.imag", "z.2.real", "z.2.imag"]
    found = {name: where.tolist() for name, where in names.places(flat).items()}
    assert found == {"t:1": 0, "t:2": [1, 2], "z.real": [3, 5], "z.imag": [4, 6]}
