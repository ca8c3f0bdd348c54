import logging
from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pytest
import xarray as xr
from astropy.table import Table
from astropy.wcs import WCS
from pixell import enmap
from scipy.stats import kstest

import daskscreen as ds
from daskscreen.covariances import simulations
from daskscreen.physics.estimators import ESTIMATORS
from daskscreen.physics.grid import Grid
from daskscreen.physics.margins import Margins
from daskscreen.physics.spectra import experiment
from daskscreen.sky import monte_carlo
from daskscreen.sky.footprint import trace_footprint
from daskscreen.sky.small_scales import NoiseLevel
from daskscreen.storage.layout import wcs_header
from daskscreen.tasks.workspace import Workspace
from tests.compatibility import stores
from tests.skies import NOISE, FlatSky, positions

pytestmark = pytest.mark.filterwarnings(
    "ignore:The catalog is:daskscreen.InputWarning",
    "ignore:`n_.* acts only:daskscreen.InputWarning",
)
ACT = experiment("act").observed(6000)
METHODS = ["jackknife", "bootstrap", "simulations", "analytic"]


@pytest.mark.parametrize(
    "covariance",
    [pytest.param(m, marks=[pytest.mark.slow] * (m == "simulations")) for m in METHODS],
)
def test_sparse_objects_have_the_expected_noise(shared, covariance):
    measured = np.load(shared / "data/spectra/AdvACT_NILC_cls_fullRes_TT.npz")
    spectrum = measured["ells"], measured["cl_tt"]
    flat = FlatSky(10, pixel=1)
    sky = flat.gaussian(np.interp(np.arange(20_000), *spectrum), 0)
    objects = positions(flat.shape, flat.wcs, 3000, 46)
    result = ds.stack(sky, objects, covariance=covariance, n_sims=64, estimator="ti")
    # 4σ, from the method's samples, the objects' fourth moment, and this sky's σ(T_L).
    sigma = np.sqrt(1 / (2 * result["n_samples"].item()) + 2 / 3000 + 0.03**2)
    np.testing.assert_allclose(result["error"][0] * np.sqrt(3000), NOISE, rtol=4 * sigma)


def test_signed_variance_over_ti_variance_is_half_pi_at_cmass_density():
    flat = FlatSky(15, pixel=1)
    objects = positions(flat.shape, flat.wcs, round(0.012 * 900**2), 0)
    error = ds.stack(flat.observed(0), objects, covariance="analytic")["error"]
    # ⟨T²⟩/⟨|T|⟩² scatters by 1% on one such sky; 4σ.
    np.testing.assert_allclose((error[1] / error[0]) ** 2, np.pi / 2, rtol=0.04)


@pytest.fixture
def long_way(monkeypatch):
    """Stacks realisation 1 twice: by the shortcut, and as a plain map. Returns the gap in σ."""
    made, sums = [], simulations.Simulations.sums
    monkeypatch.setattr(
        simulations.Simulations, "sums", lambda s, *a: made.append(s) or sums(s, *a)
    )

    def gap(flat, objects, **options):
        options |= {"spectrum": ACT, "beam": 1.6}
        data = ds.stack(flat.observed(0), objects, covariance="simulations", n_sims=2, **options)
        sky = enmap.ndmap(made[-1].sky(Workspace(), 1)["map"], flat.wcs)
        plain = ds.stack(sky, objects, covariance="analytic", **options)
        return (abs(data["sim_profiles"][1] - plain["profile"]) / plain["error"]).max("radius")

    return gap


@pytest.mark.parametrize(
    "options",
    [
        {"weight": "w", "balance": True, "threshold": 20, "estimator": ["ti", "signed"]},
        {"filters": "lensing-safe"},
        {"estimator": ["ti", "mean", "ksz"]},
    ],
)
def test_the_shortcut_equals_the_long_way_for_a_sparse_catalog(long_way, options):
    flat = FlatSky(4)
    mask = np.ones(flat.shape)
    mask[230:240, 250:260] = 0
    assert (
        long_way(flat, positions(flat.shape, flat.wcs, 3000, 0), mask=mask, **options).max() < 1e-3
    )


def test_the_shortcut_equals_the_long_way_for_a_dense_catalog(long_way):
    """Its objects become weights on pixels, where only sgn T_L is not band-limited."""
    flat = FlatSky(3)
    objects = dd.from_pandas(positions(flat.shape, flat.wcs, 1_100_000, 0), 12)
    ti, signed = long_way(flat, objects)
    assert 0 < ti < 1e-3
    assert signed < 0.15


