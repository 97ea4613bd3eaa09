import arviz
import jax.numpy as jnp
import numpy as np
import pytest


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(16, 100, *shape))


def test_variables_are_named_after_the_pytree(result):
    posterior = result.to_arviz().posterior
    assert set(posterior.data_vars) == {"beta", "group.scale"}
    assert posterior["beta"].dims == ("chain", "draw", "beta_dim_0")
    np.testing.assert_array_equal(posterior["beta"], result.draws["beta"])
    np.testing.assert_array_equal(posterior["group.scale"], result.draws["group"]["scale"])


def test_the_container_is_the_installed_versions_own(result):
    expected = arviz.from_dict({"posterior": {"x": noise()}} if is_version_1() else {"x": noise()})
    assert type(result.to_arviz()) is type(expected)


def is_version_1():
    return int(arviz.__version__.split(".")[0]) >= 1


def test_statistics_have_arviz_names_and_signs(result, gaussian):
    statistics = result.to_arviz().sample_stats
    assert set(statistics.data_vars) == {"lp", "diverging", "step_size", "acceptance_rate"}
    np.testing.assert_allclose(statistics["lp"], gaussian.logdensity(result.draws), atol=1e-9)
    assert statistics["diverging"].dtype == bool
    assert (statistics["step_size"] > 0).all()


def test_a_divergence_keeps_its_chain_and_draw(result_with):
    diverging = np.zeros((16, 100), bool)
    diverging[3, 41] = True
    found = result_with(diverging=diverging).to_arviz().sample_stats["diverging"]
    np.testing.assert_array_equal(found, diverging)


def test_coords_and_dims_reach_arviz_summaries(result):
    data = result.to_arviz(coords={"input": ["age", "dose", "sex"]}, dims={"beta": ["input"]})
    np.testing.assert_array_equal(
        data.posterior["beta"].sel(input="dose"), result.draws["beta"][..., 1]
    )
    assert list(arviz.summary(data).index) == [
        "beta[age]",
        "beta[dose]",
        "beta[sex]",
        "group.scale",
    ]


def test_a_bare_array_is_called_x(result_with):
    assert list(result_with(position=noise(2)).to_arviz().posterior.data_vars) == ["x"]


def test_awkward_names_lose_no_data(result_with):
    renamed = {"chain": "chain__", "chain_": "chain_", "draw": "draw_", "a/b": "a.b_", "a.b": "a.b"}
    renamed |= {"lp": "lp", "v_dim_0": "v_dim_0", "v": "v", "school": "school_", "": "_"}
    position = {name: noise(2, seed=seed) for seed, name in enumerate(renamed)}
    posterior = result_with(position=position).to_arviz(dims={"lp": ["school"]}).posterior
    assert set(posterior.data_vars) == set(renamed.values())
    for name, new_name in renamed.items():
        np.testing.assert_array_equal(posterior[new_name], position[name])


def test_short_floats_are_widened_and_integers_kept(result_with):
    position = {"half": noise().astype(jnp.bfloat16), "count": (9 * noise()).astype(np.int32)}
    posterior = result_with(position=position).to_arviz().posterior
    assert (posterior["half"].dtype, posterior["count"].dtype) == (np.float32, np.int32)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"dims": {"c": ["i"]}}, ValueError, r"'c', but the draws hold only \['a', 'b'\]"),
        ({"dims": {"a": "i"}}, TypeError, "must be a list of names"),
        ({"dims": {"a": ["i", "j"]}}, ValueError, r"has shape \(2,\)"),
        ({"dims": {"a": ["chain"]}}, ValueError, "leave out 'chain'"),
        ({"dims": {"a": ["i"], "b": ["i"]}}, ValueError, "length 2, and for one of length 3"),
        ({"dims": ["i"]}, TypeError, "dims must be a dict"),
        ({"coords": {"i": [1, 2]}}, ValueError, "Name one in dims"),
        ({"coords": {"i": [1]}, "dims": {"a": ["i"]}}, ValueError, "must hold 2 labels"),
    ],
)
def test_bad_coords_and_dims_are_explained(result_with, options, error, message):
    with pytest.raises(error, match=message):
        result_with(position={"a": noise(2), "b": noise(3)}).to_arviz(**options)
