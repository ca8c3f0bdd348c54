import ducc0
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskscreen as ds
from daskscreen.harmonic.tau_map import Reconstruction
from daskscreen.physics import halos
from daskscreen.physics.filters import gaussian
from daskscreen.physics.grid import Grid
from daskscreen.physics.harmonics import divide
from daskscreen.physics.margins import Margins
from daskscreen.physics.quadratic import MapWeights, QuadraticEstimator
from daskscreen.physics.spectra import cmb, experiment
from daskscreen.sky import monte_carlo
from daskscreen.sky.footprint import trace_footprint
from daskscreen.sky.transforms import Sphere
from daskscreen.storage.layout import DIMS, grid_of, map_dataset
from daskscreen.tasks.workspace import Workspace
from tests.real_skies import SIGNAL, WHITE, RealSky, failed

BEAM, OBSERVED = gaussian(np.arange(6001.0), 1.6), experiment("act").observed(6000)
QUICK = {"beam": 1.6, "n_sims": 2}


def sky_in(folder, side=6, **options):
    ranges = {"ra_range": (-side / 2, side / 2), "dec_range": (-side / 2, side / 2)}
    ds.simulate(folder, **{"pixel": 2, **ranges} | options)
    return folder / "map.fits", folder / "catalog.parquet"


def in_bins(result, spectrum):
    bins = zip(result["L_low"].values, result["L_high"].values, strict=True)
    return np.array([np.average(spectrum[a:b], weights=np.arange(a, b) + 0.5) for a, b in bins])


@pytest.fixture(scope="module")
def patch(tmp_path_factory):
    return sky_in(tmp_path_factory.mktemp("patch"), tau_peak=0.02, density=0.1)


@pytest.mark.parametrize("hardened", [0, 1, 2])
def test_the_transforms_equal_the_plain_double_sum(hardened):
    grid, lmax, reach, space = Grid.covering((0, 360), (-90, 90), 180), 10, 12, Workspace()
    ell = np.concatenate([np.arange(m, reach + 1) for m in range(reach + 1)])
    geometry = {"spin": 0, "lmax": reach, "geometry": "F1"}

    def to_map(alm):
        return ducc0.sht.synthesis_2d(alm=alm[None], ntheta=60, nphi=120, **geometry)[0]

    rng = np.random.default_rng(0)
    alm = rng.normal(size=(len(ell), 2)) @ [1, 1j] * (ell >= 2)
    signal, observed, beam = rng.uniform(0.5, 1.5, (3, reach + 1))
    weight, squared = beam**2 / observed, np.arange(reach + 1) * np.arange(1, reach + 2)
    raw, responses = np.zeros((3, len(ell)), complex), np.zeros((reach + 1, 3, 3))
    for l1, l2 in np.ndindex(lmax, lmax):
        if min(l1, l2) > 2:
            total = np.full(reach + 1, signal[l1] + signal[l2])
            contrast = (signal[l1] - signal[l2]) * (squared[l1] - squared[l2])
            couplings = np.array([-total, (squared * total + contrast) / 2, np.ones(reach + 1)])
            product = to_map(alm * (ell == l1)) * to_map(alm * (ell == l2)) / (beam[l1] * beam[l2])
            pair = ducc0.sht.analysis_2d(map=product[None], **geometry)[0]
            raw += couplings[:, ell] * weight[l1] * weight[l2] * pair / 2
            start, symbols = ducc0.misc.wigner3j_int(l1, l2, 0, 0)
            count = np.pad(symbols**2, (start, reach))[: reach + 1] * (2 * l1 + 1) * (2 * l2 + 1)
            scale = count * weight[l1] * weight[l2] / (8 * np.pi)
            responses += np.einsum("xl,yl,l->lxy", couplings, couplings, scale)
    kept, fields = ell >= 2, 1 + hardened
    solved = np.linalg.solve(responses[ell[kept], :fields, :fields], raw.T[kept, :fields, None])
    alm_tau = np.zeros(len(ell), complex)
    alm_tau[kept] = solved[:, 0, 0]
    expected = to_map(alm_tau)

    sky = to_map(alm).astype(np.float32)
    weights = MapWeights(beam, observed)
    estimator = QuadraticEstimator.on_one_band((2, lmax), (2, reach), signal, weights, hardened)
    footprint = trace_footprint(space, grid, sky, Margins())
    method = Reconstruction(footprint, observed, estimator)
    tau = method.tau(space, sky)
    np.testing.assert_allclose(tau, expected, atol=1e-3 * expected.std())


