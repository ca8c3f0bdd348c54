"""Right amplitudes and errors on skies with the troubles of real ones."""

import numpy as np
import pytest
from pixell import enmap
from scipy.stats import kstest

import daskscreen as ds
from daskscreen.covariances import simulations
from daskscreen.tasks import Workspace
from tests.real_skies import ATMOSPHERE, PRESETS, SIGNAL, WHITE, RealSky, failed, stack
from tests.studies import troubled_skies
from tests.studies.covariances import error_ratios, summary

PEAK = 20 * 2.45e-4


def amplitude(
    flat, seed, counts, observe=np.asarray, cut_first=False, peak=PEAK, objects=None, **more
):
    """The amplitude from a pair of skies with ±τ, in which the noise cancels; and one run."""
    cmb, tau = flat.cmb([seed, 0]), flat.tau(counts, peak)
    # The CMB's modes that a cut removes are independent of T_L, and would only add scatter.
    cmb = flat.filtered(cmb, flat.fourier_cut()) if cut_first else cmb
    noise = 15 * flat.gaussian(WHITE, [seed, 1])
    options = {"estimator": "ti", "fit": True, "tau_peak": peak} | more
    objects = flat.rows(counts) if objects is None else objects
    maps = (observe(flat.filtered(cmb * (1 - s * tau), flat.beam)) + noise for s in (1, -1))
    plus, minus = (stack(flat.map(values), objects, **options) for values in maps)
    model, change = plus["model"].values[0], (plus["profile"] - minus["profile"]).values[0] / 2
    return change @ model / (model @ model), plus


@pytest.mark.slow
@pytest.mark.parametrize("filters", PRESETS)
def test_the_maps_history_is_in_the_model(filters):
    """Against the same skies without it, so that their own scatter cancels."""
    flat, ell = RealSky(10), np.arange(7000)
    transfer = 0.6 + 0.4 * np.tanh(ell / 2000)
    window = np.sinc(flat.lx * flat.pixel / (2 * np.pi)) * np.sinc(
        flat.ly * flat.pixel / (2 * np.pi)
    )
    histories = [
        (flat.fourier_cut(), {"fourier_cut": (90, 50)}),
        (np.interp(flat.ell, ell, transfer), {"transfer": (ell, transfer)}),
        (window, {"pixel_window": True}),
    ]
    ratios, shifts = [], []
    for seed in range(2):
        counts = flat.counts(0.3, seed)
        plain, control = amplitude(flat, seed, counts, filters=filters)
        for kept, declared in histories:
            found, run = amplitude(
                flat,
                seed,
                counts,
                lambda m, k=kept: flat.filtered(m, k),
                cut_first="fourier_cut" in declared,
                filters=filters,
                **declared,
            )
            ratios.append(found / plain)
            shifts.append(abs(run["model"][0, 0] / control["model"][0, 0] - 1))
            assert not failed(run)
    ratios, shifts = (np.reshape(values, (2, 3)).mean(axis=0) for values in (ratios, shifts))
    # A cut changes which modes T_L has, which scatters one sky by 2.5%: 3σ. The others do not.
    assert (abs(ratios - 1) < [0.045, 0.008, 0.004]).all()
    assert (shifts[1:] > [0.1, 0.015]).all()


@pytest.mark.slow
def test_a_cut_that_is_not_declared_leaves_the_amplitude_right_and_is_named():
    flat, found = RealSky(12), []
    for seed in range(3):
        counts, cut = flat.counts(0.3, seed), lambda m: flat.filtered(m, flat.fourier_cut())
        value, run = amplitude(flat, seed, counts, cut, cut_first=True, filters="lensing-safe")
        found.append(value)
        assert failed(run) == {"large_scale_power"}
        assert "--fourier-cut" in run["check_message"].sel(check="large_scale_power").item()
    assert np.mean(found) == pytest.approx(1, abs=0.05)  # 3σ, for 3% a sky.


def test_simulated_skies_lack_the_modes_of_a_fourier_cut(monkeypatch):
    made, sums = [], simulations.Simulations.sums
    monkeypatch.setattr(
        simulations.Simulations, "sums", lambda s, *a: made.append(s) or sums(s, *a)
    )
    flat = RealSky(6)
    sky = flat.map(flat.filtered(flat.sky(0), flat.fourier_cut(400, 250)))
    objects = flat.rows(flat.counts(0.01, 0))
    stack(sky, objects, covariance="simulations", n_sims=2, fourier_cut=(400, 250))
    hann = np.outer(*map(np.hanning, flat.shape))
    data, drawn = (
        np.abs(np.fft.rfft2(hann * np.asarray(values))) ** 2 * flat.ell**3
        for values in (sky, made[0].sky(Workspace(), 0)["map"])
    )
    band = flat.ell < 1800
    kept, lost = band & flat.fourier_cut(520, 370), band & ~flat.fourier_cut(280, 130)
    assert drawn[kept].mean() == pytest.approx(data[kept].mean(), rel=0.3)  # 4σ, for 400 modes.
    assert drawn[lost].mean() < 0.03 * drawn[kept].mean()


