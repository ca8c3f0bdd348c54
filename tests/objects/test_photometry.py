import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import zarr
from pixell import enmap

import daskscreen as ds
from daskscreen.objects import apertures
from daskscreen.objects.tiles import locate
from daskscreen.physics.apertures import Annuli
from daskscreen.storage.layout import grid_of
from tests.skies import DISK, RADII, SMALL, Harmonics, error_over_rms, geometry, positions

COLUMNS = ["t_large", *SMALL]
LARGE_ELLS, SMALL_ELLS = [40, 220, 700, 1300, 2100], [2400, 3100, 3900, 4700, 5400, 5949]


def analytic(ra, dec, shape, wcs, objects, **options):
    """The measured rows, and their true values."""
    large, small = Harmonics(ra, dec, LARGE_ELLS, 1), Harmonics(ra, dec, SMALL_ELLS, 2)
    rows = ds.photometry(small.map(shape, wcs), objects, large=large.map(shape, wcs), **options)
    true = np.hstack([large.ring_means(objects, [DISK]), small.ring_means(objects, RADII)])
    return rows.compute(), true


@pytest.mark.parametrize("name", ["north", "south_wrap"])
@pytest.mark.parametrize(
    ("method", "table", "tolerance"), [("exact", "exact", 1e-5), ("bilinear", "thumbstack", 0.04)]
)
def test_reference_photometry_is_reproduced(shared, name, method, table, tolerance):
    base = shared / "reference" / name
    rows = ds.photometry(
        f"{base}_small.fits", f"{base}_galaxies.csv", large=f"{base}_large.fits", method=method
    )
    assert error_over_rms(rows.compute()[COLUMNS], pd.read_csv(f"{base}_{table}.csv")) < tolerance


@pytest.mark.parametrize("count", [200, 20_000], ids=["sparse", "dense"])
@pytest.mark.parametrize(
    ("ra", "dec", "options"),
    [
        (205, 15, {}),
        (100, 78, {}),
        (0, -58, {}),
        (180, -20, {"signs": (1, 1)}),
        (40, 35, {"signs": (-1, -1)}),
        (359.9, -50, {"projection": "CEA"}),
        (20, 5, {"pixel": 0.47}),
        (20, 30, {"pixel": 1.0}),
        (20, 30, {"pixel": 1.5}),
    ],
)
def test_analytic_skies_are_exact(ra, dec, options, count):
    stretch = 1 / np.cos(np.radians(dec + 1))
    shape, wcs = geometry(ra, dec, (150, round(150 * stretch)), **options)
    objects = positions(shape, wcs, count, (35, 35 * stretch))
    rows, true = analytic(ra, dec, shape, wcs, objects)
    assert (rows["status"] == "used").all()
    assert error_over_rms(rows[COLUMNS], true) < 5e-5


@pytest.mark.parametrize(
    ("ra", "dec", "options"),
    [(205, 15, {}), (100, 78, {}), (0, -58, {"signs": (1, -1)}), (20, -50, {"projection": "CEA"})],
)
@pytest.mark.parametrize("count", [400, 20_000], ids=["sparse", "dense"])
def test_sums_that_skip_pixels_are_exact_and_drop_the_same_objects(ra, dec, options, count):
    shape, wcs = geometry(ra, dec, (150, round(150 / np.cos(np.radians(dec + 1)))), **options)
    objects = positions(shape, wcs, count, 0)
    rows, true = analytic(ra, dec, shape, wcs, objects)
    legs = {"large": Harmonics(ra, dec, LARGE_ELLS, 1), "small": Harmonics(ra, dec, SMALL_ELLS, 2)}
    fields = {name: np.asarray(leg.map(shape, wcs)) for name, leg in legs.items()}
    probes = {
        "large": apertures.FieldApertures(Annuli.disk(DISK), 2150, whole=True),
        "small": apertures.FieldApertures(Annuli.rings(), 5950, whole=True),
    }
    grid = grid_of(ds.open_map(legs["large"].map(shape, wcs)))
    measurer = apertures.Apertures(grid, probes, fields)
    assert [measurer.stride(name) for name in probes] == [4, 2]
    (batch,) = measurer.at_objects(locate(grid, objects["ra"].values, objects["dec"].values))
    used = batch.status == 0
    assert used.tolist() == (rows["status"] == "used").tolist()
    assert error_over_rms(batch.values[used] @ measurer.to_apertures, true[used]) < 5e-5


