import numpy as np
import pytest
import xarray as xr
from astropy.table import Table

import daskscreen as ds
from daskscreen.physics.halos import PhysicalHalo
from tests.real_skies import RealSky, stack
from tests.studies.fits import neighbours_amplitudes, paired_fits, scores, two_parameter_fits

HALO = (2e13, 0.55)
RADIUS = np.linspace(0, 15, 500)


@pytest.fixture(scope="module")
def inputs():
    flat = RealSky(5)
    rows = flat.rows(flat.counts(0.3, 0))
    return flat.sky(0), rows.assign(z=np.arange(len(rows)) % 2)


@pytest.fixture(scope="module")
def result(inputs):
    """The last bin is empty."""
    return stack(*inputs, fit=True, tau_fwhm=4, kappa=0.5, split_by="z", bins=[0, 1, 2, 3])


@pytest.fixture(scope="module")
def whole(result):
    return result.drop_dims("bin").sel(estimator="ti")


def drawn(axes):
    return axes.containers[0][0].get_ydata().astype(float)


def noiseless(result, tau, kappa=None):
    return result.assign(profile=ds.expected_profile(result, tau, kappa))


def test_with_no_options_it_repeats_the_stacks_own_fit(result):
    fit = ds.fit(result)
    for prefix in ("", "split_"):
        names = {"amplitude": "amplitude", "amplitude_error": "amplitude_error"}
        for ours, stacks in (
            names | {"chi2": "fit_chi2", "pte": "fit_pte", "fit_significance": "fit_significance"}
        ).items():
            xr.testing.assert_allclose(fit[prefix + ours], result[prefix + stacks], 1e-3, 1e-3)
    assert fit["split_withheld"][2].item(0) and fit["split_amplitude"][:2].notnull().all()


def test_a_selection_is_fitted_as_it_is_in_the_whole(result):
    fit = ds.fit(result, free="width")
    one = ds.fit(result.isel(bin=1).sel(estimator="signed"), free="width")
    assert one["amplitude"].dims == () and one["bin_low"] == 1
    assert one["upper_limit_95"] == pytest.approx(fit["split_upper_limit_95"][1, 1].item())
    xr.testing.assert_allclose(
        ds.fit(result, free="width", estimator="signed", bin=1).squeeze(), one
    )
    xr.testing.assert_allclose(
        ds.fit(result.isel(estimator=1), free="width"), fit.isel(estimator=1)
    )


@pytest.mark.parametrize(
    "model", ["gaussian", (RADIUS, 0.5 ** ((RADIUS / 2) ** 2))], ids=["", "table"]
)
def test_a_gaussians_peak_width_and_gas_are_recovered(whole, model):
    peak = {"tau_peak": 1} if model == "gaussian" else {}
    data = noiseless(whole, (RADIUS, 0.1 * 0.5 ** ((RADIUS / 1.5) ** 2)))
    fit = ds.fit(
        data, model=model, free="amplitude,fwhm", kappa=0, within=1.5, redshift=0.55, **peak
    )
    integral = 0.1 * np.pi * 1.5**2 / np.log(2) / 2
    found = [fit[name].item() for name in ("amplitude", "width", "tau_integral")]
    assert found == pytest.approx([0.1, 3, integral], rel=1e-3)
    # A halo of 2e13 M☉ at z = 0.55 has ∫τ = 1.467e-3 arcmin².
    assert fit["gas_mass"] == pytest.approx(integral / 1.467e-3 * 2e13 * 0.0490 / 0.3097, rel=0.01)
    assert fit["chi2"] < 1e-3 and fit["dof"] == whole["n_modes"] - 2


def test_a_halos_slope_and_share_of_gas_are_recovered(whole):
    halo = PhysicalHalo(*HALO)
    data = noiseless(whole, halo.profile("tau", 2.5).scaled(3000), halo.profile("kappa"))
    fit = ds.fit(data, halo=HALO, free="slope")
    assert (fit["amplitude"].item(), fit["slope"].item()) == pytest.approx((3000, 2.5), rel=1e-4)
    assert fit["gas_mass"] == pytest.approx(3000 * 2e13 * 0.0490 / 0.3097, rel=2e-3)
    assert fit["slope_low"] < 2.5 < fit["slope_high"]
    wide = ds.fit(
        noiseless(whole, halo.profile("tau").scaled(1000, 2)), halo=HALO, free="width", kappa=0
    )
    assert wide["amplitude"] == pytest.approx(4000, rel=1e-4)


