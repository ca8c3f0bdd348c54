"""Every option of the four commands that measure, under each preset, on awkward maps.

A run ends in finite numbers, or in one of the REFUSALS. Only the public API is used. To run a part:

    pytest -m slow tests/api/test_every_option.py -k "stack and healpix and hardened"

All lengths are six times the paper's, and all multipoles a sixth, which makes the transforms cheap.
"""

import functools
import inspect
import re

import ducc0
import healpy as hp
import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

import daskscreen as ds
from tests.skies import ARCMIN, geometry, positions, turned_round

pytestmark = pytest.mark.filterwarnings("ignore::daskscreen.InputWarning")

# Across RA = 0 and far from the equator. Both sides are primes, and the longer is over a chunk.
CENTRE, SHAPE, PIXEL, NSIDE, BEAM = (3.0, -61.0), (151, 523), 6.0, 512, 9.0
GRIDS = ("car", "tan", "healpix")
COMMANDS = {
    "stack": ds.stack,
    "filter": ds.filter_map,
    "photometry": ds.photometry,
    "reconstruct": ds.reconstruct,
}

LEGS = {"lmax": 1000, "beam": BEAM, "edge_margin": 150}
PRESETS = {
    "schutt24": LEGS | {"large_edge": (330, 360), "small_edge": (390, 420)},
    "lensing-safe": LEGS
    | {"large_edge": (100, 110), "small_edge": (140, 150), "product_edge": (260, 280)},
    "hardened": LEGS
    | {"large_edge": (170, 185), "small_edge": (215, 235), "product_edge": (250, 270)},
}
RADII = (6, 13, 21, 30)
TEXT = {"catalog": "objects.csv", "encoding": "cp1252"}
# What stands for a preset in reconstruct.
QUADRATIC = ("qe", "lhqe", "hardened")

# A case is run by each command that takes all of its options. Files are those of `inputs`, and
# `sky` and `catalog` replace the usual ones.
CASES = {
    "plain": {},
    "masks": {
        "mask": ["mask.fits", "healpix_mask.fits"],
        "frame": "icrs",
        "mask_threshold": 0.4,
        "exclude": "exclude.fits",
        "mask_catalog": "sources.csv",
        "mask_radius": 25,
        "mask_sources": 6,
        "ivar": "ivar.fits",
        "hole_margin": (10, 60),
        "max_hole": 150,
        "fill_reach": 30,
    },
    "history": {
        "sky": "cube.fits",
        "map_hdu": "SKY",
        "map_field": "0",
        "unit": "mK",
        "keep_zeros": True,
        "frequency": 150,
        "beam": "beam.txt",
        "fourier_cut": (15, 8),
        "transfer": "transfer.txt",
        "pixel_window": True,
        "spectrum": "spectrum.txt",
        "config": "options.toml",
        "overwrite": True,
    },
    "large-leg": {"wiener": True, "deproject": 12, "disk": 20, "lmin": 10},
    "product-end": {"product_end": (700, 740), "lmin": 10},
    "polarised": {"sky": "cube.fits", "map_hdu": "SKY", "unit": "mK", "stokes": "U"},
    "both-polarisations": {"sky": "cube.fits", "map_hdu": "SKY", "unit": "mK", "stokes": "QU"},
    "columns": {
        "catalog": "galactic.fits",
        "hdu": "OBJECTS",
        "ra": "first",
        "dec": "second",
        "catalog_frame": "galactic",
        "position_unit": "rad",
        "where": "z > 0.1",
        "weight": "w * z",
    },
    "bilinear": TEXT | {"method": "bilinear", "ivar": "ivar.fits", "ivar_weights": False},
    "own-legs": {"large": "sim.fits", "disk": 0},
    "large-from": {"large_from": "other.zarr"},
    "rings": {"estimator": ["ti", "mean", "ksz"], "aperture": "ring", "radii": (5, 9, 40)},
    "moving": {
        "estimator": ["ti", "ksz"],
        "aperture": "cap",
        "velocity": "v",
        "velocity_correlation": 0.7,
        "velocity_rms": 310,
        "null": ["shuffled"],
        "image": True,
    },
    "clipped": {"estimator": ["mean", "ksz"], "clip": 3},
    "stacked-qe": {"estimator": ["signed", "qe"]},
    "local-qe": {"estimator": "qe-local", "threshold": 20},
    "threshold": {"threshold": 5},
    "samples": {
        "compare": "other.zarr",
        "split_by": "z",
        "bins": (0, 0.3, 1),
        "null": ["shifted", "randoms"],
        "randoms": "randoms.parquet",
        "null_shift": 100,
        "balance": True,
        "n_regions": 30,
        "mode_cut": 0.01,
        "seed": 3,
    },
    "bootstrap": {"covariance": "bootstrap", "n_resamples": 50, "fit": True, "halo": (2e14, 0.1)},
    "analytic": {
        "covariance": "analytic",
        "ivar": "ivar.fits",
        "fit": True,
        "tau_peak": 1e-3,
        "tau_fwhm": 30,
        "kappa": 2.0,
        "neighbours": True,
    },
    "own-halos": {
        "halo_columns": "1e14 * w, z + 0.01",
        "estimator": ["ti", "mean"],
        "frequency": 90,
        "fit": True,
    },
    "pooled": {"covariance": "simulations", "n_sims": 2, "pool": True},
    "own-skies": {
        "covariance": "simulations",
        "sim_maps": ["other.fits", "sim.fits"],
        "pool": True,
    },
    "dense": {"catalog": "dense.parquet", "estimator": ["ti", "ksz"], "covariance": "analytic"},
    "dense-bins": {"catalog": "dense.parquet", "weight": "w", "split_by": "z", "bins": (0, 0.3, 1)},
    "written": {
        "out": "result",
        "plot_format": "pdf",
        "fit": True,
        "tau_profile": "profile.txt",
        "kappa_profile": "profile.txt",
    },
    "band": {"tau_lmin": 30, "tau_lmax": 500, "seed": 3, "bin_width": 100, "halo": (2e14, 0.1)},
    "gaussian-tau": {"bin_width": 60, "tau_peak": 1e-3, "tau_fwhm": 30, "plot_format": "pdf"},
    "tabulated-tau": TEXT | {"bin_width": 60, "tau_profile": "profile.txt"},
}

