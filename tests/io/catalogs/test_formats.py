import bz2
import gzip
import pickle
import re
import tempfile
from pathlib import Path

import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from hypothesis import given
from hypothesis import strategies as st

from daskscreen.errors import InputError
from daskscreen.io.catalogs import read_catalog, write_catalog
from tests.io.catalogs.checks import assert_same, rows_of


def as_table(frame):
    text = frame.select_dtypes("string[pyarrow]").columns
    return Table({name: frame[name].to_numpy("S" if name in text else None) for name in frame})


def with_astropy(form, **options):
    return lambda frame, path: as_table(frame).write(path, format=form, **options)


def packed(write, pack):
    def write_packed(frame, path):
        write(frame, path)
        path.write_bytes(pack(path.read_bytes()))

    return write_packed


def write_later_hdu(frame, path):
    other = fits.table_to_hdu(Table({"exposure": [1, 2]}))
    image = fits.PrimaryHDU(np.zeros((3, 500)))
    fits.HDUList([image, other, fits.table_to_hdu(as_table(frame))]).writeto(path)


def write_hdf5_group(frame, path):
    with h5py.File(path, "w") as file:
        group = file.create_group("galaxies", track_order=True)
        for name, column in as_table(frame).columns.items():
            group[name] = column.data


def write_csv(frame, path):
    frame.to_csv(path, index=False)


WRITERS = {
    "csv": write_csv,
    "csv.gz": packed(write_csv, gzip.compress),
    "csv.bz2": packed(write_csv, lambda data: bz2.compress(data, 1)),
    "tsv": lambda frame, path: frame.to_csv(path, index=False, sep="\t"),
    "txt": with_astropy("ascii.commented_header"),
    "fixed": with_astropy("ascii.fixed_width_two_line"),
    "ecsv": with_astropy("ascii.ecsv"),
    "ipac": with_astropy("ascii.ipac"),
    "parquet": lambda frame, path: frame.to_parquet(path, row_group_size=7),
    "fits": with_astropy("fits"),
    "fits.gz": packed(with_astropy("fits"), gzip.compress),
    "later.fits": write_later_hdu,
    "vot": with_astropy("votable"),
    "binary.vot": with_astropy("votable", tabledata_format="binary2"),
    "h5": with_astropy("hdf5", path="galaxies", serialize_meta=True),
    "group.h5": write_hdf5_group,
}


@pytest.mark.parametrize("form", WRITERS)
def test_each_format_gives_the_clean_catalog(form, clean, tmp_path, small_pieces):
    WRITERS[form](clean, tmp_path / "catalog")
    assert_same(rows_of(tmp_path / "catalog")[clean.columns], clean)


@pytest.mark.parametrize("convert", [pd.DataFrame.copy, as_table, pa.table, dd.from_pandas])
def test_tables_in_memory_give_the_clean_catalog(convert, clean):
    table = convert(clean.rename(columns={"ra": "RA", "dec": "DEC"}))
    assert_same(rows_of(table), clean)


@pytest.mark.parametrize("convert", [pd.DataFrame.copy, dd.from_pandas])
def test_a_big_endian_frame_gives_the_clean_catalog(convert, clean):
    numbers = clean.drop(columns="name")
    swapped = numbers.astype(
        {name: kind.newbyteorder(">") for name, kind in numbers.dtypes.items()}
    )
    assert_same(rows_of(convert(swapped.rename(columns={"ra": "RA", "dec": "DEC"}))), numbers)
    assert_same(rows_of(convert(swapped)), numbers)


def test_an_lsdb_catalog_keeps_its_cuts_and_its_position_columns(clean):
    lsdb = pytest.importorskip("lsdb")
    renamed = clean.rename(columns={"ra": "x", "dec": "y"})
    layout = {"highest_order": 3, "margin_threshold": 600}
    catalog = lsdb.from_dataframe(renamed, ra_column="x", dec_column="y", **layout)
    rows = rows_of(catalog.query("z < 1")).sort_values("id")
    assert rows.to_dict("list") == clean[clean.z < 1].to_dict("list")
    with pytest.raises(InputError, match="lists no objects"):
        read_catalog(catalog.margin)


def test_a_name_with_a_line_end_stays_one_line_of_a_message(clean):
    named = clean.rename(columns={"ra": "dec\nx", "dec": "ra\nx"})
    with pytest.raises(InputError, match="swapped") as refusal:
        read_catalog(named)
    assert "\n" not in str(refusal.value)
    assert list(read_catalog(clean.assign(**{"a\nb": 1})).columns)[-1] == "a\nb"


