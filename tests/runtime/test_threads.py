import pytest
import threadpoolctl

from prlmc_jax.runtime import threads


def counts():
    return {library["num_threads"] for library in threads._blas().info()}


@pytest.mark.skipif(not counts(), reason="this BLAS has no limit to set")
@pytest.mark.parametrize(("allowed", "size", "used"), [(2, 10, 1), (2, 5000, 2), (1, 5000, 1)])
def test_blas_gets_no_more_threads_than_it_had_and_then_gets_them_back(allowed, size, used):
    with threadpoolctl.threadpool_limits(allowed, user_api="blas"):
        with threads.enough_for(size):
            assert counts() == {used}
        assert counts() == {allowed}
