import io
import json
import logging
import os
import re
import shutil
import socket
import threading
import warnings
from decimal import Decimal
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from astropy.table import Table

from daskscreen.errors import InputError, InputWarning
from daskscreen.io.catalogs import read_catalog, write_catalog
from daskscreen.storage.outputs import FORMAT_VERSION, MANIFEST, new_store
from tests.io.catalogs.checks import assert_same, rows_of


def store(rows, path, kind="catalog"):
    with new_store(path, overwrite=False) as draft:
        write_catalog(dd.from_pandas(rows, npartitions=12), draft, kind).compute()
    return path


def test_folders_globs_and_lists_keep_the_order_of_their_parts(clean, tmp_path):
    dd.from_pandas(clean, npartitions=12).to_parquet(tmp_path, write_metadata_file=True)
    files = [tmp_path / f"part.{index}.parquet" for index in range(12)]
    for source in (tmp_path, tmp_path / "part.*", files, f"file://{tmp_path}"):
        assert_same(rows_of(source), clean)
    with pytest.warns(InputWarning, match="twice"):
        assert_same(rows_of([tmp_path, files[3]]), clean)
    with pytest.raises(InputError, match="matches no file"):
        read_catalog(tmp_path / "*.fits")


def test_folders_named_by_a_column_give_it_back(clean, tmp_path):
    labelled = clean.assign(field=["north"] * 20 + ["south"] * 40, bin=[2] * 30 + [10] * 30)
    labelled.to_parquet(tmp_path, partition_cols=["field", "bin"])
    assert_same(rows_of(tmp_path), labelled.astype({"field": "string[pyarrow]"}))
    assert read_catalog(tmp_path).bin.sum().compute() == 360


@pytest.mark.parametrize("tiles", [["1_23", "12_3"], [2**63 + 1, 2**63 + 3]])
def test_folder_labels_that_differ_stay_apart(tiles, clean, tmp_path):
    for tile in tiles:
        (tmp_path / f"tile={tile}").mkdir()
        clean[:1].to_parquet(tmp_path / f"tile={tile}/rows.parquet")
    assert rows_of(tmp_path).tile.tolist() == tiles


def test_files_of_different_formats_and_columns_join(clean, tmp_path):
    clean[:20].rename(columns={"ra": "RA", "dec": "DEC"}).to_csv(tmp_path / "a.csv", index=False)
    clean[20:].drop(columns="id").to_parquet(tmp_path / "b.parquet")
    with pytest.warns(InputWarning, match="b.parquet has no 'id'"):
        rows = rows_of([tmp_path / "a.csv", tmp_path / "b.parquet"])
    assert_same(rows, clean.assign(id=clean.id.astype("Int64").where(clean.index < 20)))


def test_links_in_a_folder_are_followed_and_no_file_is_read_twice(clean, tmp_path):
    for name, rows in {"all/field=n": clean[:20], "elsewhere": clean[20:]}.items():
        (tmp_path / name).mkdir(parents=True)
        rows.to_parquet(tmp_path / name / "rows.parquet")
    (tmp_path / "all/field=s").symlink_to(tmp_path / "elsewhere")
    assert_same(rows_of(tmp_path / "all/**/*.parquet"), clean)
    (tmp_path / "all/field=n/up").symlink_to(tmp_path / "all")
    assert rows_of(tmp_path / "all").field.tolist() == ["n"] * 20 + ["s"] * 40
    (tmp_path / "all/field=n/twin.parquet").symlink_to("rows.parquet")
    with pytest.warns(InputWarning, match="twice"):
        assert_same(rows_of(tmp_path / "all").drop(columns="field"), clean)
    (tmp_path / "all/lost").symlink_to(tmp_path / "unmounted")
    with pytest.raises(InputError, match="lost does not exist"):
        read_catalog(tmp_path / "all")


@pytest.mark.filterwarnings("error::daskscreen.errors.InputWarning")
def test_a_folders_files_are_known_by_their_content(clean, tmp_path, caplog):
    rows = clean.drop(columns="name")
    for folder in ("parquet", "others"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "README.txt").write_text("ra dec\n1 2\n")
        (tmp_path / folder / "_SUCCESS").touch()
    for index, name in enumerate(["a.parquet", "b.parquet.gzip", "c_000000_0"]):
        rows[20 * index :][:20].to_parquet(tmp_path / "parquet" / name)
    rows[:15].to_csv(tmp_path / "others/a.csv.xz", index=False)
    rows[15:30].to_csv(tmp_path / "others/b.dat", sep=" ", index=False)
    Table.from_pandas(rows[30:45]).write(tmp_path / "others/c.cat", format="fits")
    Table.from_pandas(rows[45:]).write(tmp_path / "others/d.tbl", format="ascii.ipac")
    for folder in ("parquet", "others"):
        with caplog.at_level(logging.INFO, "daskscreen"):
            assert_same(rows_of(tmp_path / folder), rows)
        assert f"{folder}/README.txt" in caplog.text


