import numpy as np
import pandas as pd
import pytest

from daskscreen.api.forecast import KEYS, forecast
from daskscreen.errors import InputError
from daskscreen.physics import spectra
from daskscreen.physics.filters import gaussian

EXPERIMENTS, SAMPLES = ["spt", "act", "so", "cmb-s4"], ["cmass", "unwise", "lsst"]
# Schutt et al. (2024). A row is an experiment: CMASS, unWISE and LSST, each TI, QE and LHQE.
PAPER = [
    [0.37, 0.34, 0.30, 3.0, 2.9, 2.6, 11, 6.6, 5.9],
    [0.65, 0.87, 0.78, 5.2, 7.3, 6.6, 18, 16, 15],
    [0.92, 0.96, 0.84, 7.5, 8.1, 7.2, 25, 18, 16],
    [1.7, 1.1, 0.94, 13, 9.2, 8.0, 49, 21, 18],
]
# The same cells from independent flat-sky integrals over the public curves themselves.
INTEGRALS = [
    [0.387, 0.335, 0.294, 3.37, 2.68, 2.36, 8.9, 6.35, 5.63],
    [0.686, 0.806, 0.727, 5.89, 6.37, 5.78, 15.2, 15, 13.6],
    [0.963, 0.936, 0.827, 8.34, 7.45, 6.62, 21.8, 17.6, 15.7],
    [1.75, 1.07, 0.926, 15.5, 8.55, 7.46, 42.7, 20.4, 17.9],
]
CELL = {"experiment": "act", "sample": "unwise", "estimator": ("ti", "qe"), "qe_lmax": 3000}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("forecast")
    forecast(out=out)
    return out


@pytest.fixture(scope="module")
def snr(folder):
    table = pd.read_csv(folder / "forecast.csv").set_index(KEYS)
    assert table.index.is_unique
    return table["snr"]


@pytest.fixture(scope="module")
def cell():
    return forecast(**CELL)


def main_table(snr):
    methods = [("ti", 5950), ("qe", 3000), ("lhqe", 3000)]
    return np.array(
        [[snr[e, s, *method, True] for s in SAMPLES for method in methods] for e in EXPERIMENTS]
    )


def test_the_main_table_is_the_papers(snr):
    difference = np.abs(main_table(snr) / PAPER - 1)
    assert np.median(difference) < 0.12
    assert difference.max() < 0.30


def test_the_main_table_matches_independent_integrals(snr):
    all_modes = forecast(estimator="ti", mode_cut=1e-6).set_index(KEYS)["snr"]
    np.testing.assert_allclose(main_table(all_modes.combine_first(snr)), INTEGRALS, rtol=0.03)


@pytest.mark.parametrize("method", [("ti", 5950), ("qe", 6000)])
def test_clustering_costs_more_the_denser_the_sample(snr, method):
    for e in EXPERIMENTS:
        cmass, unwise, lsst = (
            snr[e, s, *method, False] / snr[e, s, *method, True] for s in SAMPLES
        )
        assert 1 < cmass < 1.03 < 1.1 < unwise < 1.35 < 2 < lsst < 3


def test_signed_has_half_pi_times_the_variance_of_ti_only_when_sparse(snr):
    cmass, _, lsst = (
        snr["act", s, "ti", 5950, True] / snr["act", s, "signed", 5950, True] for s in SAMPLES
    )
    assert cmass**2 == pytest.approx(np.pi / 2, rel=0.01)
    assert lsst**2 == pytest.approx(4.6, rel=0.1)