# A pattern for "command grid preset case", and words of the error that such a run must raise.
REFUSALS = {
    ".* schutt24 product-end": "no product filter",
    ".* hardened large-leg": "sets its own T_L",
    ".* (lensing-safe|hardened) (own-legs|clipped)": "act while the map is filtered",
    ".* lensing-safe local-qe": "no lensing-safe form",
    ".* hardened (stacked|local)-qe": "no hardened form",
    ".* hardened threshold": "selects objects by T_L",
    ".* tan .* (polarised|both-polarisations)": "has no Stokes",
    "(filter|photometry) .* both-polarisations": "one .*component",
}


def parameters(command):
    return set(inspect.signature(COMMANDS[command]).parameters)


def arguments(command, preset, case):
    """All the keywords of a run, or None if the case is not for this command."""
    if command == "reconstruct":
        usual = LEGS | {"estimator": preset, "lmin": 20, "lmax": 600, "n_sims": 1}
        if CASES[case].keys() & {"estimator", "lmin"}:
            return None
        if "bin_width" in CASES[case]:
            usual["catalog"] = "objects.parquet"
    else:
        usual = PRESETS[preset] | {"filters": preset}
        if command != "filter":
            usual |= {"catalog": "objects.parquet", "radii": RADII}
    given = usual | {"sky": "map.fits", "scratch": "scratch"} | CASES[case]
    if command != "stack" and (command != "photometry" or case == "columns"):
        given["out"] = "output"
    return given if given.keys() <= parameters(command) else None


RUNS = [
    (command, grid, preset, case)
    for grid in GRIDS
    for command in COMMANDS
    for preset in (QUADRATIC if command == "reconstruct" else PRESETS)
    for case in CASES
    if arguments(command, preset, case)
]


def refusal(run):
    found = (words for pattern, words in REFUSALS.items() if re.fullmatch(pattern, " ".join(run)))
    return next(found, None)


@pytest.mark.parametrize("command", COMMANDS)
def test_every_option_has_a_case_that_is_not_refused(command):
    """A new option fails this until it is added to one of the CASES."""
    runs = [run for run in RUNS if run[0] == command and not refusal(run)]
    tried = {name for _, _, preset, case in runs for name in arguments(command, preset, case)}
    assert tried == parameters(command)


def spectrum(ell):
    """Roughly the CMB, through the beam, in µK² sr."""
    return 2e4 / (ell + 10) ** 2 / (1 + (ell / 900) ** 4) * beam(ell) ** 2


def beam(ell):
    return np.exp(-((ell * BEAM * ARCMIN) ** 2) / (16 * np.log(2)))