def test_realisations_are_kept_extended_and_independent_of_the_schedule(
    patch, tmp_path, caplog, monkeypatch
):
    def stack(count, scratch=tmp_path / "a", **options):
        return ds.stack(
            patch.map,
            patch.catalog,
            covariance="simulations",
            n_sims=count,
            scratch=scratch,
            **options,
        )

    few = stack(3)
    assert "Too few realisations" in few["withheld"].values[0] and few["chi2"].isnull().all()
    first, second, _ = sorted(tmp_path.glob("a/realisations-*/*.npy"))
    written = first.stat().st_mtime_ns
    second.write_bytes(b"cut off")
    with caplog.at_level(logging.INFO, "daskscreen"):
        more = stack(5)
    assert "Reusing 2 of 5" in caplog.text and first.stat().st_mtime_ns == written
    xr.testing.assert_equal(more["sim_profiles"][:3], few["sim_profiles"])
    xr.testing.assert_allclose(more["sim_mean"], more["sim_profiles"].mean("realisation"))

    for change in ({"seed": 1}, {"threshold": 10}, {"weight": "z"}, {"spectrum": 2 * ACT}):
        assert (stack(2, **change)["sim_profiles"] != few["sim_profiles"][:2]).all()

    monkeypatch.setattr(monte_carlo, "MOST_PIXELS_IN_TASK", 0)
    spread = stack(2, tmp_path / "b")["sim_profiles"]
    xr.testing.assert_allclose(spread, few["sim_profiles"][:2], rtol=1e-9)


@pytest.mark.parametrize("pixels", ["car", "array", "healpix"])
def test_even_depth_is_even_noise_at_every_declination(pixels, tmp_path):
    """A pixel's inverse variance then follows its area: cos Dec in CAR, and 1 in HEALPix."""
    grid, space = Grid.covering((0, 40), (-70, 10), 30), Workspace()
    ones = enmap.ones(grid.shape, WCS(wcs_header(grid)), np.float32)
    car, header = ones * np.cos(ones.posmap()[0]), {"NSIDE": 64, "ORDERING": "RING"}
    table = Table({"ivar": np.ones(12 * 64**2)}, meta=header | {"PIXTYPE": "HEALPIX"})
    table.write(tmp_path / "ivar.fits")
    ivar = {"car": car, "array": np.asarray(car), "healpix": tmp_path / "ivar.fits"}[pixels]
    sky = ds.open_map(ones, unit="1", ivar=ivar, frame="icrs" if pixels == "healpix" else None)
    footprint = trace_footprint(space, grid, np.asarray(ones), Margins())
    level = NoiseLevel.of(space, sky, sky["ivar"].values, footprint)
    np.testing.assert_allclose(level[:, :], 1, rtol=1e-5)


def test_sliced_legs_are_refused_where_the_errors_need_the_whole_map(tmp_path):
    sky, objects = stores.inputs()
    legs = ds.filter_map(sky, tmp_path / "legs.zarr", ivar=sky * 0 + 2, beam=1.6, **stores.SCALES)
    even = legs.drop_vars("ivar")

    def stack(source, rows, covariance):
        options = {"covariance": covariance, "beam": None, **stores.RINGS}
        return ds.stack(source.isel(dec=slice(rows)), objects, **options)

    for source, covariance in ((legs, "analytic"), (even, "simulations")):
        with pytest.raises(ds.InputError, match="sliced after it was filtered"):
            stack(source, 40, covariance)
    whole = stack(legs, 48, "analytic")
    xr.testing.assert_allclose(whole["error"], stack(even, 48, "analytic")["error"], rtol=1e-3)
    assert stack(even, 40, "analytic")["n_used"] < whole["n_used"]
    assert whole.attrs["beam"] == 1.6


def test_errors_that_cannot_follow_the_inverse_variance_say_so():
    sky, objects = stores.inputs()
    limited = ds.open_map(sky, ivar=sky * 0 + 2).assign_attrs(band_limit=800)
    with pytest.warns(ds.InputWarning, match="noise to be even"):
        ds.stack(limited, objects, estimator="mean", covariance="analytic", **stores.RINGS)


def test_a_redefined_estimator_gets_new_realisations_and_new_product_maps(tmp_path, monkeypatch):
    flat = FlatSky(4, pixel=1)
    sky, objects = flat.observed(0), positions(flat.shape, flat.wcs, 500, 0)
    options = {"filters": "lensing-safe", "beam": 1.6, "scratch": tmp_path / "scratch"}
    for name in ("ti", "signed"):
        monkeypatch.setitem(ESTIMATORS, "mine", replace(ESTIMATORS[name], product="mine"))
        mine, built_in = (
            ds.stack(sky, objects, estimator=own, covariance="simulations", n_sims=2, **options)
            for own in ("mine", name)
        )
        for variable in ("profile", "sim_profiles"):
            np.testing.assert_array_equal(mine[variable], built_in[variable])
    legs = ds.filter_map(sky, tmp_path / "legs.zarr", estimator="mine", **options)
    monkeypatch.setitem(ESTIMATORS, "mine", replace(ESTIMATORS["ti"], product="mine"))
    with pytest.raises(ds.InputError, match="another product_mine"):
        ds.stack(legs, objects, estimator="mine")