def test_the_bias_table_and_the_plot_are_written_and_kept(folder):
    biases = pd.read_csv(folder / "biases.csv").set_index("estimator")
    assert biases.loc["lhqe", "lensing"].abs().max() < 1e-6
    assert biases.loc["qe", "lensing"].min() > 1
    assert (folder / "forecast.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(InputError, match="`overwrite=True`"):
        forecast(out=folder)


def test_the_qe_lensing_bias_is_the_papers_when_tau_stops_at_l_3000():
    table = forecast(sample="cmass", estimator="qe", qe_lmax=3000, tau_lmax=3000)
    lensing = table[table["clustering"]]["lensing"]
    np.testing.assert_allclose(lensing, [4.109, 3.469, 3.94, 4.335], rtol=0.05)


def test_lensing_safe_filters_cut_the_lensing_bias(cell):
    safe = forecast(**CELL, filters="lensing-safe")
    assert abs(safe["lensing"][0]) < cell["lensing"][0] / 3


def test_the_output_says_that_the_amplitude_was_assumed_and_withdrawn(cell):
    assert "withdrawn" in cell.attrs["caution"]
    np.testing.assert_allclose(cell["assumed_tau_peak"], 2.45e-4, rtol=1e-5)


@pytest.mark.parametrize(
    ("sample", "hod", "z", "share"),
    [
        ("cmass", (13.4, 0.35, 14.4, 1), 0.52, 1.9),
        ("unwise", (12.5, 0.35, 13.7, 1), 0.72, 0.54),
        ("lsst", (11.2, 0.35, 12.5, 1), 0.82, 0.18),
    ],
)
def test_the_manuals_occupations_have_the_signal_that_was_worked_out_apart(sample, hod, z, share):
    """Those sums are over a whole dN/dz, for which one redshift stands here."""
    own = {"experiment": "act", "sample": sample, "estimator": "ti", "filters": "hardened"}
    real, centred = forecast(hod=hod, redshift=z, **own), forecast(halo=(2e13, 0.55), **own)
    assert real["snr_exact"][0] / centred["snr_exact"][0] == pytest.approx(share, rel=0.12)
    assert "give --hod" in centred.attrs["caution"] and "withdrawn" not in real.attrs["caution"]


def test_snr_scales_with_tau_area_and_density(cell):
    scaled = forecast(**CELL, tau_peak=4.9e-4, fsky=0.315 / 9, density=1.24 * 25)
    sparse = ~cell["clustering"]
    np.testing.assert_allclose(scaled["snr"][sparse], cell["snr"][sparse] * 2 / 3 * 5)


def test_own_files_of_the_built_in_curves_give_the_built_in_forecast(cell, shared, tmp_path):
    ell, radius = np.arange(8000.0), np.linspace(0, 15, 151)
    binned = np.unique(np.geomspace(2, 7999, 60).astype(int))
    curves = {
        "beam": (ell, 7 * gaussian(ell, 1.6)),
        "galaxy_spectrum": (binned, spectra.SAMPLES["unwise"].clustering(8000)[binned]),
        "tau_profile": (radius, 2.45e-4 * 2 ** -((radius / 2.5) ** 2)),
    }
    for name, columns in curves.items():
        np.savetxt(tmp_path / f"{name}.txt", np.transpose(columns))
    files = {name: tmp_path / f"{name}.txt" for name in curves}
    own = forecast(
        **CELL | {"qe_lmax": None},
        **files,
        spectrum=shared / "data/spectra/AdvACT_NILC_cls_fullRes_TT.npz",
    )
    assert set(own["experiment"]) == set(own["sample"]) == {"custom"}
    np.testing.assert_allclose(own["snr"], cell["snr"], rtol=0.03)


def test_own_noise_is_a_white_level_or_a_published_curve(shared, snr):
    curve = next((shared / "data/spectra").glob("SOV3_T_*"))
    for name, noise, beam in (("cmb-s4", "1", 1.0), ("so", curve, 1.4)):
        own = forecast(sample="lsst", estimator="ti", noise=noise, beam=beam, fsky=0.315)
        assert own["snr"][0] == pytest.approx(snr[name, "lsst", "ti", 5950, True], rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "filters"), [("cmass", "schutt24"), ("lsst", "schutt24"), ("unwise", "lensing-safe")]
)
@pytest.mark.study("cmass", "unwise")
def test_the_integrals_agree_with_128_simulations_within_3_sigma(name, filters):
    row = forecast(
        experiment="act", sample=name, estimator="ti", filters=filters, simulate=True
    ).iloc[0]
    assert row["snr_simulated_error"] < 0.07 * row["snr_simulated"]
    assert abs(row["snr_simulated"] - row["snr"]) < 3 * row["snr_simulated_error"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"experiment": "planck"}, "`experiment`.*unknown"),
        ({"fsky": 31.5}, "`fsky`.*1 at most"),
        ({"noise": 5}, "needs `beam` and `fsky`"),
        ({"noise": -5, "experiment": "so"}, "`noise` is -5"),
        ({"noise": 5, "spectrum": "total.txt"}, "Give one of them"),
        ({"noise": np.full(4001, 1e-5), "experiment": "so"}, "ends at ℓ = 4000"),
        ({"galaxy_spectrum": ([2, 9000], [1e-5, -1e-7]), "density": 1}, "negative"),
        ({"galaxy_spectrum": ([2, 9000], [1e-5, 1e-7])}, "needs `density`"),
        ({"tau_profile": "tau.txt", "tau_peak": 1e-4}, "both set τ"),
        ({"simulate": True}, "one experiment and one built-in sample"),
        ({"n_sims": 64}, "only with `simulate=True`"),
        ({"beam": 10, "filters": "lensing-safe"}, "leaves nothing at ℓ = 5950"),
        ({"beam": 96, "noise": 0, "fsky": 1}, "`beam` is in arcmin"),
        ({"qe_lmin": 3000}, "No multipole"),
        ({"lmax": 2400}, "no small leg"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(InputError, match=message):
        forecast(**options)
