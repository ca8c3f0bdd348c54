import os
import subprocess
import sys
import time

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