@functools.cache
def pixels(grid):
    """The RA and Dec of a grid's pixels, and its WCS or its HEALPix indices."""
    if grid == "healpix":
        pole = SkyCoord(*CENTRE, unit="deg").galactic
        index = hp.query_disc(NSIDE, hp.ang2vec(pole.l.deg, pole.b.deg, lonlat=True), 0.3)
        where = SkyCoord(*hp.pix2ang(NSIDE, index, lonlat=True), unit="deg", frame="galactic").icrs
        ra, dec = where.ra.deg, where.dec.deg
        inside = (abs((ra - CENTRE[0] + 180) % 360 - 180) < 15) & (abs(dec - CENTRE[1]) < 7)
        return ra[inside], dec[inside], index[inside]
    shape, wcs = geometry(*CENTRE, SHAPE, PIXEL)
    if grid == "tan":
        shape, wcs = (139, 191), WCS(naxis=2)
        wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], CENTRE
        wcs.wcs.crpix, wcs.wcs.cdelt = [90.3, 71.6], [-PIXEL / 60, PIXEL / 60]
    return *wcs.wcs_pix2world(*np.indices(shape)[::-1], 0), wcs


@functools.cache
def gaussian_sky(grid, seed):
    (ra, dec, _), rng, lmax = pixels(grid), np.random.default_rng(seed), 1200
    ell, _ = hp.Alm.getlm(lmax)
    alm = rng.normal(size=(len(ell), 2)) @ [1, 1j] * np.sqrt(spectrum(ell) / 2)
    places = np.radians(np.stack([90 - dec.ravel(), ra.ravel() % 360], axis=1))
    sky = ducc0.sht.synthesis_general(alm=alm[None], spin=0, lmax=lmax, loc=places, epsilon=1e-6)
    return sky.reshape(ra.shape) + rng.normal(0, 8, ra.shape)


def write_map(path, values, grid, reverse, unit="uK", after_another=False):
    """One plane, or I, Q and U. `reverse` turns both axes round, or makes HEALPix NESTED."""
    *_, layout = pixels(grid)
    values = np.asarray(values, np.float32)
    if grid == "healpix":
        index = hp.ring2nest(NSIDE, layout) if reverse else layout
        names = "TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"
        planes = zip(names, np.atleast_2d(values), strict=False)
        columns = [fits.Column(name, "E", unit, array=plane) for name, plane in planes]
        hdu = fits.BinTableHDU.from_columns([fits.Column("PIXEL", "K", array=index), *columns])
        hdu.header.update(PIXTYPE="HEALPIX", NSIDE=NSIDE, COORDSYS="G", INDXSCHM="EXPLICIT")
        hdu.header["ORDERING"] = "NESTED" if reverse else "RING"
    else:
        header = layout.to_header()
        if reverse:
            values, header = turned_round(values, header)
        hdu = fits.ImageHDU(values, header)
        hdu.header["BUNIT"] = unit
    hdu.name = "SKY"
    others = [fits.ImageHDU(np.ones((3, 5)), name="OTHER")] * after_another
    fits.HDUList([fits.PrimaryHDU(), *others, hdu]).writeto(path)


def write_maps(folder, grid, reverse):
    ra, dec, _ = pixels(grid)
    write = functools.partial(write_map, grid=grid, reverse=reverse)

    def arcmin_from(*place):
        return SkyCoord(ra, dec, unit="deg").separation(SkyCoord(*place, unit="deg")).arcmin

    first, second, third = (gaussian_sky(grid, seed) for seed in range(3))
    source = 600 * np.exp(-4 * np.log(2) * (arcmin_from(8, -63) / BEAM) ** 2)
    missing = (arcmin_from(0, -60) < 20) | (arcmin_from(345, -55) < 150)
    write(folder / "map.fits", np.where(missing, np.nan, first + source))
    write(folder / "other.fits", first + 0.1 * second)
    write(folder / "sim.fits", third)
    cube = np.array([first, 0.1 * second, 0.1 * third]) / 1000
    write(folder / "cube.fits", cube, unit="", after_another=True)
    write(folder / "mask.fits", np.clip(arcmin_from(356, -63) / 60, 0, 1), unit="")
    write(folder / "exclude.fits", arcmin_from(10, -59) < 15, unit="")
    write(folder / "ivar.fits", 2 + np.tanh(dec - CENTRE[1]), unit="")
    ds.import_map(folder / "other.fits", folder / "other.zarr", beam=1.2 * BEAM)
    coarse = np.ones(12 * 64**2)
    coarse[hp.ang2pix(64, 14, -62, lonlat=True)] = 0
    hp.write_map(folder / "healpix_mask.fits", coarse, dtype="f4")


