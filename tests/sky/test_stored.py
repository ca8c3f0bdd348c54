"""A map reaches the tasks with the values that it has now, from any store or Dataset."""

import functools
import http.server
import shutil
import threading
import traceback
import warnings

import dask.array as da
import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from pixell import enmap

import daskscreen as ds
from daskscreen.sky.stored import masked, stored_fields
from daskscreen.tasks.cluster import reporting
from daskscreen.tasks.scratch import Scratch
from tests.skies import geometry, positions

SHAPE, WCS = geometry(40, 10, (520, 520))
VALUES = np.random.default_rng(0).normal(0, 100, SHAPE).astype("f4")
OBJECTS = positions(SHAPE, WCS, 300, 20)
MARGINS = {"edge_margin": 20}


@pytest.fixture
def read(tmp_path):
    """The map as the tasks see it, and its key."""

    def as_stored(source, **options):
        fields, key = stored_fields(ds.open_map(source, **options), Scratch(tmp_path / "scratch"))
        return masked(fields, "I")[:, :], key

    return as_stored


@pytest.fixture
def store(tmp_path):
    enmap.write_map(str(tmp_path / "map.fits"), enmap.ndmap(VALUES, WCS))
    ds.import_map(tmp_path / "map.fits", tmp_path / "map.zarr")
    return tmp_path / "map.zarr"


@pytest.fixture
def site(tmp_path):
    """A web server for tmp_path, which refuses anything called `private`."""

    class Handler(http.server.SimpleHTTPRequestHandler):
        def do_GET(self):
            return self.send_error(403) if "private" in self.path else super().do_GET()

        def log_message(self, *_):
            pass

    handler = functools.partial(Handler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_key_follows_the_values_where_a_name_would_not(read, store, site):
    def named(values):
        return ds.open_map(store).assign(I=(("dec", "ra"), da.from_array(values, name="same")))

    def uploaded(values):
        enmap.write_map(str(store.with_name("up.fits")), enmap.ndmap(values, WCS))
        fsspec.filesystem("memory").pipe("/up.fits", store.with_name("up.fits").read_bytes())
        return "memory://up.fits"

    def written(values):
        zarr.open_group(store, mode="r+")["I"][:] = values
        return store

    edited = VALUES.copy()
    edited[-1, -1] += 1
    forms = named, uploaded, lambda v: xr.open_zarr(written(v))
    for form in (*forms, lambda v: f"http://{site}/{written(v).name}"):
        (_, first), (_, same), (values, other) = (read(form(v)) for v in (VALUES, VALUES, edited))
        assert first == same != other
        assert_array_equal(values, edited)


def test_a_local_file_and_its_masks_are_reused_without_being_read(read, store):
    options = {"mask": [VALUES > -200, store.with_name("map.fits")], "exclude": VALUES > 200}
    for source in (store, store.with_name("map.fits")):
        _, key = read(source, **options)
        with reporting(pytest.fail):
            assert read(source, **options)[1] == key


@pytest.mark.parametrize("role", ["map", "mask", "ivar", "store"])
def test_a_file_that_changed_after_opening_is_refused_even_if_scratch_has_it(read, store, role):
    path = store.with_name("other.fits")
    enmap.write_map(str(path), enmap.ndmap(VALUES**2, WCS))
    sky = ds.open_map(path, unit="uK") if role == "map" else ds.open_map(store)
    sky = ds.open_map(sky, **{role: path}) if role in ("mask", "ivar") else sky
    read(sky)
    if role == "store":
        zarr.open_group(store, mode="r+")["I"][0, 0] = 1
    else:
        enmap.write_map(str(path), enmap.ndmap(VALUES**2 / 2, WCS))
    for stale in (sky, sky.isel(ra=slice(100))):
        with pytest.raises(ds.InputError, match="changed since it was opened"):
            read(stale)


def in_unit(sky, name, unit, factor):
    return sky.assign({name: (sky[name].dims, sky[name].values * factor, {"units": unit})})


SAME_MAP = {
    "plain": lambda sky: (sky, {}),
    "no attributes": lambda sky: (sky.drop_attrs(), {"consolidated": False}),
    "transposed": lambda sky: (sky.transpose("ra", "dec"), {}),
    "in kelvin": lambda sky: (in_unit(sky, "I", "K_CMB", 1e-6), {}),
    "all in mK": lambda sky: (sky.assign(I=sky["I"] / 1000).assign_attrs(unit="mK"), {}),
    "in radians": lambda sky: (in_unit(sky, "dec", "rad", np.pi / 180), {}),
    "one band": lambda sky: (sky.expand_dims(band=[150]), {}),
    "float mask": lambda sky: (sky.assign(mask=0.2 + 0.6 * sky["mask"]), {}),
    "fill value": lambda sky: (sky, {"encoding": {"I": {"_FillValue": -999, "compressors": None}}}),
    "packed": lambda sky: (
        sky,
        {"encoding": {"I": {"dtype": "i2", "scale_factor": 0.02, "_FillValue": -32768}}},
    ),
}


@pytest.mark.parametrize("form", SAME_MAP)
def test_a_dataset_and_its_zarr_copy_hold_the_same_map(read, tmp_path, form):
    values = VALUES[:40, :40].copy()
    values[3, 4] = np.nan
    sky = ds.open_map(enmap.ndmap(values, WCS), mask=values > -100).compute()
    expected = np.where(values > -100, values, np.nan)
    dataset, options = SAME_MAP[form](sky)
    dataset.to_zarr(copy := tmp_path / "copy.zarr", zarr_format=2, **options)
    raw = xr.open_zarr(copy, mask_and_scale=False, consolidated=False)
    for source in (dataset, copy, raw):
        assert_allclose(read(source)[0], expected, atol=0.011)
        assert_allclose(ds.open_map(source)["dec"], sky["dec"])


@pytest.mark.parametrize(("unit", "factor"), [("uK", 1), ("K", 1e-6), ("y", 1e-8)])
def test_unseen_is_blank_in_a_dataset_that_is_not_in_memory(read, tmp_path, unit, factor):
    values, sky = VALUES[:40, :70].copy(), ds.open_map(enmap.ndmap(VALUES[:40, :70], WCS))
    values[3, 4] = values[39, 60:] = np.nan
    marked = np.nan_to_num(values * factor, nan=-1.6375e30)
    lazy = sky.drop_attrs().assign(I=(sky["I"].dims, marked, {"units": unit})).chunk(ra=33)
    lazy.to_zarr(copy := tmp_path / "copy.zarr", zarr_format=2)
    for source in (lazy, copy):
        assert_allclose(read(source)[0], values * (factor if unit == "y" else 1), rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda sky: sky.assign_attrs(frame="galactic"), "galactic"),
        (lambda sky: sky.assign_attrs(equinox="B1950"), "fk4 1950"),
        (lambda sky: sky.assign_attrs(weighted=True), "times its weight"),
        (lambda sky: in_unit(sky, "I", "MJy/sr", 1), "MJy/sr"),
        (lambda sky: in_unit(sky, "ra", "hour", 1 / 15), "hour"),
        (lambda sky: sky.expand_dims(band=[90, 150]), "over band"),
    ],
)
def test_what_a_dataset_declares_and_cannot_be_honoured_is_refused(tmp_path, change, cause):
    dataset = change(ds.open_map(enmap.ndmap(VALUES[:40, :40], WCS)))
    dataset.to_zarr(tmp_path / "copy.zarr", zarr_format=2)
    for source in (dataset, tmp_path / "copy.zarr"):
        with pytest.raises(ds.InputError, match=cause):
            ds.open_map(source)