@given(
    st.lists(
        st.tuples(
            st.integers(-(2**63) + 1, 2**63 - 1),
            st.floats(0, 360, exclude_max=True),
            st.floats(-90, 90),
            st.from_regex(r"G[a-z ,;#'\"]{0,6}x", fullmatch=True),
        ),
        min_size=1,
        max_size=30,
    )
)
def test_random_catalogs_survive_every_format(rows):
    frame = pd.DataFrame(rows, columns=["id", "ra", "dec", "name"])
    frame = frame.astype({"name": "string[pyarrow]"})
    with tempfile.TemporaryDirectory() as folder:
        for form in ("csv", "tsv", "txt", "ecsv", "parquet", "fits", "binary.vot", "h5"):
            WRITERS[form](frame, Path(folder, form))
            assert_same(rows_of(Path(folder, form), position_unit="deg"), frame)


@pytest.mark.parametrize("form", ["csv", "parquet", "fits"])
def test_big_files_are_read_in_pieces_that_stay_out_of_the_graph(
    form, clean, tmp_path, small_pieces, monkeypatch
):
    WRITERS[form](clean, tmp_path / "catalog")
    monkeypatch.chdir(tmp_path)
    frame = read_catalog("catalog")
    monkeypatch.chdir("/")
    assert frame.npartitions >= 4
    assert clean.z[5].tobytes() not in pickle.dumps(dict(frame.dask))
    assert frame.z.compute().tolist() == clean.z.tolist()
    assert len(frame) == len(clean)


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("E-D56Clusters.fits", 182),
        ("redmapper_dr8_*.fits", 26111),
        ("HFI_PCCS_SZ-union_R2.08.fits", 1653),
        ("boss_dr14_commented.csv", 1989),
        ("2dflens_kidss_data.pqt", 21875),
        ("rubin_dm_dc2_example.pq", 100),
        ("zall-pix-iron_10rows.fits", 10),
        ("small_sky_o1_collection", 131),
        ("small_sky_o1_collection/small_sky_order1", 131),
    ],
)
@pytest.mark.filterwarnings("error::daskscreen.errors.InputWarning")
def test_public_catalogs_have_their_row_counts(shared, name, count):
    rows = rows_of(shared / "data/catalogs" / name)
    assert len(rows) == rows.ra.count() == count


def test_235_redmapper_clusters_fall_in_the_papers_patch(shared):
    rows = rows_of(shared / "data/catalogs/redmapper_dr8_*.fits")
    assert (rows.ra.between(200, 210) & rows.dec.between(10, 20)).sum() == 235


@pytest.mark.parametrize("form", ["fits", "vot", "ecsv"])
def test_vectors_blanks_and_unsigned_ids_reach_parquet(form, tmp_path, small_pieces):
    count = 40
    table = Table({"ra": np.linspace(10, 50, count), "dec": np.linspace(-5, 5, count)})
    table["flux"] = np.arange(3.0 * count).reshape(count, 3)
    table["host"] = MaskedColumn(2**62 + np.arange(count), mask=np.arange(count) == 33)
    table["good"] = np.arange(count) % 2 == 0
    if form != "vot":
        table["id"] = np.uint64(2**63) + np.arange(count, dtype="u8")
    table.write(tmp_path / "in", format={"vot": "votable", "ecsv": "ascii.ecsv"}.get(form, form))
    (tmp_path / "out").mkdir()
    write_catalog(read_catalog(tmp_path / "in"), tmp_path / "out").compute()
    for rows in (pd.read_parquet(tmp_path / "out"), rows_of(tmp_path / "out")):
        assert np.array_equal(np.stack(rows.flux.tolist()), table["flux"])
        assert rows.host.isna().tolist() == table["host"].mask.tolist()
        for name in table.colnames[3:]:
            assert rows[name][:33].tolist() == table[name][:33].tolist()


def test_scaled_ragged_and_ascii_fits_columns_are_decoded(tmp_path):
    ra = fits.Column("RA", "J", array=[100, 300])
    dec = fits.Column("DEC", "E", array=[1.5, 2.5])
    ragged = fits.Column("visits", "PJ()", array=[[1], [2, 3]])
    for name, hdu in {
        "plain": fits.BinTableHDU.from_columns([ra, dec]),
        "ragged": fits.BinTableHDU.from_columns([ra, dec, ragged]),
        "ascii": fits.TableHDU.from_columns(
            [fits.Column("RA", "I5", array=[100, 300]), fits.Column("DEC", "F5.1", array=dec.array)]
        ),
    }.items():
        hdu.writeto(tmp_path / name)
        fits.setval(tmp_path / name, "TSCAL1", value=0.5, ext=1)
        assert rows_of(tmp_path / name)[["ra", "dec"]].values.tolist() == [[50, 1.5], [150, 2.5]]
    assert rows_of(tmp_path / "ragged").visits.tolist() == [[1], [2, 3]]


