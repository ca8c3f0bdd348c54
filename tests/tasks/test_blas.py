import dask
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from daskscreen.tasks import compute
from daskscreen.tasks.cluster import one_blas_thread


def blas_threads():
    names = [own for own in threadpool_info() if "numpy" in own["filepath"]]
    return {own["num_threads"] for own in names if own["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    with threadpool_limits(2, "blas"):
        if blas_threads() != {2}:
            pytest.skip("numpy's BLAS has no threads that can be set.")
        yield


def test_tasks_on_threads_get_one_blas_thread_unless_the_user_has_chosen(monkeypatch):
    assert compute(dask.delayed(blas_threads)(), label="") == {1}
    assert blas_threads() == {2}
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert compute(dask.delayed(blas_threads)(), label="") == {2}


def test_graphs_that_overlap_leave_the_threads_as_they_were():
    first, second = one_blas_thread(), one_blas_thread()
    first.__enter__(), second.__enter__()
    first.__exit__(None, None, None)
    assert blas_threads() == {1}
    second.__exit__(None, None, None)
    assert blas_threads() == {2}
