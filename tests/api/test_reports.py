import multiprocessing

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
