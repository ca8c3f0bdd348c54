import io
import json
import re
import shutil
import socket
import threading
from decimal import Decimal
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from astropy.table import Table

from daskscreen.errors import InputError, InputWarning
from daskscreen.io.catalogs import read_catalog, write_catalog
from daskscreen.io.outputs import FORMAT_VERSION, MANIFEST, new_store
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
    assert_same(rows_of(tmp_path), labelled.astype({"field": "string"}))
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
    assert_same(rows_of(path), rows.astype({"status": "string"}))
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


@pytest.mark.parametrize("url", [Listing], indirect=True)
def test_a_listed_folder_and_a_glob_open_by_url(url, clean, tmp_path):
    dd.from_pandas(clean, npartitions=3).to_parquet(tmp_path / "parts")
    assert_same(rows_of(f"{url}/parts"), clean)
    assert_same(rows_of(f"{url}/parts/*.parquet"), clean)


@pytest.mark.parametrize("url", [Bare], indirect=True)
def test_hats_opens_by_url_with_no_listing(url, shared, tmp_path):
    shutil.copytree(shared / "data/catalogs/small_sky_o1_collection", tmp_path / "sky")
    assert len(rows_of(f"{url}/sky")) == 131