@pytest.mark.slow
@pytest.mark.parametrize(("sample", "density", "boost"), [("unwise", 1.24, 1.25), ("lsst", 34, 4)])
def test_neighbours_are_counted_and_can_be_put_in_the_model(sample, density, boost):
    flat = RealSky(5)
    counts, peak = flat.counts(density, 0, sample), PEAK / density
    options = {"peak": peak, "objects": flat.rows(counts)}
    bare, run = amplitude(flat, 0, counts, **options)
    assert failed(run) == {"neighbours"} and run["neighbour_boost"] > boost < bare
    runs = [amplitude(flat, seed, counts, neighbours=True, **options) for seed in range(4)]
    # These spectra have a one-halo term, so in a real sample such pairs would be satellites.
    assert failed(runs[0][1]) == {"neighbours"}
    assert np.mean([found for found, _ in runs]) == pytest.approx(1, abs=0.05)  # 3σ


def test_the_edge_of_a_dense_catalog_is_not_clustering():
    flat = RealSky(4)
    counts = flat.counts(10, 0) * (flat.x < 150) * (flat.y > 80)
    result = stack(flat.sky(0), flat.rows(counts), fit=True, estimator="ti")
    assert result["neighbour_boost"].item() == pytest.approx(1, abs=0.2)  # 4σ, for 800 modes.