def test_every_file_that_a_folder_passes_over_is_named(clean, tmp_path):
    clean.to_parquet(tmp_path / "a.parquet")
    clean.to_parquet(tmp_path / "_b.parquet")
    clean.to_csv(tmp_path / "copy.csv")
    np.savetxt(tmp_path / "numbers.txt", clean[["ra", "dec"]])
    with pytest.warns(InputWarning, match=r"_b\.parquet.*copy\.csv.*numbers\.txt"):
        assert_same(rows_of(tmp_path), clean)
    with pytest.warns(InputWarning, match=r"_b\.parquet"):
        assert_same(rows_of(tmp_path / "*.parquet"), clean)
    with warnings.catch_warnings(action="error"):
        others = [tmp_path / name for name in ("_b.parquet", "a.parquet")]
        assert len(read_catalog(others)) == 120


def test_a_file_added_to_an_imported_catalog_is_read(clean, tmp_path):
    path = store(clean[:50], tmp_path / "store")
    clean[50:].to_parquet(path / "rest.parquet")
    assert_same(rows_of(path), clean)


def test_a_file_that_hats_does_not_list_is_named(shared, clean, tmp_path):
    path = shutil.copytree(shared / "data/catalogs/small_sky_o1_collection", tmp_path / "sky")
    clean.to_parquet(path / "small_sky_order1/dataset/more.parquet")
    with pytest.warns(InputWarning, match=r"more\.parquet"):
        assert len(rows_of(path)) == 131


def test_brackets_pick_a_table_unless_they_are_a_pattern(clean, tmp_path):
    hdus = [fits.BinTableHDU(Table.from_pandas(clean[:n]), name=f"TOP{n}") for n in (5, 9)]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path := tmp_path / "two.fits")
    assert len(read_catalog([f"{path}[top5]", f"{path}[2]"])) == 14
    for index in (1, 2, 3):
        clean.to_csv(tmp_path / f"part{index}", index=False)
    assert len(read_catalog(tmp_path / "part[12]")) == 120
    with pytest.raises(InputError, match="picks nothing"):
        read_catalog(tmp_path / "part1[z]")


def test_a_hats_margin_or_a_folder_of_hats_tables_is_refused(shared, tmp_path):
    collection = shared / "data/catalogs/small_sky_o1_collection"
    assert rows_of(collection).id.is_unique
    with pytest.raises(InputError, match="HATS margin"):
        read_catalog(collection / "small_sky_order1_margin")
    shutil.copytree(collection, tmp_path / "sky")
    with pytest.raises(InputError, match="repeat rows"):
        read_catalog(tmp_path)


def test_written_parts_open_with_pandas_and_say_what_they_are(clean, tmp_path):
    rows = clean.assign(status=pd.Categorical(["used", "masked"] * 30))
    path = store(rows, tmp_path / "rows.parquet", kind="photometry")
    plain = pd.read_parquet(path)
    assert plain.to_dict("list") == rows.to_dict("list")
    assert_same(rows_of(path), rows.astype({"status": "string[pyarrow]"}))
    notes = pq.read_schema(path / "part-00011.parquet").metadata
    assert (notes[b"kind"], int(notes[b"format_version"])) == (b"photometry", FORMAT_VERSION)


def test_dates_decimals_records_and_empty_parts_survive(clean, tmp_path):
    rows = clean.assign(
        seen=pd.Timestamp("2024-01-02", tz="UTC"), exact=Decimal("1.25"), shape=[{"e": 0.5}] * 60
    )
    rows[:0][clean.columns].to_parquet(tmp_path / "a.parquet")
    rows.to_parquet(tmp_path / "b.parquet")
    with pytest.warns(InputWarning, match="differ"):
        frame = read_catalog(tmp_path).repartition(npartitions=3)
    with new_store(tmp_path / "out", overwrite=False) as draft:
        write_catalog(frame[frame.id > rows.id[29]], draft).compute()
    assert pd.read_parquet(tmp_path / "out").to_dict("list") == rows[30:].to_dict("list")


def test_a_server_that_is_down_is_an_input_error():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="cannot be reached"):
            read_catalog(f"http://127.0.0.1:{closed.getsockname()[1]}/store.parquet")


def test_a_store_that_lacks_a_part_is_refused(clean, tmp_path):
    (store(clean, tmp_path / "store") / "part-00004.parquet").unlink()
    with pytest.raises(InputError, match=r"part-00004\.parquet does not exist"):
        read_catalog(tmp_path / "store")


def test_a_store_or_part_from_a_newer_version_is_refused(clean, tmp_path):
    path = store(clean, tmp_path / "store")
    part = path / "part-00007.parquet"
    newer = {"format_version": "99", "kind": "catalog"}
    pq.write_table(pq.read_table(part).replace_schema_metadata(newer), part)
    with pytest.raises(InputError, match="version 99"):
        read_catalog(path)
    (path / MANIFEST).write_text(json.dumps({"format_version": 98, "entries": []}))
    with pytest.raises(InputError, match="version 98"):
        read_catalog(path)


class Listing(SimpleHTTPRequestHandler):
    def log_message(self, *args):
        pass