def test_the_store_is_a_map_whose_stack_shows_the_halos(patch, tmp_path):
    sky, catalog = patch
    options = {"tau_peak": 0.02, "tau_lmin": 800, "n_sims": 8}
    result = ds.reconstruct(sky, tmp_path / "tau.zarr", beam=1.6, catalog=catalog, **options)
    plain = xr.open_zarr(tmp_path / "tau.zarr")
    assert plain.attrs["unit"] == ""
    assert np.isnan(plain["I"][:10]).all()
    assert np.isfinite(plain["I"][60:-60, 60:-60]).all()
    assert (tmp_path / "tau.png").read_bytes().startswith(b"\x89PNG")
    assert result.attrs["amplitude_error"] < 0.3
    assert abs(result.attrs["amplitude"] - 1) < 3 * result.attrs["amplitude_error"]

    rings = ds.stack(
        tmp_path / "tau.zarr", catalog, estimator="mean", aperture="ring", radii=(2, 4)
    )
    ell = np.arange(800, 3001)
    disk = 1 - (ell * np.radians(2 / 60)) ** 2 / 8 + (ell * np.radians(2 / 60)) ** 4 / 192
    expected = halos.gaussian_profile(0.02, 5, 3000)[ell] * disk @ ell / (2 * np.pi)
    assert rings["error"][0, 0] < expected / 3
    assert abs(rings["profile"][0, 0] - expected) < 3 * rings["error"][0, 0]

    with pytest.raises(ds.InputError, match="`overwrite=True`"):
        ds.reconstruct(sky, tmp_path / "tau.zarr", **QUICK)
    ds.reconstruct(sky, tmp_path / "tau.zarr", overwrite=True, **QUICK)
    assert [path.name for path in tmp_path.glob("*tau*")] == ["tau.zarr"]


def test_the_null_skies_are_not_the_simulated_sky_of_the_same_seed(patch, tmp_path):
    """If they were, the mean field would cancel two thirds of the noise."""
    sky, catalog = patch
    result = ds.reconstruct(sky, tmp_path / "tau.zarr", beam=1.6, catalog=catalog, n_sims=1)
    ratio = result["tau_power"].values / in_bins(result, result["noise"].values)
    # The variance of the CMB on this patch leaves σ = 6%; 4σ.
    assert ratio.mean() == pytest.approx(1, abs=0.24)


def test_the_mean_field_resumes(patch, tmp_path, caplog):
    def tau(name, scratch, **options):
        return ds.reconstruct(patch[0], tmp_path / name, beam=1.6, scratch=scratch, **options)["I"]

    tau("few.zarr", tmp_path / "kept", n_sims=4)
    with caplog.at_level("INFO", "daskscreen"):
        other = tau("other.zarr", tmp_path / "kept", n_sims=5, lmin=100)
        assert "realisations" not in caplog.text
        resumed = tau("resumed.zarr", tmp_path / "kept", n_sims=5)
    assert "Reusing 4 of 5" in caplog.text and not other.equals(resumed)
    xr.testing.assert_equal(resumed, tau("fresh.zarr", None, n_sims=5))


def test_a_survey_sized_map_takes_another_route_to_the_same_tau(patch, tmp_path, monkeypatch):
    small = ds.reconstruct(patch[0], tmp_path / "small.zarr", estimator="lhqe", **QUICK)["I"]
    monkeypatch.setattr(monte_carlo, "MOST_PIXELS_IN_TASK", 0)
    large = ds.reconstruct(patch[0], tmp_path / "large.zarr", estimator="lhqe", **QUICK)["I"]
    np.testing.assert_allclose(large, small, atol=1e-3 * float(small.std()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"beam": None}, "no beam"),
        ({"beam": 60}, "`beam` is in arcmin"),
        ({"lmax": 4000}, "too coarse.*3600"),
        ({"tau_lmax": 50}, "`tau_lmin` < `tau_lmax`"),
        ({"lmin": 3000}, "No ℓ lies between"),
        ({"tau_peak": 1e-3}, "`tau_peak` acts only with `catalog`"),
        ({"catalog": pd.DataFrame({"ra": [357.05], "dec": [0.0]})}, "well inside"),
    ],
)
def test_mistakes_are_named_and_leave_nothing(patch, tmp_path, options, message):
    with pytest.raises(ds.InputError, match=message):
        ds.reconstruct(patch[0], tmp_path / "tau.zarr", **QUICK | options)
    assert not list(tmp_path.iterdir())