def write_tables(folder):
    """Some objects lie off the map, and the dense ones are more than its pixels."""

    def objects(count, seed):
        rows = positions(*geometry(*CENTRE, SHAPE, PIXEL), count, -5, seed)
        return rows.assign(v=rows["velocity"])

    some = objects(2500, 0)
    some.to_parquet(folder / "objects.parquet")
    objects(2500, 1).to_parquet(folder / "randoms.parquet")
    objects(300_000, 2).to_parquet(folder / "dense.parquet", row_group_size=70_001)
    some.assign(name="Pléiades").to_csv(folder / "objects.csv", index=False, encoding="cp1252")
    pd.DataFrame({"ra": [359.9, 5], "dec": [-64, -58]}).to_csv(folder / "sources.csv", index=False)
    where = SkyCoord(some["ra"], some["dec"], unit="deg").galactic
    galactic = some[["z", "w"]].assign(first=where.l.rad, second=where.b.rad)
    tables = [
        fits.BinTableHDU(rows.to_records(index=False), name=name)
        for name, rows in (("OTHER", galactic[:3]), ("OBJECTS", galactic))
    ]
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(folder / "galactic.fits")

    ell, radius = np.arange(6000.0), np.linspace(0, 90, 91)
    curves = {
        "beam": (ell, beam(ell)),
        "transfer": (ell, 1 - 0.5 * np.exp(-ell / 50)),
        "spectrum": (ell, spectrum(ell) + (8 * PIXEL * ARCMIN) ** 2),
        "profile": (radius, 1e-3 * np.exp(-((radius / 20) ** 2))),
    }
    for name, curve in curves.items():
        np.savetxt(folder / f"{name}.txt", np.transpose(curve))
    (folder / "options.toml").write_text("max_hole = 120\n")


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    """The folder of all the files on one grid, stored one way round."""

    @functools.cache
    def folder(grid, reverse):
        made = tmp_path_factory.mktemp(grid)
        write_maps(made, grid, reverse)
        write_tables(made)
        return made

    return folder


def not_finite(dataset, but=()):
    floats = (name for name, values in dataset.items() if values.dtype.kind == "f")
    return [name for name in floats if name not in but and not np.isfinite(dataset[name]).all()]


def check_stack(result):
    # Shuffled velocities test only ksz, and exact errors have infinitely many samples.
    if "shuffled" in result.get("null", ()):
        result = result.sel(estimator=["ksz"])
    assert not_finite(result, but=["n_samples"]) == []
    assert result["n_used"] > 400 and (result["error"] > 0).all()
    # The skies hold no signal. 5.3σ, as there are hundreds of runs.
    assert (result["pte"] > 1e-7).all()


def check_filter(legs):
    assert not_finite(legs) == []
    assert legs["large"].std() > 0 and legs["small"].std() > 0


def check_photometry(frame):
    rows = frame.compute()
    used, values = rows["status"] == "used", rows.filter(regex=r"^t_large|_\d+$|stack_weight")
    assert 400 < used.sum() < len(rows) and values.shape[1] > 3
    assert np.isfinite(values[used]).all(axis=None) and values[~used].isna().all(axis=None)


def check_reconstruct(result):
    tau = result["I"].values
    assert not_finite(result, but=["I"]) == [] and not np.isinf(tau).any()
    assert np.isfinite(tau).mean() > 0.15 and np.nanstd(tau) > 0


CHECKS = dict(
    zip(COMMANDS, (check_stack, check_filter, check_photometry, check_reconstruct), strict=True)
)


@pytest.mark.slow
@pytest.mark.parametrize("run", RUNS, ids="-".join)
def test_a_run_is_finite_or_refused(inputs, run, tmp_path, monkeypatch):
    command, grid, preset, case = run
    # Each case meets each grid both ways round, under one preset or another.
    reverse = (list(CASES).index(case) + (preset in ("lensing-safe", "lhqe"))) % 2 == 1
    monkeypatch.chdir(inputs(grid, reverse))
    given = arguments(command, preset, case)
    if "out" in given:
        given["out"] = tmp_path / given["out"]
    if words := refusal(run):
        with pytest.raises(ds.InputError, match=words):
            COMMANDS[command](**given)
    else:
        CHECKS[command](COMMANDS[command](**given))


@pytest.mark.slow
@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("grid", GRIDS)
def test_a_stack_is_the_same_either_way_round(inputs, grid, preset, monkeypatch):
    results = []
    for reverse in (False, True):
        monkeypatch.chdir(inputs(grid, reverse))
        results.append(ds.stack(**arguments("stack", preset, "plain")))
    first, second = results
    assert first["n_used"] == second["n_used"]
    assert (abs(first["profile"] - second["profile"]) < 0.01 * first["error"]).all()