class Bare(Listing):
    def list_directory(self, path):
        self.send_error(403)


class Ranges(Bare):
    def send_head(self):
        path = Path(self.translate_path(self.path))
        wanted = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        if not wanted or not path.is_file():
            return super().send_head()
        data = path.read_bytes()[int(wanted[1]) : int(wanted[2]) + 1]
        self.send_response(206)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        return io.BytesIO(data)


@pytest.fixture
def url(request, tmp_path):
    if request.param is None:
        yield str(tmp_path)
        return
    handler = partial(request.param, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize("url", [Listing, Bare, Ranges], indirect=True)
def test_files_and_stores_open_by_url(url, clean, tmp_path, monkeypatch):
    monkeypatch.setattr("daskscreen.io.catalogs.contents.PARTITION_ROWS", 1000)
    rows = pd.concat([clean.drop(columns="name")] * 80)  # More than one request's worth.
    rows["z"] += np.arange(len(rows))
    rows = rows.reset_index(drop=True)
    store(rows, tmp_path / "store.parquet")
    rows.to_csv(tmp_path / "a.csv", index=False)
    rows.to_csv(tmp_path / "a.csv.gz", index=False)
    rows.to_parquet(tmp_path / "a.parquet", row_group_size=1000)
    Table.from_pandas(rows).write(tmp_path / "a.fits")
    for name in ("store.parquet/", "a.csv", "a.csv.gz", "a.parquet", "a.fits", "a.csv?key=1"):
        assert_same(rows_of(f"{url}/{name}"), rows)
    with pytest.raises(InputError, match=r"absent\.csv does not exist"):
        read_catalog(f"{url}/absent.csv")


@pytest.mark.parametrize("url", [None, Bare, Ranges], indirect=True)
@pytest.mark.parametrize("form", ["fits", "parquet", "ascii.csv", "ascii.ecsv", "votable"])
def test_a_file_that_changes_after_opening_is_an_error(form, url, clean, tmp_path):
    table, path = Table.from_pandas(clean[["ra", "dec"]]), tmp_path / "catalog"
    table.write(path, format=form)
    frame, written = read_catalog(f"{url}/catalog"), path.stat()
    assert len(frame.compute()) == 60
    table[::-1].write(path, format=form, overwrite=True)
    os.utime(path, ns=(written.st_atime_ns, written.st_mtime_ns))
    with pytest.raises(InputError, match="catalog has changed since it was opened"):
        frame.compute()
    assert rows_of(f"{url}/catalog").ra.tolist() == clean.ra[::-1].tolist()


def test_a_file_that_is_cut_short_after_opening_is_called_changed(clean, tmp_path):
    clean.to_parquet(path := tmp_path / "catalog")
    frame = read_catalog(path)
    os.truncate(path, 100)
    with pytest.raises(InputError, match="has changed"):
        frame.compute()


@pytest.mark.parametrize("pattern", ["", "*.parquet"])
def test_a_part_that_is_added_after_opening_is_an_error(pattern, clean, tmp_path):
    clean.to_parquet(tmp_path / "a.parquet")
    frame = read_catalog(tmp_path / pattern)
    (tmp_path / "plot.png").touch()
    assert len(frame.compute()) == 60
    clean.to_parquet(tmp_path / "b.parquet")
    with pytest.raises(InputError, match=r"has changed.*b\.parquet is new"):
        frame.compute()


@pytest.mark.parametrize("form", ["fits", "ascii.ecsv", "votable"])
def test_opening_on_threads_leaves_the_warning_filters_alone(form, clean, tmp_path):
    table = Table.from_pandas(clean.drop(columns="name"), units={"z": "km / s"})
    for index in range(12):
        columns = table.colnames[: 3 + bool(index)]
        table[columns].write(tmp_path / "part", format=form, overwrite=True)
        data = (tmp_path / "part").read_bytes()
        # A card that follows no convention, of which astropy would warn.
        data = data.replace(b"EXTEND  = ", b"EXTEND    ")
        fsspec.filesystem("memory").pipe(f"/{tmp_path.name}/{index}", data)
    with warnings.catch_warnings(record=True, action="always") as seen:
        before = list(warnings.filters)
        read_catalog(f"memory://{tmp_path.name}")
        assert warnings.filters == before
    assert ["differ" in str(warning.message) for warning in seen] == [True]


@pytest.mark.parametrize("url", [Listing], indirect=True)
def test_a_listed_folder_and_a_glob_open_by_url(url, clean, tmp_path):
    dd.from_pandas(clean, npartitions=3).to_parquet(tmp_path / "parts")
    assert_same(rows_of(f"{url}/parts"), clean)
    assert_same(rows_of(f"{url}/parts/*.parquet"), clean)


@pytest.mark.parametrize("url", [Bare], indirect=True)
def test_hats_opens_by_url_with_no_listing(url, shared, tmp_path):
    shutil.copytree(shared / "data/catalogs/small_sky_o1_collection", tmp_path / "sky")
    assert len(rows_of(f"{url}/sky")) == 131