def test_thinned_copies_serve_a_store_until_its_legs_are_edited(patch, tmp_path):
    path, few = tmp_path / "legs.zarr", pd.read_parquet(patch.catalog)[::10]
    ds.filter_map(patch.map, path)

    def measured():
        return ds.photometry(path, few).compute()[COLUMNS].dropna()

    before = measured()
    plain = ds.photometry(patch.map, few, scratch=patch.scratch).compute()
    pd.testing.assert_frame_equal(before, plain[COLUMNS].dropna())
    store = zarr.open_group(path, mode="r+")
    store["small"][:] *= 2
    store["thinned/large"][:] *= 4
    pd.testing.assert_frame_equal(measured(), before * np.float32([4, *[2] * 9]))


def test_direct_and_dense_evaluation_agree_and_drop_the_same_objects(monkeypatch):
    shape, wcs = geometry(10, 40, (140, 160))
    objects, mask = positions(shape, wcs, 5000, -3), np.ones(shape)
    mask[70, 60] = 0
    rows = {}
    for name, threshold in (("direct", np.inf), ("dense", 0)):
        monkeypatch.setattr(apertures, "DENSE", threshold)
        rows[name], _ = analytic(10, 40, shape, wcs, objects, mask=mask)
    direct, dense = rows["direct"], rows["dense"]
    assert direct["status"].equals(dense["status"])
    assert set(direct["status"]) == {"used", "off_map", "unobserved"}
    assert 0 < error_over_rms(dense[COLUMNS].dropna(), direct[COLUMNS].dropna()) < 2e-5


@pytest.mark.parametrize("offset", [0, 0.5, 0.25], ids=["clenshaw-curtis", "fejer", "downgraded"])
def test_objects_at_a_pole_are_exact(offset):
    pixel, rows = 10.0, 70
    shape, wcs = geometry(180, 0, (rows, 2160), pixel)
    wcs.wcs.crpix = [1080.5, rows + offset - 540]
    rng = np.random.default_rng(0)
    objects = pd.DataFrame({"ra": rng.uniform(0, 360, 60), "dec": 90 - np.linspace(0, 4, 60)})
    sky, radii = Harmonics(0, 89, [30, 100, 180, 240, 297]), RADII * 20
    leg = sky.map(shape, wcs)
    found = ds.photometry(leg, objects, large=leg, radii=radii, disk=170, lmax=298).compute()
    assert error_over_rms(found[SMALL], sky.ring_means(objects, radii)) < 1e-3


def test_no_pixels_are_skipped_near_a_pole():
    shape, wcs = geometry(180, 0, (130, 2160), 10.0)
    wcs.wcs.crpix = [1080.5, 130.5 - 540]
    sky, radii = Harmonics(0, 85, [30, 100, 140]), RADII * 20
    leg = sky.map(shape, wcs)
    grid, probe = (
        grid_of(ds.open_map(leg)),
        apertures.FieldApertures(Annuli.rings(tuple(radii)), 141),
    )
    measurer = apertures.Apertures(grid, {"t": probe._replace(whole=True)}, {"t": np.asarray(leg)})
    objects = pd.DataFrame({"ra": np.linspace(0, 360, 60), "dec": 90 - np.linspace(0, 14, 60)})
    placed = locate(grid, objects["ra"].values, objects["dec"].values)
    modes = [next(measurer.at_objects(placed.take(slice(n, n + 1)))).values[0] for n in range(60)]
    found = np.array(modes)[:, : len(measurer.to_apertures)] @ measurer.to_apertures
    assert error_over_rms(found, sky.ring_means(objects, radii)) < 1e-3


def test_a_full_sky_map_wraps_for_a_dense_catalog():
    shape, wcs = geometry(180, 20, (100, 2160), 10.0)
    rng = np.random.default_rng(0)
    objects = pd.DataFrame({"ra": rng.uniform(-2, 2, 3000), "dec": rng.uniform(18, 22, 3000)})
    sky, radii = Harmonics(0, 20, [30, 100, 180, 297]), RADII * 20
    leg = sky.map(shape, wcs)
    found = ds.photometry(leg, objects, large=leg, radii=radii, disk=170, lmax=298).compute()
    # On rings of 2°, the kernels' small-angle form of P_ℓ shows at about 1e-4.
    assert error_over_rms(found[SMALL], sky.ring_means(objects, radii)) < 1e-3


