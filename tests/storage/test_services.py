"""Servers that throttle, break, stall and refuse: each works, or ends in time with its cause."""

import os
import re
import time
from email.utils import formatdate
from importlib.util import find_spec

import dask
import fsspec
import numpy as np
import pandas as pd
import pytest

import daskscreen as ds
from daskscreen.storage import requests
from daskscreen.storage.locations import Location
from tests.cluster.checks import assert_same_result
from tests.conftest import absent
from tests.storage.servers import BREAK, STALL, google_storage, relay, serving, site

slow = pytest.mark.slow
CONTENT = np.random.default_rng(0).bytes(10_000)
ROWS = pd.DataFrame({"ra": np.linspace(10, 40, 50), "dec": 0.5})
# Without these, gcsfs may ask the cloud's metadata address about the machine.
OFFLINE = {"GCSFS_NO_TELEMETRY": "1", "DO_NOT_TRACK": "1", "NO_GCE_CHECK": "true"}
OFFLINE |= {"GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT": "false"}


@pytest.fixture(params=["web", pytest.param("s3", marks=slow), pytest.param("gcs", marks=slow)])
def server(request, tmp_path, monkeypatch):
    """A server whose `folder` holds a `file`."""
    if request.param == "web":
        answer = site(tmp_path)
    elif request.param == "s3":
        folder, answer = request.getfixturevalue("s3"), relay(os.environ["AWS_ENDPOINT_URL"])
    else:
        find_spec("gcsfs") or absent("needs the extra gcs")
        folder, answer = Location("gs://survey/folder"), google_storage()
    with serving(answer) as server:
        if request.param == "gcs":
            for name, value in (OFFLINE | {"STORAGE_EMULATOR_HOST": server.url}).items():
                monkeypatch.setenv(name, value)
            settings = {"token": "anon", "endpoint_url": server.url, "project": "none"}
            monkeypatch.setitem(fsspec.config.conf, "gcs", settings)
            monkeypatch.setitem(fsspec.config.conf, "gs", settings)
        elif request.param == "s3":
            monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": server.url})
        server.folder = Location(server.url) if request.param == "web" else folder
        server.file = server.folder / "file"
        (tmp_path / "file" if request.param == "web" else server.file).write_bytes(CONTENT)
        server.log.clear()
        monkeypatch.setattr(requests, "_public", set())
        yield server


def on(*kinds):
    marked = [pytest.param(kind, marks=() if kind == "web" else slow) for kind in kinds]
    return pytest.mark.parametrize("server", marked, indirect=True)


def once(fault):
    faults = [fault]
    return lambda _: faults.pop() if faults else None


def s3_error(status, code):
    return status, {}, f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()


@pytest.fixture
def hasty(monkeypatch):
    monkeypatch.setattr(requests, "SHORTEST_SILENCE", 0.2)
    with dask.config.set({"daskscreen.retry-for": 0.4}):
        yield


@pytest.mark.parametrize("fault", [BREAK, (503, {}, b""), (429, {}, b"")])
def test_a_passing_fault_costs_one_more_request(server, fault):
    server.fault = once(fault)
    assert server.file.read_bytes(100, 9000) == CONTENT[100:9000]
    assert len(server.log) == 2


@on("s3", "gcs")
@pytest.mark.parametrize("fault", [BREAK, (503, {}, b"")])
def test_a_long_range_of_parquet_that_fails_is_read_again(server, fault):
    rows = pd.DataFrame(
        np.random.default_rng(0).uniform(0, 80, (200_001, 2)), columns=["ra", "dec"]
    )
    (path := server.folder / "rows.parquet").write_bytes(rows.to_parquet())
    frame, faults = ds.open_catalog(path), [fault]

    def on_long_range(request):
        ends = re.findall(r"\d+", request.headers.get("Range", "0-0"))
        return faults.pop() if faults and int(ends[1]) - int(ends[0]) > 2**20 else None

    server.fault = on_long_range
    pd.testing.assert_frame_equal(frame.compute(), rows, check_exact=True)
    assert not faults


@pytest.mark.parametrize("form", ["seconds", "date"])
def test_a_server_is_left_alone_for_as_long_as_it_asks(server, monkeypatch, form):
    monkeypatch.setattr(requests.time, "sleep", (pauses := []).append)
    when = 50 if form == "seconds" else formatdate(time.time() + 50, usegmt=True)
    server.fault = once((429, {"Retry-After": when}, b""))
    assert server.file.read_bytes() == CONTENT and 40 < max(pauses) < 51
    server.fault = once((503, {"Retry-After": 3600}, b""))
    with pytest.raises(ds.InputError, match=r"asks for a pause of 3600 s.*retry-for"):
        server.file.read_bytes()


@pytest.mark.parametrize("fault", [STALL, (500, {}, b"")])
def test_a_lasting_fault_ends_with_retry_for_and_is_not_taken_for_absence(server, hasty, fault):
    server.fault = lambda _: fault
    for ask in (server.file.read_bytes, server.file.is_file):
        server.log.clear()
        with pytest.raises(ds.InputError, match=r"has failed for 0\.4 s"):
            ask()
        assert len(server.log) <= 8  # A library's own retries would make dozens.