def test_a_maps_absent_chunk_is_unobserved_and_a_cut_one_is_damage(read, store, site):
    zarr.open_group(store, mode="r+")["I"][:512, 512:] = np.nan
    assert not (store / "I/0.1").exists()
    xr.open_zarr(store).drop_encoding().chunk(512).to_zarr(
        packed := store.with_name("packed.zarr"), zarr_format=3, consolidated=False
    )
    expected = VALUES.copy()
    expected[:512, 512:] = np.nan
    for source in (store, packed, f"http://{site}/map.zarr"):
        with pytest.warns(ds.InputWarning, match="lacks some of its chunks"):
            assert_array_equal(read(source)[0], expected)
    (store / "I/0.1").write_bytes(b"cut")
    with pytest.raises(ds.InputError, match="damaged"):
        read(store)


@pytest.fixture(scope="module")
def legs(tmp_path_factory):
    path = tmp_path_factory.mktemp("legs") / "legs.zarr"
    options = {"filters": "lensing-safe", "beam": 1.6, "estimator": "ti", **MARGINS}
    ds.filter_map(enmap.ndmap(VALUES, WCS), path, **options)
    return path


def profile(source):
    return ds.stack(source, OBJECTS, estimator="ti", radii=[1, 2])["profile"].values


@pytest.mark.filterwarnings("ignore:T_L has|Against Planck")  # The map is white noise.
@pytest.mark.filterwarnings("error::daskscreen.errors.InputWarning")
def test_copies_of_legs_give_the_same_result(legs, tmp_path):
    shutil.copytree(legs, tmp_path / "copied.zarr", copy_function=shutil.copy)
    xr.open_zarr(legs).to_zarr(tmp_path / "written.zarr", zarr_format=2)
    expected = profile(legs)
    for source in (tmp_path / "copied.zarr", tmp_path / "written.zarr", ds.open_map(legs).load()):
        assert_allclose(profile(source), expected, rtol=1e-3)
    for name in ("copied.zarr/zone/0.0", "written.zarr/small/0.0"):
        (tmp_path / name).unlink()
        with pytest.raises(ds.InputError, match="damaged"):
            ds.open_map(tmp_path / name.split("/")[0])


