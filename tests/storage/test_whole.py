"""Whole or refused: a write that is cut at any step, and damage to any file."""

import itertools
import os
import shutil
import sys
import uuid
from contextlib import suppress
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import daskscreen as ds
from daskscreen.api.reports import write_entries
from daskscreen.errors import StoreError
from daskscreen.physics.grid import Grid
from daskscreen.storage import locations
from daskscreen.storage.layout import map_dataset
from daskscreen.storage.locations import Location
from daskscreen.storage.stores import STAMP
from daskscreen.tasks import Scratch, scratch

slow = pytest.mark.slow
GRID = Grid.covering((0, 20), (0, 0.1), 0.5)
KINDS = ("result", "map", "catalog", "in place")
RELEASED = Path(__file__).parents[1] / "compatibility/format-1"


class Output:
    """One kind of output, whose every number tells which `value` it was written with."""

    def __init__(self, kind, out):
        self.kind, self.out = kind, out

    def write(self, value, overwrite=True):
        if self.kind == "map":
            sky = map_dataset(GRID, {"I": np.full(GRID.shape, value, "f4")})
            ds.import_map(sky, self.out, overwrite=overwrite)
        elif self.kind == "in place" and value > 1:
            ds.import_catalog(self.out, self.out, overwrite=overwrite)
        elif self.kind == "result":
            result = xr.Dataset({"a": ("x", [value * 1.0])}, attrs=STAMP | {"kind": "result"})
            entries = {"table": str(value).encode(), "result.zarr": result}
            write_entries(self.out, list(entries), overwrite, entries, [])
        else:
            rows = pd.DataFrame({"ra": np.linspace(10, 40, 12), "dec": 0.5, "value": value})
            ds.import_catalog(dd.from_pandas(rows, 4 - value), self.out, overwrite=overwrite)

    def read(self):
        if self.kind == "map":
            values = ds.open_map(self.out)["I"].values
        elif self.kind == "result":
            values = [ds.open_result(self.out)["a"].item()]
            values += [int((self.out / "table").read_bytes())] if self.out.holds("table") else []
        else:
            values = ds.open_catalog(self.out)["value"].compute()
            assert len(values) == 12
        (value,) = np.unique(values)
        return value


CUT = {"step": None}
_CHANGES = {"os.rename", "os.remove", "os.rmdir", "os.mkdir", "ctypes.dlopen"}


def _audited(event, args, cut=CUT):  # The hook outlives this module's globals.
    if not cut["step"]:
        return
    writes = event == "open" and isinstance(args[2], int) and args[2] & (os.O_WRONLY | os.O_RDWR)
    if event in _CHANGES or writes:
        cut["step"]()


@pytest.fixture(scope="session")
def disk_steps():
    """Has Python call CUT["step"] before each change to a disk. Such a hook cannot be removed."""
    sys.addaudithook(_audited)


@pytest.mark.parametrize(
    ("kind", "swaps"),
    [("result", True), ("result", False), ("map", True)]
    + [pytest.param(kind, False, marks=slow) for kind in ("map", "catalog", "in place")],
)
def test_a_write_to_a_disk_that_is_killed_at_any_step_leaves_the_old_or_the_new(
    tmp_path, disk_steps, monkeypatch, kind, swaps
):
    """A kill leaves just what is on the disk, so each state is copied. NFS `swaps` no folders."""
    if not swaps:
        monkeypatch.setattr(locations, "_exchanged", lambda *_: False)
    live, states = tmp_path / "live", {}

    def copy():
        CUT["step"] = None
        with suppress(OSError):
            names = (os.path.relpath(at, live) for at in live.rglob("*"))
            if (seen := frozenset(name for name in names if ".partial" not in name)) not in states:
                states[seen] = shutil.copytree(live, tmp_path / str(len(states)))
        CUT["step"] = copy

    (output := Output(kind, Location(live / "out"))).write(1)
    with monkeypatch.context() as patched, dask.config.set(scheduler="sync"):
        patched.setitem(CUT, "step", copy)
        output.write(2)
    found = []
    for state in [*states.values(), live]:
        found.append((cut := Output(kind, Location(state / "out"))).read())
        cut.write(3)
        assert cut.read() == (1 if kind == "in place" else 3)
        assert not list(state.rglob("*.old")) and not list(state.glob("**/.*-*.partial"))
    assert found == sorted(found) and set(found) == ({1} if kind == "in place" else {1, 2})