def test_a_blank_whole_number_in_an_ascii_fits_table_is_not_zero(tmp_path):
    columns = [fits.Column(name, "F5.1", array=[10, 20, 30]) for name in ("RA", "DEC")]
    richness = fits.Column("N", "I4", array=[5, 7777, -99], null="-99")
    fits.TableHDU.from_columns([*columns, richness]).writeto(path := tmp_path / "ascii.fits")
    path.write_bytes(path.read_bytes().replace(b"7777", b"    "))
    assert rows_of(path).N.tolist() == [5, pd.NA, pd.NA]


def test_two_tables_with_positions_are_a_question(clean, tmp_path):
    tables = {"DATA": clean, "RANDOMS": clean[:9]}
    hdus = [fits.BinTableHDU(as_table(rows), name=name) for name, rows in tables.items()]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "two.fits")
    with pytest.raises(InputError, match=r"1 DATA, 2 RANDOMS.*`hdu`"):
        read_catalog(tmp_path / "two.fits")
    assert_same(rows_of(tmp_path / "two.fits", hdu="data"), clean)
    assert_same(rows_of(tmp_path / "two.fits", hdu=2), clean[:9])


@pytest.mark.parametrize(
    "form", ["csv", "csv.gz", "ecsv", "parquet", "fits", "fits.gz", "vot", "h5"]
)
def test_a_cut_off_file_is_refused_on_opening(form, clean, tmp_path):
    path = tmp_path / "catalog"
    WRITERS[form](clean, path)
    data = path.read_bytes()
    path.write_bytes(
        data[: data.index(b"\n", len(data) // 2) + 9 if "sv" in form[-2:] else len(data) * 3 // 5]
    )
    with pytest.raises(InputError, match=rf"(?s){re.escape(str(path))}.*cut off"):
        read_catalog(path)


def test_a_header_that_claims_an_impossible_size_is_refused(clean, tmp_path):
    WRITERS["fits"](clean, path := tmp_path / "huge.fits")
    path.write_bytes(path.read_bytes().replace(b"= %20d" % 60, b"= %20d" % 10**15))
    with pytest.raises(InputError, match="cut off or damaged"):
        read_catalog(path)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda frame, path: None, "does not exist"),
        (lambda frame, path: path.touch(), "no rows"),
        (lambda frame, path: write_csv(frame[:0], path), "no rows"),
        (lambda frame, path: frame[:0].to_parquet(path), "no rows"),
        (lambda frame, path: WRITERS["fits"](frame[:0], path), "no rows"),
        (lambda frame, path: path.mkdir(), "no catalog files"),
        (lambda frame, path: frame.to_pickle(path), "pickle"),
        (lambda frame, path: path.write_bytes(bytes(range(256))), "neither text"),
        (lambda frame, path: fits.writeto(path, np.zeros((4, 4))), "no table"),
    ],
)
def test_what_is_no_catalog_is_refused_with_the_cause(write, cause, clean, tmp_path):
    write(clean, tmp_path / "catalog")
    with pytest.raises(InputError, match=cause):
        read_catalog(tmp_path / "catalog")


def test_a_choice_of_columns_reads_no_others(clean, tmp_path):
    clean.to_parquet(path := tmp_path / "catalog.parquet")
    data = bytearray(path.read_bytes())
    start = pq.read_metadata(path).row_group(0).column(4).dictionary_page_offset
    data[start : start + 30] = b"\xff" * 30
    path.write_bytes(data)
    frame = read_catalog(path)
    chosen = read_catalog(frame[frame.z < 1])[["ra", "dec"]]
    assert_same(chosen.compute().reset_index(drop=True), clean[clean.z < 1][["ra", "dec"]])
    with pytest.raises(InputError, match="damaged"):
        frame.compute()


def test_a_rewritten_file_is_a_new_frame(clean, tmp_path):
    clean.to_parquet(path := tmp_path / "catalog.parquet")
    first, again = read_catalog(path), read_catalog(path)
    assert read_catalog(path, position_unit="arcmin")._name != first._name
    clean.assign(z=0.0).to_parquet(path)
    assert first._name == again._name != read_catalog(path)._name


@pytest.mark.parametrize("shape", [(-1,), (-1, 1), (1, -1)])
def test_hdf5_columns_may_have_spare_axes_and_other_arrays_beside_them(shape, clean, tmp_path):
    columns, vectors = clean[["dec", "id", "ra"]], np.arange(180.0).reshape(60, 3)
    with h5py.File(tmp_path / "halos.h5", "w") as file:
        file.update({name: values.to_numpy().reshape(shape) for name, values in columns.items()})
        file.update({"pos": vectors.T, "vel": vectors, "bins": np.arange(99), "h": 0.7})
    rows = rows_of(tmp_path / "halos.h5")
    assert list(rows) == ["dec", "id", "pos", "ra", "vel"]
    assert_same(rows[list(columns)], columns)
    assert rows.pos.tolist() == rows.vel.tolist() == vectors.tolist()