def test_the_two_halo_term_shares_the_amplitude_unless_it_is_freed(whole):
    unlensed = whole.assign(kappa_response=0 * whole["kappa_response"])
    one, both = (ds.expected_profile(unlensed, halo=HALO, two_halo=has) for has in (False, True))
    tied = ds.fit(unlensed.assign(profile=30 * both), halo=HALO, two_halo=True)
    data = unlensed.assign(profile=30 * one + 500 * (both - one))
    free = ds.fit(data, halo=HALO, two_halo=True, free="two_halo")
    assert tied["amplitude"] == pytest.approx(30) and free["amplitude"] == pytest.approx(30)
    assert free["two_halo_amplitude"] == pytest.approx(500) and free["dof"] == tied["dof"] - 1
    assert free["gas_mass"] == pytest.approx(30 * 2e13 * 0.0490 / 0.3097, rel=2e-3)


def test_a_free_kappa_takes_up_the_lensing_at_the_cost_of_a_wider_error(whole):
    halo = PhysicalHalo(*HALO)
    data = noiseless(whole, halo.profile("tau"), halo.profile("kappa").scaled(6))
    fixed, prior, free = (
        ds.fit(data, halo=HALO, **options)
        for options in ({}, {"kappa_error": 30}, {"marginalise_kappa": True})
    )
    assert (free["amplitude"].item(), free["kappa_amplitude"].item()) == pytest.approx((1, 6))
    assert fixed["amplitude"] > prior["amplitude"] > 1.01
    assert fixed["amplitude_error"] < prior["amplitude_error"] < free["amplitude_error"]


@pytest.mark.slow
def test_the_command_shows_and_writes_the_fit(cli, result, tmp_path):
    result.to_zarr(tmp_path / "result.zarr", zarr_format=2)
    run = cli("fit", tmp_path, "--halo", "2e13,0.55", "--free", "slope", "--out", tmp_path)
    assert run.exit_code == 0, run.output
    assert "a halo of 2e+13 M☉ at z = 0.55" in run.output and "1 ≤ z < 2" in run.output
    fit, table = ds.fit(result, halo=HALO, free="slope"), Table.read(tmp_path / "fit.ecsv")
    xr.testing.assert_allclose(xr.open_zarr(tmp_path / "fit.zarr").load(), fit)
    assert f"{fit['upper_limit_95'][0]:#.3g}" in run.output
    assert (table["estimator"][5], table["bin_low"][5]) == ("signed", 1)
    assert table["gas_mass"][5] == pytest.approx(fit["split_gas_mass"][1, 1].item())
    assert table["gas_mass"].unit == "solMass" and (tmp_path / "fit.png").stat().st_size > 10_000
    above, below = ds.plot_fit(tmp_path).axes[:3:2]
    assert "10⁻³" in above.get_ylabel()
    np.testing.assert_allclose(1e-3 * drawn(above), result["profile"][0])
    assert below.lines[0].get_xydata().tolist() == [[fit["slope"][0], fit["amplitude"][0]]]
    both = ds.plot_fit({"free": tmp_path, "fixed": ds.fit(result, estimator="ti")}).axes[0]
    labels = [text.get_text().split(", ")[:2] for text in both.get_legend().texts]
    assert ["free", "all"] in labels and ["fixed", "all"] in labels
    assert "schutt24 filters" in both.get_title()
    one, _ = ds.plot_fit(ds.fit(result).isel(bin=1, estimator=0)).axes
    assert "10⁻⁴" in one.get_ylabel()
    np.testing.assert_allclose(1e-4 * drawn(one), result["split_profile"][1, 0])
    assert "--overwrite" in cli("fit", tmp_path, "--out", tmp_path).output


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "gnfw"}, "needs the halo's mass"),
        ({"model": "gnfw", "halo": HALO, "tau_fwhm": 2}, "both set τ"),
        ({"halo": HALO, "tau_peak": 1}, "both set τ"),
        ({"model": "gausian"}, "gaussian, gnfw"),
        ({"halo": HALO, "redshift": 1}, "both set the redshift"),
        ({"free": "slope"}, '`model="gnfw"`'),
        ({"free": "width,slope", "halo": HALO}, "Choose one"),
        ({"free": "two_halo", "halo": HALO}, "needs `two_halo=True`"),
        ({"halo": HALO, "frequency": 150}, "acts only on the estimator mean"),
        ({"free": "mass"}, "unknown"),
        ({"bounds": (1, 2)}, "acts only with"),
        ({"bounds": (2, 1), "free": "width"}, "rising"),
        ({"kappa_error": 0.2, "kappa": 0}, "has none"),
        ({"tau_peak": 0}, "not 0"),
        ({"estimator": "ksz"}, "Choose ti, signed"),
        ({"bin": 3}, "from 0 to 2"),
        ({"bin": 2}, "no objects"),
    ],
)
def test_mistakes_are_refused(result, options, message):
    with pytest.raises(ds.InputError, match=message):
        ds.fit(result, **options)