@slow
@pytest.mark.study("result")
@pytest.mark.parametrize("kind", ["result", "catalog"])
@pytest.mark.filterwarnings("ignore:The draft")
def test_a_write_to_a_disk_that_fails_at_any_step_leaves_the_old_or_the_new(
    tmp_path, disk_steps, monkeypatch, kind
):
    def fail():
        if next(count) == step:
            raise OSError(28, "No space left on device")

    output = Output(kind, Location(tmp_path / "out"))
    for step in itertools.count():
        output.write(1)
        assert output.read() == 1
        count = itertools.count()
        with (
            monkeypatch.context() as patched,
            suppress(OSError, ds.InputError),
            dask.config.set(scheduler="sync"),
        ):
            patched.setitem(CUT, "step", fail)
            output.write(2)
        assert output.read() in (1, 2)
        if next(count) <= step:
            break
    assert step > 10 and output.read() == 2


@pytest.mark.parametrize(
    ("kind", "store"),
    [("catalog", "memory"), *(pytest.param(kind, "memory", marks=slow) for kind in KINDS[:2])]
    + [pytest.param(kind, "s3", marks=slow) for kind in KINDS],
)
@pytest.mark.study("result-s3", "map-s3")
@pytest.mark.filterwarnings("ignore:The draft")
def test_a_write_to_a_bucket_that_is_cut_at_any_request_is_old_new_or_refused(
    request, monkeypatch, kind, store
):
    """From the cut on no request gets through, as after a kill."""

    def cut(address, ask, sending=None):
        if sending is not None and next(count) >= step:
            raise StoreError("The job was killed.")
        return asked(address, ask, sending)

    root = request.getfixturevalue("s3") if store == "s3" else Location(f"memory://{uuid.uuid4()}")
    asked, output, outcomes = locations.request, Output(kind, root / "out"), []
    old, new = (1, 1) if kind == "in place" else (1, 2)
    output.write(1)
    for step in itertools.count():
        count = itertools.count()
        with monkeypatch.context() as patched, suppress(StoreError):
            patched.setattr(locations, "request", cut)
            output.write(2)
        try:
            outcomes.append(output.read())
        except ds.InputError:
            outcomes.append(None)
        if next(count) <= step:
            break
        # What was left unfinished needs no --overwrite.
        if kind == "in place" and outcomes[-1] is None:
            output.write(2)
        elif outcomes[-1] != old:
            output.write(1, overwrite=outcomes[-1] is not None)
        assert output.read() == old
    assert set(outcomes) == {old, None, new} and outcomes[-1] == new
    output.write(2)
    assert not [name for name in root.files() if ".partial/" in name]
    root.remove()


def harmed(content, how, at):
    """A file's bytes, cut short, zeroed from some place on, or with one bit flipped."""
    at = int(at * len(content))
    flipped = content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]
    return {"cut": content[:at], "zeroed": content[:at].ljust(len(content), b"\0")}.get(
        how, flipped
    )


def harm(path, how, at):
    """Damage a file and set its time back. It returns the bytes that it had, or None if equal."""
    content, before = path.read_bytes(), path.stat()
    if how == "gone":
        path.unlink()
        return content
    path.write_bytes(changed := harmed(content, how, at))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    return None if changed == content else content


HARMS = st.tuples(st.sampled_from(["cut", "zeroed", "flipped", "gone"]), st.floats(0, 0.99))


@pytest.fixture(scope="module")
def stacked(patch, tmp_path_factory):
    out = tmp_path_factory.mktemp("stacked")
    return out, ds.stack(patch.map, patch.catalog, radii=[2, 4], out=out)