@pytest.mark.slow
def test_a_map_of_counts_stacks_as_its_objects_do_and_its_pixel_is_in_the_model(tmp_path):
    flat = RealSky(5, (288, 316))
    fine = flat.counts(1, 0)
    counts = fine.reshape(-1, 2, fine.shape[1] // 2, 2).sum(axis=(1, 3))
    enmap.ndmap(counts, enmap.downgrade(flat.map(fine), 2).wcs).write(str(tmp_path / "n.fits"))
    y, x = (np.repeat(2 * axis.ravel() + 0.5, counts.ravel()) for axis in np.indices(counts.shape))
    (pixels, by_pixel), (_, by_row), (true, _) = (
        amplitude(flat, 0, fine, objects=objects, radii=[1, 2], covariance="analytic")
        for objects in (tmp_path / "n.fits", flat.at(y, x), flat.rows(fine))
    )
    for name in ("profile", "error"):
        assert (abs(by_pixel[name] - by_row[name]) < 1e-3 * by_row["error"]).all()
    assert by_pixel["model"][0, 0] < 0.92 * by_row["model"][0, 0]
    assert pixels == pytest.approx(true, rel=0.04)  # 3σ of the objects' places within the pixels.


@pytest.mark.slow
@pytest.mark.parametrize("filters", PRESETS)
@pytest.mark.parametrize(("density", "like"), [(0.012, None), (34, None), (34, "lsst")])
def test_the_jackknife_is_within_a_tenth_of_the_exact_error(filters, density, like):
    flat = RealSky(8)
    ratio, error = summary(error_ratios(flat, flat.counts(density, 0, like), filters, skies=10))
    assert (abs(ratio - 1) < 0.1).all() and (error < 0.06).all()


@pytest.mark.slow
def test_null_probabilities_are_uniform_with_a_deep_field():
    flat, found = RealSky(5), []
    depth, objects = flat.deep_field(), flat.rows(flat.counts(0.03, 0))
    for seed in range(100):
        result = stack(flat.sky(seed, depth), objects, ivar=flat.map(depth**-2), estimator="ti")
        found.append(result["pte"].item())
    assert kstest(found, "uniform").pvalue > 0.003  # 3σ
    assert np.sum(np.array(found) < 0.05) <= 11  # 3σ


@pytest.mark.parametrize("ivar", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "noise", [pytest.param(WHITE, marks=pytest.mark.slow), ATMOSPHERE], ids=["white", "red"]
)
@pytest.mark.parametrize(
    "filters", ["schutt24", pytest.param("lensing-safe", marks=pytest.mark.slow)]
)
def test_analytic_errors_follow_uneven_noise(filters, noise, ivar):
    flat = RealSky(6)
    depth = 25 + 15 * np.tanh((flat.x - 180) / 10)
    counts = flat.counts(0.05, 0) * (ivar | (depth < 12))
    sky = {"depth": depth, "noise": noise, "ivar": ivar}
    ratios = error_ratios(flat, counts, filters, skies=1, covariance="analytic", **sky)
    np.testing.assert_allclose(np.sqrt(ratios), 1, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("ivar", [True, False])
@pytest.mark.study("True")
def test_simulated_errors_follow_uneven_red_noise(ivar):
    flat = RealSky(5)
    depth = 25 + 15 * np.tanh((flat.x - 150) / 10)
    counts = flat.counts(0.05, 0) * (ivar | (depth < 12))
    sky = {"depth": depth, "noise": ATMOSPHERE, "ivar": ivar, "others": 150}
    # A spectrum that is measured on so small a patch makes the errors 10 to 20% too large.
    sky["spectrum"] = (SIGNAL + np.mean(depth**2) * ATMOSPHERE)[:7000]
    ratios = error_ratios(flat, counts, "schutt24", 6, covariance="simulations", n_sims=48, **sky)
    # 3σ. One sky's own T_L would move the exact error by 20%, where the objects cover 4 deg².
    np.testing.assert_allclose(summary(ratios)[0], 1, atol=0.1)


@pytest.mark.slow
def test_the_users_own_simulations_give_the_covariance_and_the_mean(tmp_path, monkeypatch):
    flat = RealSky(4)
    objects, mask = flat.rows(flat.counts(0.02, 0)), np.hypot(flat.x - 100, flat.y - 130) > 5
    skies = [flat.sky(seed, 10 + 20 * seed) for seed in range(4)]
    for number, sky in enumerate(skies[1:]):
        enmap.write_map(str(tmp_path / f"sim{number}.fits"), sky / 1000, extra={"BUNIT": "mK"})
    options = {"mask": mask, "spectrum": (SIGNAL + 225 * WHITE)[:7000], "estimator": "ti,mean"}

    def simulated(maps=tmp_path / "sim*.fits", **more):
        options = {"covariance": "simulations", "scratch": tmp_path / "scratch"} | more
        return stack(skies[0], objects, sim_maps=maps, **options)

    result, plain = (
        simulated(**options),
        [stack(s, objects, **options)["profile"] for s in skies[1:]],
    )
    tolerance = 1e-3 * result["error"].values
    assert (abs(result["sim_profiles"].values - plain) < tolerance).all()
    assert (abs(result["sim_mean"] - np.mean(plain, axis=0)) < tolerance).all()
    np.testing.assert_allclose(result["error"], np.std(plain, axis=0, ddof=1), rtol=1e-3)

    smooth = [flat.filtered(sky, flat.ell < 7000) for sky in skies[1:3]]
    for number, sky in enumerate(smooth):
        flat.write_healpix(tmp_path / f"healpix{number}.fits", sky, 4096)
    moved, same = (simulated(maps, **options) for maps in (tmp_path / "healpix*.fits", smooth))
    assert (abs(moved["sim_profiles"] - same["sim_profiles"]) < 0.01 * result["error"]).all()

    skies[3].write(str(tmp_path / "sim0.fits"))
    monkeypatch.setattr("daskscreen.sky.monte_carlo.MOST_PIXELS_IN_TASK", 0)
    assert (abs(simulated(**options)["sim_profiles"][0] - plain[2]) < tolerance).all()
    holed = np.where(flat.x == 120, np.nan, skies[1])
    for maps, more, cause in (
        (tmp_path / "none*.fits", {}, "no file matches"),
        (skies[1:], {"covariance": "analytic"}, 'needs `covariance="simulations"`'),
        ([skies[1], skies[2][1:]], {}, "lacks pixels"),
        ([skies[1], skies[2][::2, ::2]], {}, "lacks the data's noise"),
        ([skies[1], flat.map(holed)], {}, "lacks pixels"),
    ):
        with pytest.raises(ds.InputError, match=cause):
            simulated(maps, **more)


@pytest.mark.slow
def test_the_recommended_stack_is_right_with_every_trouble_at_once():
    found = troubled_skies.amplitudes(RealSky(20), 3)
    assert found.mean() == pytest.approx(1, abs=3 * 0.05 / np.sqrt(3))  # 3σ, for 5% a pair.
    assert kstest(troubled_skies.null_probabilities(RealSky(7), 10), "uniform").pvalue > 0.003  # 3σ
