"""Jupyter's Stop button, in a real kernel, and clusters that have no worker."""

import re
import time
from contextlib import nullcontext
from importlib.util import find_spec

import dask
import pytest
from distributed import Client, LocalCluster, WorkerPlugin

import daskscreen as ds
from daskscreen.tasks import compute, futures
from daskscreen.tasks.cluster import reporting
from tests.cluster.processes import PATIENCE, Cluster, environment, require, wait_for

pytestmark = pytest.mark.slow
LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
LOCAL |= {"protocol": "tcp://"}


class Kernel:
    def __init__(self, manager, client):
        self.manager, self.client = manager, client

    def run(self, code, stop_when=None):
        """The cell's errors, and all else that it shows."""
        cell, errors, shown = self.client.execute(code), [], ""
        if stop_when:
            wait_for(stop_when, "the moment to stop")
            self.manager.interrupt_kernel()
        while True:
            message = self.client.get_iopub_msg(timeout=PATIENCE)
            content, is_ours = message["content"], message["parent_header"].get("msg_id") == cell
            errors += [content] if "ename" in content else []
            shown += content.get("text", "") + content.get("data", {}).get("text/plain", "")
            if is_ours and content.get("execution_state") == "idle":
                return errors, shown


@pytest.fixture
def kernel(tmp_path):
    require(find_spec("ipykernel"), "needs the extra notebooks")
    from jupyter_client.manager import start_new_kernel

    manager, client = start_new_kernel(PATIENCE, cwd=tmp_path, env=environment())
    kernel = Kernel(manager, client)
    kernel.run("import daskscreen as ds\nfrom distributed import Client")
    yield kernel
    client.stop_channels()
    manager.shutdown_kernel(now=True)


def long_stack(survey):
    options = "covariance='simulations', n_sims=400, scratch='scratch'"
    return f"ds.stack('{survey.sky}', '{survey.catalog}', {options})"


def test_stop_ends_the_tasks_on_a_cluster_before_their_scratch_goes(
    kernel, cluster, survey, tmp_path
):
    journal = tmp_path / "journal.txt"

    class Journal(WorkerPlugin):
        def transition(self, key, start, finish, **_):
            with journal.open("a") as file:
                print(key, finish, file=file)

    def is_simulating():
        return journal.exists() and re.search(r"in_memory.* executing", journal.read_text())

    with cluster.client() as client:
        client.register_plugin(Journal(), name="journal")
        try:
            kernel.run(f"client = Client('{cluster.address}')")
            (error,), shown = kernel.run(long_stack(survey), stop_when=is_simulating)
            running = client.run(lambda dask_worker: len(dask_worker.active_keys))
            then = journal.read_text(), set((tmp_path / "scratch").rglob("*"))
            errors, later = kernel.run("import time; time.sleep(2)")
            assert then == (journal.read_text(), set((tmp_path / "scratch").rglob("*")))
        finally:
            client.unregister_worker_plugin("journal")
    assert error["ename"] == "KeyboardInterrupt" and not errors and not any(running.values())
    assert "Error" not in shown + later and " error" not in then[0]
    assert len(re.findall(r"in_memory.* executing", then[0])) < 20
    assert not list((tmp_path / "scratch").glob(".*partial"))


def test_after_stop_a_local_cluster_says_what_to_do_and_that_works(kernel, survey, tmp_path):
    kernel.run(f"client = Client(n_workers=1, **{LOCAL})")
    (error,), _ = kernel.run(long_stack(survey), lambda: list(tmp_path.glob("scratch/*legs*")))
    assert error["ename"] == "KeyboardInterrupt"
    stack = f"ds.stack('{survey.sky}', '{survey.catalog}', where='id >= 0')['n_input'].item()"
    (error,), _ = kernel.run(stack)
    assert error["ename"] == "InputError" and "client.shutdown()" in error["evalue"]
    errors, shown = kernel.run(f"client.shutdown()\n{stack}")
    assert not errors and shown.endswith(str(len(survey.rows)))


def test_a_cluster_that_asked_for_no_worker_is_refused_and_an_adaptive_one_is_not(monkeypatch):
    monkeypatch.setattr(futures, "GRACE", 0.3)
    with LocalCluster(n_workers=0, processes=False, **LOCAL) as local, Client(local):
        with pytest.raises(ds.InputError, match=r"cluster\.scale\(N\)"):
            compute(dask.delayed(abs)(-1), label="")
        local.adapt(maximum=1, interval="1s")
        assert compute(dask.delayed(abs)(-1), label="") == 1


def test_a_scheduler_is_not_waited_on_for_ever(survey, tmp_path):
    patience = dask.config.set({"daskscreen.wait-for-workers": "1 s"})
    with patience, Cluster(tmp_path) as empty, empty.client():
        start = time.monotonic()
        with pytest.raises(ds.InputError, match=r"no worker for \d+ s.*wait-for-workers"):
            ds.stack(survey.sky, survey.catalog)
        assert time.monotonic() - start > 1


def test_a_task_on_a_lone_thread_may_run_a_graph_of_its_own():
    with Client(n_workers=1, processes=False, **LOCAL) as client:
        outer = client.submit(lambda: compute(dask.delayed(abs)(-1), label=""))
        assert outer.result(PATIENCE) == 1
        # A step with no tasks, as when every realisation is reused, has a progress bar too.
        with reporting(lambda label: nullcontext(lambda done, total: None)):
            assert compute([], label="Simulating") == []