def test_the_checks_follow_stored_legs_that_are_edited_or_sliced(patch, tmp_path):
    def peak(sky):
        with warnings.catch_warnings(action="ignore"):
            return ds.stack(sky, patch.catalog)["check_value"].sel(check="bright_sources").item()

    stored = ds.filter_map(patch.map, tmp_path / "legs.zarr")
    part = stored.isel(ra=slice(128, None))
    assert (
        peak(tmp_path / "legs.zarr") == peak(patch.map) == peak(stored.drop_vars("block_sums")) < 6
    )
    assert peak(part) == peak(part.drop_vars("block_sums"))
    zarr.open_array(tmp_path / "legs.zarr/small", mode="r+")[200:204, 200:204] = 1000
    assert peak(tmp_path / "legs.zarr") > 20


def test_a_leg_that_was_edited_without_its_product_is_refused(legs, tmp_path):
    opened = ds.open_map(legs)
    halved = opened.assign(small=opened["small"] / 2)
    halved.to_zarr(tmp_path / "written.zarr", zarr_format=2)
    shutil.copytree(legs, tmp_path / "edited.zarr")
    zarr.open_group(tmp_path / "edited.zarr", mode="r+")["large"][300, 300] = 0
    older = halved.copy()
    del older.attrs["checksums"]
    for source in (halved, halved.compute(), older, *tmp_path.iterdir()):
        with pytest.raises(ds.InputError, match="leg has been edited, but product_ti"):
            profile(source)
    with pytest.raises(ds.InputError, match="no effect"):
        profile(opened.assign(mask=opened["large"] > 0))
    both = halved.assign(product_ti=opened["product_ti"] / 2)
    assert_allclose(profile(both), profile(legs) / 2, rtol=1e-3)


def test_no_secret_of_a_url_is_stored_or_shown(cli, store, site, tmp_path):
    def url(name):
        return f"http://me:HIDDEN@{site}/{name}?Signature=HIDDEN"

    out, small = tmp_path / "out", enmap.ndmap(VALUES[:80, :80], WCS)
    enmap.write_map(str(tmp_path / "small.fits"), small)
    shutil.copy(tmp_path / "small.fits", tmp_path / "private.fits")
    positions(small.shape, WCS, 9, 30).to_csv(tmp_path / "objects.csv", index=False)
    enmap.write_map(str(tmp_path / "mask.fits"), small * 0 + 1)
    words = url("small.fits"), url("objects.csv"), "--mask", url("mask.fits"), "--out", out
    runs = [
        cli("stack", *words, "--estimator", "mean", "--radii", "1"),
        cli("import-map", url("small.fits"), out / "map.zarr"),
        cli("info", url("small.fits")),
        cli("info", url("small.fits"), url("extra.fits")),
    ]
    assert [run.exit_code for run in runs] == [0, 0, 0, 2], runs[0].output
    said = [run.output for run in runs]
    for source in (url("absent.fits"), url("private.fits"), url("private.zarr").partition("?")[0]):
        with pytest.raises(ds.InputError) as raised:
            ds.open_map(source)
        said += traceback.format_exception(raised.value)
    said += [path.read_text("latin-1") for path in out.rglob("*") if path.is_file()]
    assert any(f"http://{site}/small.fits" in text for text in said[len(runs) :])
    assert not [text for text in said if "HIDDEN" in text]


def test_packed_legs_from_a_bucket_are_read_as_edited_and_a_cut_chunk_is_damage(tmp_path):
    def weight():
        return stored_fields(ds.open_map(copy), Scratch(tmp_path / "scratch"))[0]["weight"][:, :]

    ds.filter_map(enmap.ndmap(VALUES, WCS), url := "memory://packed/legs.zarr", **MARGINS)
    (system := fsspec.filesystem("memory")).get(url, str(copy := tmp_path / "legs.zarr"), True)
    system.rm("/packed", recursive=True)
    assert_array_equal(weight(), expected := xr.open_zarr(copy)["weight"].values)
    zarr.open_group(copy, mode="r+")["weight"][500:515, 7:9] = expected[500:515, 7:9] = 0.5
    assert_array_equal(weight(), expected)
    content = (chunk := copy / "weight/0.0").read_bytes()
    assert len(content) < 512**2 and not (tmp_path / "scratch").exists()
    for keep in (0, 3, 40, -1):
        chunk.write_bytes(content[:keep])
        with pytest.raises(ds.InputError, match=r"weight/0\.0 is missing or cut off"):
            weight()
