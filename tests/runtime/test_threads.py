import pytest
import threadpoolctl

from prlmc_jax.runtime import threads


def counts():
    return {library["num_threads"] for library in threads._blas().info()}


@pytest.mark.skipif(not counts(), reason="this BLAS has no limit to set")
def test_blas_gets_its_threads_back_when_the_last_run_ends():
    with threadpoolctl.threadpool_limits(2, user_api="blas"):
        with threads.one_for_blas():
            with threads.one_for_blas():
                assert counts() == {1}
            assert counts() == {1}
        assert counts() == {2}
