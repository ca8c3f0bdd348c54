import os
import subprocess
import sys
import time
import uuid

import pytest

from daskscreen.errors import InputWarning
from daskscreen.storage import drafts
from daskscreen.storage.drafts import draft_beside
from daskscreen.storage.locations import Location

JOB = """
import sys
from daskscreen.storage.locations import Location
from daskscreen.storage.drafts import draft_beside
with draft_beside(Location(sys.argv[1])) as draft:
    (draft / "chunk").write_bytes(b"")
    print(draft.name, flush=True)
    sys.stdin.read()
"""


def left_after_another_job(folder):
    with draft_beside(Location(folder / "other")):
        pass
    return {path.name for path in folder.iterdir()}


def age(path, days):
    os.utime(path, (time.time() - days * 86400,) * 2)


def test_a_draft_stays_while_its_job_lives_and_goes_once_it_is_killed(tmp_path):
    words = [sys.executable, "-c", JOB, tmp_path / "legs.zarr"]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as job:
        name = job.stdout.readline().strip()
        for path in (tmp_path / name / "chunk", tmp_path / name):
            age(path, 30)
        assert left_after_another_job(tmp_path) == {name}
        (tmp_path / name / "chunk").touch()
        job.kill()
    assert left_after_another_job(tmp_path) == set()


def test_another_machines_draft_goes_only_after_a_week_without_a_write(tmp_path):
    days = {
        ".idle.zarr.0123abcd-0123456789ab.partial": 8,
        ".idle.zarr.0123abcd.partial": 8,
        ".busy.zarr.0123abcd-0123456789ab.partial": 6,
        ".busy.zarr.0123abcd.partial": 0,
        ".mine.partial": 30,
    }
    for name, since in days.items():
        (tmp_path / name / "I").mkdir(parents=True)
        (tmp_path / name / "I/0.0").touch()
        age(tmp_path / name / "I/0.0", since)
        age(tmp_path / name, 30)
    assert left_after_another_job(tmp_path) == {name for name in days if "idle" not in name}


@pytest.mark.parametrize("in_bucket", [False, True])
def test_a_live_draft_outlasts_a_node_that_sees_no_lock(tmp_path, monkeypatch, in_bucket):
    """The nodes share their temporary folder, and the draft is older than an abandoned one."""
    folder = Location(f"memory://{uuid.uuid4()}" if in_bucket else tmp_path)
    monkeypatch.setattr(drafts, "PULSE_SECONDS", 0.01)
    with draft_beside(folder / "store") as draft, monkeypatch.context() as other:
        (draft / "chunk").write_bytes(b"1")
        written = (draft / "chunk").facts().written
        while not any(facts.written > written + 1e8 for facts in draft.files().values()):
            assert time.time_ns() < written + 30e9, "the draft shows no sign of life"
            time.sleep(0.01)
        other.setattr("fcntl.flock", lambda *_: None)
        other.setattr(drafts, "this_machine", lambda: "0123456789ab")
        other.setattr(drafts.time, "time", lambda: written / 1e9 + 7 * 86400 + 0.05)
        drafts.clear_abandoned(folder)
        assert draft.holds("chunk")
    assert not folder.files()


def test_a_draft_that_cannot_be_deleted_is_named_and_goes_next_time(tmp_path, monkeypatch):
    with monkeypatch.context() as patched, pytest.warns(InputWarning, match="chunk cannot be del"):
        patched.setattr("shutil.rmtree", lambda *_, **__: None)
        with draft_beside(Location(tmp_path / "store")) as draft:
            (draft / "chunk").write_bytes(b"1")
    assert left_after_another_job(tmp_path) == set()