def test_a_map_without_the_cmbs_power_is_refused_or_doubted(patch, tmp_path):
    sky = ds.open_map(patch[0])
    with pytest.raises(ds.InputError, match="cannot be normalised"):
        ds.reconstruct(sky.assign(I=sky["I"] / 1000), tmp_path / "tau.zarr", **QUICK)
    with pytest.warns(ds.InputWarning, match="times the CMB's power"):
        ds.reconstruct(sky.assign(I=sky["I"] * 2.7255), tmp_path / "tau.zarr", **QUICK)


def test_a_source_is_named_and_can_be_masked(tmp_path):
    flat = RealSky(5)
    sky = flat.map(flat.sky(0) + flat.source(140, 160, 2000))
    with pytest.warns(ds.InputWarning, match="`mask_sources=6`"):
        bare = ds.reconstruct(sky, tmp_path / "bare.zarr", **QUICK)
    masked = ds.reconstruct(sky, tmp_path / "masked.zarr", mask_sources=6, **QUICK)
    assert failed(bare) == {"bright_sources"} and not failed(masked)
    assert masked.sizes["source"] == 1 and np.isnan(masked["I"][140, 160])


@pytest.mark.slow
def test_a_declared_transfer_function_leaves_tau_as_it_was(tmp_path):
    flat, ell = RealSky(5), np.arange(7000)
    transfer, sky = 0.5 + 0.4 * np.tanh(ell / 2000), flat.sky(0)
    damped = flat.map(flat.filtered(sky, np.interp(flat.ell, ell, transfer)))
    spectrum = (SIGNAL + 225 * WHITE)[:7000]
    histories = {"spectrum": spectrum}, {"spectrum": spectrum * transfer**2, "transfer": transfer}
    plain, declared = (
        ds.reconstruct(values, tmp_path / f"{n}.zarr", beam=1.6, n_sims=16, **history)["I"]
        for n, (values, history) in enumerate(zip((sky, damped), histories, strict=True))
    )
    assert (declared * plain).mean() / (plain**2).mean() == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_the_estimators_recover_the_halos_tau_to_3_per_cent(tmp_path):
    """Skies with ±τ share their noise. On 3600 deg², the CMB's variance leaves σ ≈ 1%."""
    skies = [sky_in(tmp_path / f"{peak}", 60, tau_peak=peak) for peak in (2e-3, -2e-3)]
    for name in ("qe", "lhqe", "hardened"):
        options = {"estimator": name, "beam": 1.6, "n_sims": 1, "tau_peak": 2e-3}
        plus, minus = (
            ds.reconstruct(sky, sky.parent / f"{name}.zarr", catalog=catalog, **options)
            for sky, catalog in skies
        )
        assert (plus.attrs["amplitude"] - minus.attrs["amplitude"]) / 2 == pytest.approx(
            1, abs=0.03
        )


@pytest.mark.slow
def test_lensing_biases_the_qe_as_predicted_and_the_hardened_qe_not_at_all(tmp_path):
    """The same for a Gaussian κ, whose cross-spectrum with τ is fitted to the predicted bias."""
    grid, space = Grid.covering((-30, 30), (-30, 30), 2), Workspace()
    sphere = Sphere(grid, 4800)
    sky, kappa = (
        sphere.draw(space, cmb(4800), [0]),
        sphere.draw(space, 1e-9 * (sphere.ell > 50), [1]),
    )
    slopes = (
        sphere.gradient(space, sky),
        sphere.gradient(space, kappa, halos.potential(np.ones(4801))),
    )
    lensing = sphere.analyse(space, sum(a[:, :] * b[:, :] for a, b in zip(*slopes, strict=True)))
    skies = [sphere.synthesise(space, sky[:, :] + sign * lensing, BEAM)[:, :] for sign in (1, -1)]
    weights = MapWeights(BEAM[:3001], OBSERVED[:3001])
    estimator = QuadraticEstimator.on_one_band((60, 3000), (100, 3000), cmb(3000), weights, 0)
    bias = estimator.responses["kappa"]
    windows = bias, divide(bias, estimator.noise)
    template, weighted = (sphere.synthesise(space, kappa, window)[:, :] for window in windows)
    for name, expected in (("qe", 1), ("lhqe", 0), ("hardened", 0)):
        options = {"estimator": name, "beam": 1.6, "spectrum": OBSERVED, "n_sims": 1}
        plus, minus = (
            ds.reconstruct(
                map_dataset(grid, {"I": values}), tmp_path / f"{name}{n}.zarr", **options
            )["I"].values
            for n, values in enumerate(skies)
        )
        inner = np.s_[60:-60, 60:-60]
        amplitude = np.sum(((plus - minus) / 2 * weighted)[inner]) / np.sum(
            (template * weighted)[inner]
        )
        assert amplitude == pytest.approx(expected, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["qe", "lhqe", "hardened"])