def test_the_catalog_is_not_read_again_for_each_realisation(patch):
    reads = []
    frame = ds.open_catalog(patch.catalog).compute()
    counted = dd.from_map(lambda _: reads.append(1) or frame, [0], meta=frame[:0])
    ds.stack(patch.map, counted, scratch=patch.scratch)
    plain = len(reads)
    ds.stack(patch.map, counted, covariance="simulations", n_sims=4, scratch=patch.scratch)
    assert len(reads) == 2 * plain


@pytest.mark.filterwarnings("default")
def test_the_bootstrap_warns_only_for_a_dense_catalog(patch, recwarn):
    geometry = enmap.read_map_geometry(str(patch.map))
    options = {"covariance": "bootstrap", "n_resamples": 10, "scratch": patch.scratch}
    ds.stack(patch.map, positions(*geometry, 900, 0), **options)
    assert not recwarn.list
    with pytest.warns(ds.InputWarning, match="too small"):
        ds.stack(patch.map, positions(*geometry, 90_000, 0), **options)
    with pytest.warns(ds.InputWarning, match="too small"):
        ds.stack(patch.map, patch.catalog, estimator="mean", aperture="ring", **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"filters": "lensing-safe", "estimator": ["ti", "signed", "qe"], "balance": True},
        {"estimator": ["qe", "qe-local"], "threshold": 30, "wiener": True, "deproject": 0},
        {"estimator": ["mean", "ksz"]},
        {"estimator": ["mean", "ksz"], "aperture": "ring"},
        {"method": "bilinear"},
        {"large": True},
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
@pytest.mark.study("qe-local", "ring", "bilinear")
def test_every_method_agrees_for_every_kind_of_stack(tmp_path, options):
    """Each sky's errors over its own analytic ones, as an rms over the skies and the rings."""
    flat = FlatSky(6, pixel=1 if "method" not in options else 0.5)
    objects, errors = positions(flat.shape, flat.wcs, 3000, 0), {name: [] for name in METHODS}
    for seed in range(4):
        sky, own = flat.observed(seed), options | {"beam": 1.6, "n_sims": 16, "seed": seed}
        if "large" in options:
            own["large"] = flat.filtered(sky, flat.ell < 2000)
            sky = flat.filtered(sky, (flat.ell > 2400) & (flat.ell < 5900))
        for name in METHODS:
            run = ds.stack(sky, objects, covariance=name, n_resamples=1000, scratch=tmp_path, **own)
            errors[name].append(run["error"].values)
    analytic = np.array(errors.pop("analytic"))
    # Nine rings hold three independent modes, or one as ring means of the unfiltered map. A
    # method has 4 skies' samples, and simulations also have another T_L than the sky's.
    modes = 1 if options.get("aperture") == "ring" else 3
    samples = {"jackknife": 25, "bootstrap": 400, "simulations": 12}
    for name, found in errors.items():
        ratio = np.sqrt(np.mean((found / analytic) ** 2, axis=(0, 2)))
        if options.get("aperture") == "ring" and name != "simulations":
            ratio = ratio[1]  # The mean of the CMB over a patch is not found by resampling it.
        sigma = np.sqrt(1 / (2 * 4 * modes * samples[name]) + 0.02**2)
        np.testing.assert_allclose(ratio, 1, atol=3 * sigma, err_msg=name)  # 3σ


@pytest.mark.slow
@pytest.mark.study
def test_null_skies_give_uniform_probabilities(tmp_path):
    flat, found = FlatSky(4, pixel=1), {name: [] for name in METHODS}
    objects = positions(flat.shape, flat.wcs, 1500, 40)
    for seed in range(80):
        sky = ds.open_map(flat.observed(seed))
        options = {"n_sims": 12, "n_resamples": 1000, "seed": seed, "estimator": "ti"}
        for name in METHODS:
            if name != "simulations" or seed < 40:
                result = ds.stack(sky, objects, covariance=name, scratch=tmp_path, **options)
                found[name].append(result["pte"].item())
    chances = [kstest(probabilities, "uniform").pvalue for probabilities in found.values()]
    assert min(chances) > 0.003  # 3σ