@pytest.mark.parametrize("aperture", ["cap", "ring"])
def test_apertures_on_the_unfiltered_map_are_exact(aperture):
    shape, wcs = geometry(50, -30, (150, 170))
    sky, objects = Harmonics(50, -30, LARGE_ELLS + SMALL_ELLS), positions(shape, wcs, 200, 40)
    rows = ds.photometry(sky.map(shape, wcs) + 300, objects, estimator="mean", aperture=aperture)
    true = sky.ring_means(objects, RADII) + 300
    if aperture == "cap":
        windows = np.array([2 * sky.integral(r) - sky.integral(r * 2**0.5) for r in RADII])
        true = sky.at(objects["ra"].to_numpy(), objects["dec"].to_numpy(), windows)
    assert error_over_rms(rows.compute()[[f"{aperture}_{i}" for i in range(9)]], true) < 1e-3


def test_many_rings_fill_more_than_one_register():
    shape, wcs = geometry(50, 10, (120, 120))
    sky, radii = Harmonics(50, 10, SMALL_ELLS), np.linspace(0.5, 8, 31)
    for count in (50, 5000):
        objects, leg = positions(shape, wcs, count, 35), sky.map(shape, wcs)
        rows = ds.photometry(leg, objects, large=leg, radii=radii).compute()
        assert error_over_rms(rows.filter(like="t_small"), sky.ring_means(objects, radii)) < 5e-5


def test_every_row_is_kept_in_order_with_its_status(patch):
    rows = pd.DataFrame(
        [
            (359.8, -47.8, 1.0, "used"),
            (np.nan, -48.0, 1.0, "bad_position"),
            (0.0, -48.0, np.inf, "bad_value"),
            (100.0, -48.0, 1.0, "off_map"),
            (0.0, -49.9, 1.0, "near_edge"),
            (1.5, -47.0, 1.0, "near_hole"),
            (0.0, -49.25, 2.5, "used"),
        ],
        columns=["ra", "dec", "w", "expected"],
    ).assign(id=2**62 + np.arange(7))
    mask = enmap.read_map(str(patch.map)) * 0 + 1
    mask[mask.modrmap(np.radians([-47, 1.5])) < np.radians(3 / 60)] = 0
    catalog = dd.from_pandas(rows, npartitions=3)
    found = ds.photometry(
        patch.map, catalog, mask=mask, weight="w", scratch=patch.scratch
    ).compute()
    assert found["status"].tolist() == rows["expected"].tolist()
    assert found["id"].tolist() == rows["id"].tolist()
    assert found["stack_weight"].dropna().tolist() == [1, 2.5]
    assert found[COLUMNS].isna().all(axis=1).tolist() == (rows["expected"] != "used").tolist()


def test_weights_are_catalog_times_inverse_variance(patch):
    sky = enmap.read_map(str(patch.map))
    objects = positions(*sky.geometry, 50, (100, 150))
    ivar = -np.degrees(sky.posmap()[0])
    rows = ds.photometry(sky, objects, ivar=ivar, weight="w", scratch=patch.scratch).compute()
    np.testing.assert_allclose(rows["stack_weight"], objects["w"] * -objects["dec"], rtol=1e-6)


def test_photometry_computes_nothing_until_asked(patch):
    def refuse(*_, **__):
        raise AssertionError("Lazy code computed.")

    with dask.config.set(scheduler=refuse):
        rows = ds.photometry(ds.open_map(patch.map), ds.open_catalog(patch.catalog))
    assert list(rows.columns[-12:]) == [*COLUMNS, "stack_weight", "status"]


def test_lensing_safe_rows_hold_the_product_maps(patch):
    rows = ds.photometry(patch.map, patch.catalog, filters="lensing-safe", beam=1.6)
    assert {"t_large", "product_ti_0", "product_signed_8"} <= set(rows.columns)
    assert "t_small_0" not in rows.columns


def test_a_catalogs_own_columns_are_not_overwritten(patch):
    catalog = pd.DataFrame({"ra": [0.0], "dec": [-48.0], "status": ["mine"]})
    with pytest.warns(ds.InputWarning, match="input_"):
        rows = ds.photometry(patch.map, catalog, scratch=patch.scratch).compute()
    assert rows[["input_status", "status"]].to_numpy().tolist() == [["mine", "used"]]
