import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from astropy.table import Table
from distributed import Client

from daskscreen.api.catalogs import import_catalog, open_catalog
from daskscreen.errors import InputError


def scattered(count, width):
    """Rows in random order on a square of `width` degrees; every hundredth has no position."""
    rng = np.random.default_rng(3)
    ra, dec = rng.uniform(0, width, (2, count))
    ra[::100] = np.nan
    return pd.DataFrame({"id": 2**62 + np.arange(count), "RA": ra + 200, "DEC": dec + 10})


def assert_in_sky_order(path, rows, width):
    found = pd.read_parquet(path)
    by_id = found.sort_values("id")
    assert by_id.id.tolist() == rows.id.tolist()
    np.testing.assert_array_equal(by_id.ra, rows.RA)
    placed = rows.RA.count()
    assert found.ra[placed:].isna().all()
    # Neighbours in the file are about as far apart as nearest neighbours on the sky.
    steps = np.hypot(found.ra[:placed].diff(), found.dec[:placed].diff())
    assert steps.mean() < 2 * width / np.sqrt(placed)


def test_an_imported_map_of_counts_keeps_its_counts_and_its_pixels(tmp_path):
    counts = np.arange(12 * 4**2) % 3
    cards = {"PIXTYPE": "HEALPIX", "NSIDE": 4, "ORDERING": "NESTED", "COORDSYS": "C"}
    Table({"N": counts}, meta=cards).write(tmp_path / "counts.fits")
    rows = import_catalog(tmp_path / "counts.fits", tmp_path / "out").compute()
    assert rows["count"].tolist() == counts[counts > 0].tolist()
    pd.testing.assert_frame_equal(rows, open_catalog(tmp_path / "counts.fits").compute())


@pytest.mark.parametrize("width", [40, 0.04])
@pytest.mark.parametrize("partitions", [1, 8])
def test_import_orders_rows_by_sky_in_even_parts(width, partitions, tmp_path):
    rows = scattered(8000, width)
    opened = import_catalog(dd.from_pandas(rows, npartitions=partitions), tmp_path / "out")
    assert list(opened.columns) == ["id", "ra", "dec"]
    assert_in_sky_order(tmp_path / "out", rows, width)
    sizes = [len(pd.read_parquet(part)) for part in (tmp_path / "out").glob("*.parquet")]
    assert len(sizes) == partitions
    assert max(sizes) < 1.3 * len(rows) / partitions


@pytest.fixture(params=["threads", "cluster"])
def scheduler(request):
    if request.param == "threads":
        yield
        return
    local = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, processes=False, **local):
        yield


def test_every_kind_of_column_survives_the_shuffle(scheduler, tmp_path, monkeypatch):
    monkeypatch.setattr("daskscreen.io.catalogs.contents.PARTITION_ROWS", 500)
    rows = scattered(2000, 10)
    table = Table.from_pandas(rows.assign(host=rows.id.astype("Int64").where(rows.index > 5)))
    table["flux"] = np.c_[rows.DEC, -rows.DEC]
    table["name"] = rows.id.to_numpy().astype(str)
    for index in range(4):
        table[500 * index : 500 * (index + 1)].write(tmp_path / f"in{index}.fits")
    import_catalog(tmp_path / "in*.fits", tmp_path / "out")
    assert_in_sky_order(tmp_path / "out", rows, 10)
    found = pd.read_parquet(tmp_path / "out").sort_values("id")
    assert np.array_equal(np.stack(found.flux), table["flux"])
    assert found.name.tolist() == table["name"].tolist()
    assert found.host[6:].tolist() == rows.id[6:].tolist()


@pytest.mark.parametrize("ra", [100.0, np.nan])
def test_rows_all_at_one_place_or_none_are_kept(ra, tmp_path):
    rows = pd.DataFrame({"ra": ra, "dec": 20.0, "id": range(90)})
    opened = import_catalog(dd.from_pandas(rows, npartitions=3), tmp_path / "out")
    assert sorted(opened.id.compute()) == list(range(90))


def test_options_reach_the_reader(tmp_path):
    rows = pd.DataFrame({"x": [np.pi], "y": [-np.pi / 4]})
    options = {"ra": "x", "dec": "y", "position_unit": "rad"}
    for frame in (open_catalog(rows, **options), import_catalog(rows, tmp_path / "out", **options)):
        np.testing.assert_allclose(frame.compute(), [[180, -45]])


def test_a_failed_import_leaves_the_earlier_store_intact(tmp_path):
    rows = scattered(200, 10)
    import_catalog(rows, tmp_path / "out")
    with pytest.raises(InputError, match="`overwrite=True`"):
        import_catalog(rows, tmp_path / "out")
    swapped = dd.from_pandas(rows.rename(columns={"RA": "dec", "DEC": "ra"}), npartitions=2)
    with pytest.raises(InputError, match="swapped"):
        import_catalog(swapped, tmp_path / "out", overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert len(import_catalog(tmp_path / "out", tmp_path / "out", overwrite=True)) == 200