@pytest.mark.study("lhqe")
def test_the_noise_is_the_predicted_one_to_5_per_cent(tmp_path, estimator):
    """The lowest bin has 3000 modes, or σ = 2.6%; the mean over bins has σ = 0.4%."""
    sky, catalog = sky_in(tmp_path, side=25, tau_peak=0)
    options = {"estimator": estimator, "catalog": catalog, "bin_width": 400}
    result = ds.reconstruct(sky, tmp_path / "tau.zarr", beam=1.6, **options)
    ratio = result["tau_power"].values / in_bins(result, result["noise"].values)
    assert ratio.mean() == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(ratio, 1, atol=3 * 0.026)


@pytest.mark.slow
def test_edges_holes_and_uneven_noise_leave_no_mean_field_and_honest_errors(tmp_path):
    """Over 24 null skies, the mean map is noise alone, and A/σ_A has unit variance to 3σ."""
    count, maps, pulls = 24, [], []
    rng = np.random.default_rng(0)
    holes = rng.uniform(-4, 4, (40, 2))
    for seed in range(count):
        path, catalog = sky_in(tmp_path / f"{seed}", 8, tau_peak=0, noise_scale=0, seed=seed)
        sky = ds.open_map(path)
        grid = grid_of(sky)
        ra, dec = np.meshgrid((sky["ra"] + 180) % 360 - 180, sky["dec"])
        mask = np.hypot(ra[..., None] - holes[:, 0], dec[..., None] - holes[:, 1]).min(-1) > 0.1
        sigma = np.where(ra > 0, 20.0, 60.0)
        values = sky["I"].values + sigma * rng.normal(size=grid.shape)
        sky = map_dataset(grid, {"I": values.astype("f4"), "mask": mask, "ivar": sigma**-2})
        options = {"catalog": catalog, "n_sims": 8, "seed": seed}
        result = ds.reconstruct(sky, tmp_path / f"{seed}.zarr", beam=1.6, **options)
        maps.append(result["I"].transpose(*DIMS).values)
        pulls.append(result.attrs["amplitude"] / result.attrs["amplitude_error"])
    maps = np.array(maps)
    excess = count * np.nanmean(maps.mean(axis=0) ** 2) / np.nanmean(maps.var(axis=0, ddof=1))
    # The map's variance lies in about 500 modes, so σ = 6%.
    assert excess == pytest.approx(1, abs=0.18)
    assert np.mean(np.square(pulls)) == pytest.approx(1, abs=3 * (2 / count) ** 0.5)


@pytest.mark.slow
def test_point_sources_bias_the_lens_hardened_map_and_not_the_hardened_one(tmp_path):
    """Their bias is even in their sign, and their product with the CMB is odd."""
    flat, shifts = RealSky(8), {}
    counts, sky = flat.counts(0.05, 0), flat.sky(0)
    emission = flat.filtered(flat.painted(counts, -130, 0), flat.beam)
    options = {"spectrum": (SIGNAL + 225 * WHITE)[:7000], "catalog": flat.rows(counts), **QUICK}
    for name in ("lhqe", "hardened"):
        plus, minus, plain = (
            ds.reconstruct(
                flat.map(sky + s * emission),
                tmp_path / f"{name}{s}.zarr",
                estimator=name,
                **options,
            ).attrs["amplitude"]
            for s in (1, -1, 0)
        )
        shifts[name] = (plus + minus) / 2 - plain
    assert abs(shifts["hardened"]) < 0.1 * abs(shifts["lhqe"]) and abs(shifts["lhqe"]) > 5