@pytest.mark.slow
def test_the_stacks_halo_or_table_is_taken_over_unless_it_has_changed(inputs, tmp_path):
    np.savetxt(table := tmp_path / "tau.txt", np.c_[RADIUS, 1e-3 * np.exp(-RADIUS)])
    for model in ({"halo": HALO}, {"tau_profile": table, "kappa_profile": table}):
        result = stack(*inputs, fit=True, neighbours=True, **model)
        result.to_netcdf(tmp_path / "result.nc")
        found = ds.fit(tmp_path / "result.nc")["amplitude"]
        assert (abs(found - result["amplitude"]) < 1e-4 * result["amplitude_error"]).all()
    np.savetxt(table, np.c_[RADIUS, 2e-3 * np.exp(-RADIUS)])
    with pytest.raises(ds.InputError, match="has changed"):
        ds.fit(result)


@pytest.mark.slow
def test_what_a_result_lacks_is_named(inputs):
    with pytest.raises(ds.InputError, match="Stack again with `neighbours=True`"):
        ds.fit(stack(*inputs), neighbours=True)
    with pytest.raises(ds.InputError, match="Too few regions"):
        ds.fit(stack(*inputs, n_regions=4))
    with pytest.raises(ds.InputError, match=r"Too few modes \(1\) for 2"):
        ds.fit(stack(*inputs, radii=[2]), free="width")
    with pytest.raises(ds.InputError, match="Give `tau_profile` again"):
        ds.fit(stack(*inputs, fit=True, tau_profile=(RADIUS, np.exp(-RADIUS))))
    mean = stack(*inputs, estimator="mean")
    for options, message in (({}, "in the map's unit"), ({"halo": HALO}, "`frequency` in GHz")):
        with pytest.raises(ds.InputError, match=message):
            ds.fit(mean, **options)


@pytest.mark.slow
def test_over_simulated_skies_two_parameters_are_unbiased_and_covered():
    found = scores(two_parameter_fits(60))
    for name, values in found.items():
        claimed = 0.683 if "68%" in name else 0.95 if "95%" in name else 1
        scatter = np.sqrt(claimed * (1 - claimed)) or np.std(values)
        assert np.mean(values) == pytest.approx(claimed, abs=3 * scatter / np.sqrt(60)), name


@pytest.mark.slow
def test_on_pairs_of_patches_two_parameters_are_unbiased():
    """To 3σ, or 1.7%. A model without the power that leaks across lmin is off by 2.5%."""
    for name, values in paired_fits(40).items():
        error = np.std(values, ddof=1) / np.sqrt(len(values))
        assert error < 0.007 and np.mean(values) == pytest.approx(1, abs=3 * error), name


@pytest.mark.slow
@pytest.mark.parametrize(("sample", "density", "boost"), [("unwise", 1.24, 1.2), ("lsst", 34, 4)])
def test_with_its_neighbours_a_clustered_sample_has_amplitude_one(sample, density, boost):
    alone, together = neighbours_amplitudes(sample, density, 4).mean(axis=1)
    assert alone > boost and together == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_the_ksz_amplitude_of_a_simulated_halo_is_one(tmp_path):
    """The sky without kSZ takes out the noise, but for the halos' overlaps."""
    runs = []
    for ksz in (True, False):
        folder, patch = tmp_path / str(ksz), {"ra_range": (0, 5), "dec_range": (-2, 3)}
        ds.simulate(folder, halo=HALO, ksz=ksz, density=0.1, **patch)
        runs.append(stack(folder / "map.fits", folder / "catalog.parquet", estimator="ksz"))
    paired = runs[0].assign(profile=runs[0]["profile"] - runs[1]["profile"])
    assert ds.fit(paired, halo=HALO)["amplitude"].item() == pytest.approx(1, abs=0.02)


def test_a_fit_speaks_of_neighbours_that_its_model_leaves_out(patch):
    result = ds.stack(patch.map, patch.catalog, beam=1.6, scratch=patch.scratch)
    assert "neighbours" not in ds.fit(result).attrs["caution"]
    dense = result.assign(object_density=1.2)
    assert "Stack with --neighbours" in ds.fit(dense).attrs["caution"]
    assert "neighbours" not in ds.fit(dense, neighbours=False).attrs["caution"]
    with pytest.warns(ds.InputWarning, match=r"multiply the amplitude by 1\.40"):
        ds.fit(dense.assign(neighbour_boost=("estimator", [1.4, 1.4])))