@on("s3", "gcs")
def test_an_upload_that_the_server_stops_reading_ends(server, hasty):
    server.fault = lambda _: STALL
    with pytest.raises(ds.InputError, match=r"has failed for 0\.4 s"):
        server.file.write_bytes(bytes(2**25))  # More than the sockets' buffers hold.


def test_a_refusal_is_not_waited_out(server):
    server.fault = lambda _: (403, {}, b"")
    with pytest.raises(ds.InputError, match=r"is refused.*credentials"):
        server.file.read_bytes()
    assert len(server.log) <= 3


@on("s3")
def test_an_expired_key_is_named_and_a_renewed_one_is_taken_up(server, monkeypatch):
    def expired(request):
        is_old = "Credential=old/" in request.headers.get("Authorization", "")
        return s3_error(400, "ExpiredToken") if is_old else None

    server.fault = expired
    with monkeypatch.context() as before:
        before.setenv("AWS_ACCESS_KEY_ID", "old")
        fsspec.get_filesystem_class("s3").clear_instance_cache()
        for ask in (server.file.read_bytes, server.file.is_file):
            with pytest.raises(ds.InputError, match=r"credentials .* expired"):
                ask()
    assert server.file.read_bytes() == CONTENT


@on("s3")
def test_a_server_that_hides_its_files_from_strangers_is_not_taken_for_empty(server):
    answers = {True: s3_error(403, "InvalidAccessKeyId"), False: s3_error(404, "NoSuchBucket")}
    server.fault = lambda request: answers["Authorization" in request.headers]
    with pytest.raises(ds.InputError, match="is refused"):
        server.file.is_file()


@on("s3")
def test_a_public_bucket_is_read_without_keys_at_no_more_cost(server):
    def public(request):
        signed = "Authorization" in request.headers
        return s3_error(403, "InvalidAccessKeyId") if signed else (200, {}, CONTENT)

    server.fault = public
    assert server.file.read_bytes() == CONTENT
    server.log.clear()
    assert server.file.read_bytes() == CONTENT and len(server.log) == 1
    with pytest.raises(ds.InputError, match="is refused"):
        server.file.write_bytes(b"")


@on("s3")
@pytest.mark.parametrize(
    "batch", [(200, {}, b"<DeleteResult/>"), s3_error(400, "MissingContentMD5")], ids=str
)
def test_what_a_batch_fails_to_delete_goes_singly_and_what_stays_is_an_error(server, batch):
    rows = server.folder / "rows"
    ds.import_catalog(ds.open_catalog(ROWS).repartition(npartitions=3), rows)
    server.fault = lambda request: batch if request.command == "POST" else None
    assert len(ds.import_catalog(ROWS[:7], rows, overwrite=True)) == 7
    assert not [name for name in server.folder.files() if ".partial" in name]
    server.fault = lambda request: {"POST": batch, "DELETE": (204, {}, b"")}.get(request.command)
    with pytest.raises(ds.InputError, match=r"part-00000\.parquet is still there"):
        ds.import_catalog(ROWS, rows, overwrite=True)
    with pytest.raises(ds.InputError, match="unfinished"):
        ds.open_catalog(rows)


@on("gcs")
def test_a_stack_runs_on_gcs_with_only_the_rights_to_objects(server, patch):
    """Each copy there gets a new tag, as it does in a bucket that KMS encrypts."""
    legs, out = server.folder / "legs.zarr", server.folder / "out"
    ds.filter_map(patch.map, legs, filters="lensing-safe", beam=1.6)
    opened = ds.open_map(legs).encoding["fields"].values()
    assert any(files.thinned for files in opened), "the copy was taken for an edit"
    ds.import_catalog(patch.catalog, server.folder / "rows")
    ds.stack(legs, server.folder / "rows", out=out)
    expected = ds.stack(patch.map, patch.catalog, filters="lensing-safe", beam=1.6)
    assert_same_result(ds.open_result(out), expected)
    assert not [name for name in server.folder.files() if ".partial" in name]
    with pytest.raises(ds.InputError, match=r"bucket of gs://absent.* does not exist"):
        ds.import_catalog(ROWS, "gs://absent/rows")


@pytest.mark.parametrize("ranges", [True, False])
def test_a_plain_web_server_serves_a_catalog_and_a_map(tmp_path, patch, ranges):
    ds.import_catalog(ROWS, tmp_path / "rows")
    sky = ds.import_map(patch.map, tmp_path / "map.zarr")
    with serving(site(tmp_path, ranges)) as server:
        assert sorted(ds.open_catalog(f"{server.url}/rows").ra.compute()) == list(ROWS.ra)
        np.testing.assert_array_equal(ds.open_map(f"{server.url}/map.zarr")["I"], sky["I"])