@settings(max_examples=2)
@given(st.integers(0, 2**32))
def test_damage_to_any_file_of_a_result_is_an_error_that_names_it(stacked, seed):
    (out, result), random = stacked, np.random.default_rng(seed)
    files = [at for at in (out / "result.zarr").rglob("*") if at.is_file()]
    for path in (at for at in sorted(files) if at.name != ".daskscreen.json"):
        how = random.choice(["cut", "zeroed", "flipped", "gone"])
        if content := harm(path, how, random.random()):
            try:
                found = ds.open_result(out)
            except ds.InputError as error:
                assert str(path) in str(error) or path.name == ".zmetadata"
            else:  # A flip may only turn the index's blank into another.
                assert path.name == ".zmetadata" and found.identical(result)
            path.write_bytes(content)
    xr.testing.assert_equal(xr.open_zarr(out / "result.zarr")["profile"], result["profile"])


@settings(max_examples=4)
@given(HARMS)
def test_damage_to_any_file_of_scratch_is_seen(stacked, how):
    stores = sorted((stacked[0] / "scratch").iterdir())
    assert {store.name.split("-")[0] for store in stores} >= {"map", "legs", "catalog"}
    for store in stores:
        for path in (at for at in store.rglob("*") if at.is_file() and at.name != scratch.SEAL):
            assert scratch._is_whole(Location(store))
            if content := harm(path, *how):
                assert not scratch._is_whole(Location(store)), path
                path.write_bytes(content)


@slow
def test_damaged_scratch_is_made_again_and_gives_the_same_numbers(patch, tmp_path, monkeypatch):
    def run():
        errors = {"covariance": "simulations", "n_sims": 4, "radii": [2, 4]}
        result = ds.stack(patch.map, patch.catalog, scratch=tmp_path, **errors)
        return result[["profile", "covariance"]]

    monkeypatch.setattr(scratch, "BYTES_IN_TASK", 2**20)
    first, random = run(), np.random.default_rng(0)
    for store in sorted(tmp_path.iterdir()):
        largest = max((at for at in store.rglob("*") if at.is_file()), key=os.path.getsize)
        for path in (largest, *store.glob(scratch.SEAL)):
            harm(path, random.choice(["cut", "zeroed", "flipped"]), random.uniform(0.1, 0.6))
            xr.testing.assert_allclose(run(), first, rtol=1e-6, atol=0)


@given(HARMS)
def test_a_damaged_realisation_does_not_count_as_saved(tmp_path_factory, how):
    folder = Scratch(path := tmp_path_factory.mktemp("saved"))
    for name in "ab":
        (folder / name).save(np.arange(1.0, 50))
    is_harmed = harm(path / "b", *how)
    assert folder.saved("abc") == ({"a"} if is_harmed else {"a", "b"})


def test_a_cut_chunk_of_a_released_result_is_refused(tmp_path):
    """It has no checksums, and Blosc would decode what is left."""
    chunk = next(shutil.copytree(RELEASED / "result.zarr", tmp_path / "a.zarr").glob("profile/0*"))
    harm(chunk, "cut", 0.7)
    with pytest.raises(ds.InputError, match=f"{chunk} is missing or cut off"):
        ds.open_result(tmp_path / "a.zarr")


@pytest.mark.parametrize(("form", "more"), [(2, {}), (3, {}), (3, {"shards": (12, 2400)})])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_compressed_map_is_read_as_edited_and_a_cut_chunk_is_damage(tmp_path, form, more):
    values = np.random.default_rng(0).normal(0, 100, GRID.shape).astype("f4")
    encoding = {"I": {"chunks": (12, 1200), **more}}
    map_dataset(GRID, {"I": values}).to_zarr(tmp_path, zarr_format=form, encoding=encoding)
    zarr.open_group(tmp_path)["I"][3, 4] = values[3, 4] = 7
    np.testing.assert_array_equal(ds.open_map(tmp_path)["I"], values)
    harm(max((tmp_path / "I").rglob("*"), key=os.path.getsize), "cut", 0.9)
    with pytest.raises(ds.InputError, match=f"{tmp_path}/I.* cut off"):
        ds.open_map(tmp_path)["I"].load()
