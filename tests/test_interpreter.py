import ast
import gc
import sys
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager

import pytest
from pixell import enmap

import daskscreen as ds
from tests.skies import positions


@contextmanager
def a_rival_in_every_parse():
    """The collector runs often. Where it interrupts a task's parse, another thread parses."""
    rivals, thresholds = [], gc.get_threshold()

    def interrupt(phase, _):
        caller = sys._getframe().f_back
        in_task = not threading.current_thread().name.startswith(("Main", "rival"))
        if in_task and caller and caller.f_code.co_filename == ast.__file__:
            rivals.append(pool.submit(ast.literal_eval, "1"))
            wait(rivals[-1:], timeout=0.002)

    with ThreadPoolExecutor(1, "rival") as pool:
        gc.set_threshold(2, 10**9, 10**9)
        gc.callbacks.append(interrupt)
        try:
            yield
        finally:
            gc.callbacks.remove(interrupt)
            gc.set_threshold(*thresholds)
    assert {rival.result() for rival in rivals} == {1}


def test_a_stack_survives_threads_that_parse_at_once(patch):
    """numpy parses the header of each file of a catalog's grid."""
    objects = positions(*enmap.read_map_geometry(str(patch.map)), 60_000, 0)
    options = {"covariance": "analytic", "scratch": patch.scratch}
    calm = ds.stack(patch.map, objects, **options)
    with a_rival_in_every_parse():
        rushed = ds.stack(patch.map, objects, **options)
    assert rushed["error"].values == pytest.approx(calm["error"].values)
