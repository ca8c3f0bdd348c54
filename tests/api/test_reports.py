import multiprocessing
import sys
import time
from contextlib import suppress

import psutil
import pytest

import daskscreen as ds
from daskscreen.api import reports
from tests.compatibility.stores import RINGS, SCALES, inputs


@pytest.fixture(scope="module")
def result():
    return ds.stack(*inputs(), covariance="analytic", **SCALES, **RINGS)


def test_the_helper_makes_the_same_files(result, monkeypatch):
    expected = reports.start(reports.reports_of, result)()
    monkeypatch.delattr("daskscreen.plot.stack.figures")  # The helper has its own.
    with reports.reports_aside():
        assert reports.start(reports.reports_of, result)() == expected
    tables = {"profile.ecsv", "covariance.txt", "joint_covariance.txt"}
    assert set(expected) == {*tables, "profile.png", "correlation.png"}


def test_the_files_are_made_even_if_the_helper_dies(result):
    others = set(multiprocessing.active_children())
    with reports.reports_aside():
        (helper,) = set(multiprocessing.active_children()) - others
        helper.kill()
        assert reports.start(reports.reports_of, result)()["profile.png"].startswith(b"\x89PNG")


def test_the_helper_draws_every_figure_of_a_stack_and_leaves_no_process(monkeypatch, tmp_path):
    for name in ("stack.figures", "sky.draw_sky"):
        monkeypatch.delattr(f"daskscreen.plot.{name}")
    others = set(multiprocessing.active_children())
    with reports.reports_aside():
        (helper,) = set(multiprocessing.active_children()) - others
        ds.stack(*inputs(), out=tmp_path, image=True, null="shifted", **SCALES, **RINGS)
        copies = psutil.Process(helper.pid).children()
    assert {path.stem for path in tmp_path.glob("*.png")} >= {"sky", "profile", "image", "null"}
    assert len(copies) == (sys.platform == "linux")
    deadline = time.monotonic() + 60
    while any(map(is_at_work, copies)):
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_at_work(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False
