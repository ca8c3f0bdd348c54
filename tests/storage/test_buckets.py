"""Every output, and scratch, at a URL: in memory, and in the slow tests on a real S3 server."""

import os
import subprocess
import sys
import uuid

import dask
import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pixell import enmap

import daskscreen as ds
from daskscreen.physics.grid import Grid
from daskscreen.sky.stored import stored_fields
from daskscreen.storage import drafts, fields
from daskscreen.storage.fields import ChunkFiles
from daskscreen.storage.layout import map_dataset
from daskscreen.storage.locations import Location, matches
from daskscreen.storage.outputs import new_entries, new_store
from daskscreen.tasks import open_scratch
from tests.cluster.checks import assert_same_result
from tests.cluster.processes import free_ports

slow = pytest.mark.slow
on_s3 = pytest.mark.parametrize("bucket", ["s3"], indirect=True)
GRID = Grid.covering((0, 20), (0, 1), 0.5)
VALUES = np.random.default_rng(0).normal(0, 100, GRID.shape).astype("f4")
ROWS = pd.DataFrame({"ra": np.linspace(10, 40, 50), "dec": 0.5})


@pytest.fixture(params=["memory", pytest.param("s3", marks=slow)])
def bucket(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if request.param == "s3":
        yield request.getfixturevalue("s3")
    else:
        yield (url := Location(f"memory://bucket/{uuid.uuid4().hex}"))
        url.remove()
    assert not list(tmp_path.glob("*:")), "a URL was taken for a local path"


def sky(values=VALUES):
    return map_dataset(GRID, {"I": values})


def drafts_in(folder):
    return [name for name in folder.files() if ".partial" in name]


@slow
@on_s3
def test_a_stack_goes_to_a_bucket_and_comes_back(bucket, patch, cli, caplog):
    options = {"covariance": "bootstrap"}
    expected = ds.stack(patch.map, patch.catalog, scratch=patch.scratch, **options)
    ds.stack(patch.map, patch.catalog, out=bucket / "out", **options)
    assert_same_result(ds.open_result(bucket / "out"), expected)
    assert (bucket / "out/profile.png").read_bytes().startswith(b"\x89PNG")
    assert (
        ds.info(bucket / "out")["kind"] == ds.info(bucket / "out/result.zarr")["kind"] == "result"
    )
    expected.to_netcdf("result.nc")
    (bucket / "result.nc").copy_from(Location("result.nc"))
    assert_same_result(ds.open_result(bucket / "result.nc"), expected)
    with pytest.raises(ds.InputError, match="`overwrite=True`"):
        ds.stack(patch.map, patch.catalog, out=bucket / "out")
    again = cli("stack", patch.map, patch.catalog, "--out", f"{bucket}/out/", "--overwrite")
    assert "Reusing the legs" in again.output
    assert ds.open_result(bucket / "out").attrs["covariance"] == "jackknife"
    assert not drafts_in(bucket)


@slow
@on_s3
def test_every_other_command_writes_there_what_it_writes_on_disk(bucket, tmp_path):
    found = []
    for to in (bucket, tmp_path):
        ds.simulate(to / "sim", ra_range=(0, 5), dec_range=(0, 4), density=0.05, holes=2)
        ds.import_map(to / "sim/map.fits", to / "map.zarr", mask=to / "sim/mask.fits", beam=1.6)
        ds.import_catalog(to / "sim/catalog.parquet", to / "rows")
        legs = ds.filter_map(to / "map.zarr", to / "legs.zarr", filters="lensing-safe")
        rows = ds.photometry(to / "legs.zarr", to / "rows", out=to / "photometry").compute()
        tau = ds.reconstruct(to / "map.zarr", to / "tau.zarr", n_sims=2, catalog=to / "rows")
        ds.forecast(experiment="act", sample="cmass", out=to / "forecast")
        assert (to / "tau.png").exists()
        found.append((legs.load(), tau.load(), rows, (to / "forecast/forecast.csv").read_bytes()))
    there, here = found
    xr.testing.assert_equal(there[0], here[0])
    xr.testing.assert_equal(there[1], here[1])
    pd.testing.assert_frame_equal(there[2], here[2], check_exact=True)
    assert there[3] == here[3] and (here[2]["status"] == "used").any()
    assert not drafts_in(bucket)
    xr.testing.assert_equal(xr.open_zarr(str(bucket / "legs.zarr"))["large"], here[0]["large"])


@slow
@pytest.mark.parametrize("bucket", ["memory"], indirect=True)
def test_the_demo_prints_a_command_with_its_urls(bucket, cli):
    assert f"{bucket}/map.fits" in cli("demo", "--out", bucket).output.replace("\n", "")
    assert ds.open_result(bucket)["n_used"] > 0


@pytest.mark.parametrize("consolidated", [True, False])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_store_of_zarr_format_3_opens(bucket, consolidated):
    sky().to_zarr(str(bucket / "three"), zarr_format=3, consolidated=consolidated)
    np.testing.assert_array_equal(ds.open_map(bucket / "three")["I"], VALUES)
    assert ds.info(bucket / "three")["kind"] == "map"


@slow
def test_filter_keeps_its_imported_map_until_it_has_looked_at_the_apodisation(patch, tmp_path):
    mask = enmap.read_map(str(patch.map)) * 0 + 1
    mask[:, :100] = np.linspace(0, 1, 100)
    for out in (tmp_path / "legs.zarr", Location(f"memory://{tmp_path.name}/legs.zarr")):
        assert "dimming" in ds.filter_map(patch.map, out, mask=mask).attrs
    assert not drafts_in(out.parent)
    out.parent.remove()


def test_a_pattern_matches_in_order(bucket):
    for name in ("b.fits", "a.fits", "c.txt"):
        (bucket / name).write_bytes(b"1")
    assert [Location(found).name for found in matches(bucket / "*.fits")] == ["a.fits", "b.fits"]
    assert Location(matches(bucket / "*.txt")[0]).read_bytes() == b"1"


def test_a_store_that_is_replaced_is_read_anew_and_may_be_its_own_source(bucket):
    for values in (VALUES, -VALUES):
        written = ds.import_map(sky(values), bucket / "map.zarr", overwrite=True)
        np.testing.assert_array_equal(written["I"], values)
    again = ds.import_map(bucket / "map.zarr", bucket / "map.zarr", beam=2, overwrite=True)
    np.testing.assert_array_equal(again["I"], -VALUES)


def test_a_failure_keeps_the_earlier_output_and_a_users_files_are_never_replaced(bucket):
    with new_store(bucket / "store", overwrite=False) as draft:
        (draft / "part").write_bytes(b"first")
    with pytest.raises(KeyboardInterrupt), new_store(bucket / "store", overwrite=True) as draft:
        (draft / "part").write_bytes(b"second")
        raise KeyboardInterrupt
    assert (bucket / "store/part").read_bytes() == b"first" and not drafts_in(bucket)
    (bucket / "store/notes").write_bytes(b"mine")
    for writing in (new_store(bucket / "store", True), new_entries(bucket, ["store"], True)):
        with pytest.raises(ds.InputError, match="did not write"), writing:
            pass
    for written in ("ab", "a"):
        with new_entries(bucket, ["a", "b"], overwrite=True) as draft:
            for name in written:
                (draft / name).write_text(written)
    assert {name for name in bucket.files() if "." not in name} == {
        "a",
        "store/part",
        "store/notes",
    }


def test_chunks_are_read_by_rows_and_a_cut_one_is_damage(bucket, monkeypatch):
    monkeypatch.setattr(fields, "CACHE_BYTES", 3000)
    files = ChunkFiles(bucket, (70, 45), (32, 16), VALUES.dtype)
    files[:, :] = values = VALUES[:70, :45]
    for box in (np.s_[:, :], np.s_[30:35, 3:40], np.s_[31:34, 3:], np.s_[1::7, ::-2], (69, 44)):
        np.testing.assert_array_equal(files[box], values[box])
        assert fields.cache.size <= 3000
    (bucket / "0.0").write_bytes(bytes(1000))
    with pytest.raises(ds.InputError, match="cut off"):
        files[:, :]


def test_a_packed_mask_is_small_and_opens_with_xarray_and_a_cut_one_is_damage(bucket):
    given = ds.open_map(sky(), mask=VALUES > -1)
    ds.import_map(given, bucket / "map.zarr")
    size = (bucket / "map.zarr/mask").files()["0.0"].size
    for opened in (ds.open_map(bucket / "map.zarr"), xr.open_zarr(bucket / "map.zarr")):
        np.testing.assert_array_equal(opened["mask"], given["mask"])
    assert size < 0.9 * 512 * min(VALUES.shape[1], 2048)
    chunk = bucket / "map.zarr/mask/0.0"
    chunk.write_bytes(chunk.read_bytes()[:-9])
    with pytest.raises(ds.InputError, match="cut off"):
        ds.open_map(bucket / "map.zarr")["mask"].load()


@slow
def test_long_and_short_reads_of_a_remote_file_follow_each_other(s3):
    (s3 / "file").write_bytes(content := np.random.default_rng(0).bytes(3_000_001))
    with (s3 / "file").open(2**10) as file:
        parts = [file.read(count) for count in (9, 2**20, 5000, 2**21, 2**20)]
    assert b"".join(parts) == content and not parts[-1]


@slow
def test_a_frame_with_keys_of_its_own_is_read_with_those_alone(s3, tmp_path, monkeypatch):
    ds.import_catalog(ROWS, s3 / "rows")
    with pytest.raises(ds.InputError, match="is an input of this run"):
        ds.import_catalog(dd.read_parquet(str(s3 / "rows"))[["ra", "dec"]], s3 / "rows")
    keys = {"key": os.environ["AWS_ACCESS_KEY_ID"], "secret": os.environ["AWS_SECRET_ACCESS_KEY"]}
    monkeypatch.setitem(fsspec.config.conf, "s3", keys | {"secret": "wrong"})
    frame = dd.read_parquet(str(s3 / "rows"), storage_options=keys)
    assert len(ds.import_catalog(frame, tmp_path / "rows")) == len(ROWS)


def test_a_damaged_store_in_scratch_is_made_again(bucket, patch):
    first = ds.stack(patch.map, patch.catalog, scratch=bucket)
    (bucket / next(name for name in bucket.files() if name.endswith("small_samples/0.0"))).unlink()
    assert_same_result(ds.stack(patch.map, patch.catalog, scratch=bucket), first)
    assert sum(name.endswith("small_samples/.zarray") for name in bucket.files()) == 1


@slow
def test_tags_prove_a_store_unchanged_so_it_is_read_in_place(s3, traffic):
    def stored():
        with open_scratch(s3 / "scratch") as scratch:
            return stored_fields(ds.open_map(s3 / "map.zarr"), scratch)[1]

    ds.import_map(sky(), s3 / "map.zarr")
    before = traffic()["bytes sent"]
    assert (key := stored()) == stored()
    assert 0 < traffic()["bytes sent"] - before < 2**20 and not (s3 / "scratch").exists()
    with pytest.raises(ds.InputError, match="changed since"), open_scratch(None) as scratch:
        stored_fields(ds.open_map(s3 / "map.zarr"), scratch)
        (s3 / "map.zarr/I/0.1").write_bytes(bytes((s3 / "map.zarr/I").files()["0.1"].size))
    assert stored() != key


JOB = """
import sys
from daskscreen.tasks import open_scratch
with open_scratch(sys.argv[1]) as scratch, scratch.temporary() as work:
    (work / "file").save()
    def build(store):
        (store / "chunk").save()
        print(flush=True)
        sys.stdin.read()
    scratch.cached_store("legs", "key", build)
"""


@slow
@pytest.mark.parametrize("machine", ["this", "another"])
def test_a_killed_jobs_drafts_go_and_a_living_ones_stay(s3, machine, tmp_path, monkeypatch):
    def left():
        with open_scratch(s3):
            return len(s3.files())

    env = os.environ | ({"TMPDIR": str(tmp_path)} if machine == "another" else {})
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", JOB, s3], env=env, **pipes) as job:
        job.stdout.readline()
        assert left() == 2
        job.kill()
    if machine == "another":
        assert left() == 2
        monkeypatch.setattr(drafts, "ABANDONED_AFTER_SECONDS", -5)
    assert left() == 0


@slow
@pytest.mark.parametrize(
    ("name", "settings", "phrase"),
    [
        ("absent", {}, "bucket of s3://absent/.* does not exist"),
        ("bucket", {"secret": "wrong"}, "Access to s3://bucket/.* is refused"),
        ("bucket", {"anon": True}, "Access to s3://bucket/.* is refused"),
        ("bucket", {"endpoint_url": "closed"}, "has failed for 0.1 s"),
    ],
)
def test_a_missing_bucket_a_refusal_and_a_dead_store_are_named(
    s3, patch, monkeypatch, name, settings, phrase
):
    if "endpoint_url" in settings:
        once = {"retries": {"total_max_attempts": 1}}
        settings = {"endpoint_url": f"http://127.0.0.1:{free_ports(1)[0]}", "config_kwargs": once}
    monkeypatch.setitem(
        fsspec.config.conf, "s3", {"key": "dummy", "secret": "dummy-secret"} | settings
    )
    url = f"s3://{name}/folder"
    calls = [
        lambda: ds.stack(patch.map, patch.catalog, scratch=url),
        lambda: ds.stack(patch.map, patch.catalog, out=url),
        lambda: ds.import_map(patch.map, f"{url}/map.zarr"),
        lambda: ds.open_result(url),
        lambda: ds.info(f"{url}/map.fits"),
        lambda: ds.open_catalog(f"{url}/rows.parquet"),
    ]
    for call in calls:
        with (
            dask.config.set({"daskscreen.retry-for": 0.1}),
            pytest.raises(ds.InputError, match=phrase),
        ):
            call()


def test_a_missing_extra_and_an_unknown_protocol_are_named(patch, monkeypatch):
    monkeypatch.setitem(sys.modules, "gcsfs", None)
    for url, phrase in (("gs://bucket/a", r"\[gcs\]"), ("nowhere://bucket/a", "Check the URL")):
        with pytest.raises(ds.InputError, match=phrase):
            ds.stack(patch.map, patch.catalog, scratch=url)
        with pytest.raises(ds.InputError, match=phrase):
            ds.open_catalog(url)
