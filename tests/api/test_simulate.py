"""The survey effects of `simulate`, measured on its files with plain FFTs."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.table import Table
from pixell import enmap

import daskscreen as ds
from tests.skies import ARCMIN, unit_vectors

# Two bands of rows and two blocks of columns, across RA = 0.
PATCH = {"ra_range": (355, 4), "dec_range": (-4, 5), "pixel": 1, "tau_peak": 0, "density": 1e-3}
SMALL = PATCH | {"ra_range": (358, 2), "dec_range": (40, 43)}
# ACT's white noise, 14.72 µK arcmin, and what is left of its red noise at ℓ = 5950.
WHITE = (14.72**2 + 29.22**2 / (1 + (5950 / 2310) ** 5.617)) * ARCMIN**2


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    made = {}

    def simulate(patch=PATCH, **options):
        if (key := repr((patch, options))) not in made:
            folder = tmp_path_factory.mktemp("sky")
            ds.simulate(folder, **patch | options)
            maps = {file.stem: enmap.read_map(str(file)) for file in folder.glob("*.fits")}
            made[key] = SimpleNamespace(
                folder=folder,
                spectrum=np.loadtxt(folder / "spectrum.txt")[:, 1],
                truth=json.loads((folder / "truth.json").read_text()),
                **maps,
            )
        return made[key]

    return simulate


def assert_power(sky, spectrum, edges, taper=True, scatter=1.0):
    """In each bin, to 4σ. A Hann taper raises the variance by 3.8, and a cut by `scatter`."""
    window = np.outer(*map(np.hanning, sky.shape)) if taper else np.ones(sky.shape)
    power = np.abs(np.fft.fft2(sky * window)) ** 2 * sky.pixsize() / np.sum(window**2)
    ell = np.asarray(sky.modlmap())
    expected = np.interp(ell, np.arange(len(spectrum)), spectrum)
    for low, high in edges:
        modes = (low <= ell) & (ell < high)
        sigma = np.sqrt(2 * (3.8 if taper else 1) * scatter / modes.sum())
        assert np.mean(power[modes] / expected[modes]) == pytest.approx(1, abs=4 * sigma)


def arcmin_to(sky, ra, dec):
    pixels = unit_vectors(*np.degrees(sky.posmap()[::-1]))
    return np.arccos(np.minimum(pixels @ unit_vectors(ra, dec), 1)) / ARCMIN


def test_the_noise_seed_changes_the_noise_and_nothing_else(simulated):
    first, other = simulated(), simulated(noise_seed=5)
    assert (first.truth["noise_seed"], other.truth["noise_seed"]) == (0, 5)
    noise = first.spectrum - simulated(noise_scale=0).spectrum
    # Were the CMB not the same, the first bin would be 100 times higher.
    assert_power(first.map - other.map, 2 * noise, [(200, 1000), (1000, 3000), (3000, 9000)])
    catalogs = [ds.open_catalog(sky.folder / "catalog.parquet").compute() for sky in (first, other)]
    assert catalogs[0].equals(catalogs[1])


def test_the_noise_seed_is_the_seed_unless_given(simulated):
    same = simulated(SMALL, seed=3, noise_seed=3)
    np.testing.assert_array_equal(simulated(SMALL, seed=3).map, same.map)


def test_ivar_is_the_inverse_variance_of_the_white_noise(simulated):
    """At Dec 40°, where a pixel is smaller than its side squared. CMB-S4's noise is all white."""
    options = {"experiment": "cmb-s4", "dec_range": (35, 45)}
    sky = simulated(depth_contrast=4, **options)
    noise = sky.map - simulated(noise_scale=0, **options).map
    for part in np.array_split(np.argsort(sky.ivar, axis=None), 8):
        chi2 = np.mean((noise**2 * sky.ivar).ravel()[part])
        assert chi2 == pytest.approx(1, abs=4 * np.sqrt(2 / len(part)))  # 4σ, which is 3%.
    areas = np.asarray(sky.map.pixsizemap())
    power = areas / np.asarray(sky.ivar)
    assert np.sqrt(power.max() / power.min()) == pytest.approx(4, rel=1e-3)
    assert np.average(power, weights=areas) / ARCMIN**2 == pytest.approx(1, rel=1e-4)


def test_the_atmosphere_has_its_spectrum_and_follows_the_depth(simulated):
    plain, even = simulated(), simulated(atmosphere="3000,3")
    ell = np.arange(len(plain.spectrum))
    expected = WHITE * (3000 / np.maximum(ell, 100)) ** 3
    np.testing.assert_allclose(even.spectrum, plain.spectrum + expected, rtol=1e-5)
    assert_power(even.map - plain.map, expected, [(300, 1000), (1000, 3000), (3000, 8000)])

    deep, both = simulated(depth_contrast=3), simulated(depth_contrast=3, atmosphere=(3000, -3))
    level = np.sqrt(deep.map.pixsizemap() / deep.ivar / WHITE)
    np.testing.assert_allclose(both.map - deep.map, level * (even.map - plain.map), atol=0.01)
    np.testing.assert_array_equal(both.spectrum, even.spectrum)


@pytest.mark.parametrize(
    ("patch", "cut"), [(PATCH, (90, 50)), (SMALL, (500, 0)), (SMALL, (0, 300))]
)
def test_the_fourier_cut_removes_pixells_modes_and_no_others(simulated, patch, cut):
    whole, sky = simulated(patch).map, simulated(patch, fourier_cut=cut).map
    ly, lx = np.abs(whole.lmap())
    expected = np.fft.ifft2(np.fft.fft2(whole.astype(float)) * (lx >= cut[0]) * (ly >= cut[1]))
    np.testing.assert_allclose(sky, expected.real, atol=1e-3)


def test_the_spectrum_allows_for_a_fourier_cut(simulated):
    """The difference of two noise seeds is nearly white, so it needs no taper."""
    options = {"experiment": "cmb-s4", "fourier_cut": (900, 500)}
    sky, other = simulated(**options), simulated(noise_seed=1, **options)
    noise = sky.spectrum - simulated(noise_scale=0, **options).spectrum
    # At least a third of the modes are kept in each bin, and at most 85%.
    bins = [(1500, 2500), (2500, 4000), (4000, 6000)]
    assert_power(sky.map - other.map, 2 * noise, bins, taper=False, scatter=3)


def test_sources_are_beams_at_the_listed_places(simulated):
    sky = simulated(SMALL, sources=12, source_peak=-2000)
    listed = Table.read(sky.folder / "sources.ecsv")
    assert len(listed) == sky.truth["sources"] == 12 and set(listed["peak"]) == {-2000}
    angles = np.array([arcmin_to(sky.map, row["ra"], row["dec"]) for row in listed])
    expected = -2000 * np.sum(0.5 ** ((angles / 0.8) ** 2), axis=0)
    np.testing.assert_allclose(sky.map - simulated(SMALL).map, expected, atol=1)


def test_the_spectrum_holds_the_sources_power(simulated):
    plain, sky = simulated(), simulated(sources=400)
    added, power = sky.map - plain.map, sky.spectrum - plain.spectrum
    assert_power(added, power, [(500, 3000), (3000, 6000)], taper=False)


def test_holes_are_round_and_spoil_only_what_the_mask_drops(simulated):
    options = {"fourier_cut": (90, 50)}
    whole, sky = simulated(SMALL, **options), simulated(SMALL, holes=1, hole_radius=9, **options)
    assert set(np.unique(sky.mask)) == {0, 1}
    np.testing.assert_array_equal(sky.map[sky.mask == 1], whole.map[sky.mask == 1])
    spoilt = np.asarray(sky.map - whole.map)
    assert spoilt[sky.mask == 0].mean() > 500
    centre = np.sum(unit_vectors(*np.degrees(sky.map.posmap()[::-1])).T * spoilt.T, axis=(1, 2))
    place = np.degrees(
        [np.arctan2(centre[1], centre[0]), np.arctan2(centre[2], np.hypot(*centre[:2]))]
    )
    angle = arcmin_to(sky.map, *place)
    assert not sky.mask[angle < 8.95].any() and sky.mask[angle > 9.05].all()


@pytest.mark.slow
def test_stack_reads_the_files_of_a_sky_with_every_effect(simulated):
    effects = {"depth_contrast": 2.0, "atmosphere": [2000, 3], "fourier_cut": [90, 50]}
    effects |= {"sources": 2, "holes": 6}
    sky = simulated(SMALL, density=0.05, **effects)
    assert sky.truth == sky.truth | effects | {"source_peak": 3000, "hole_radius": 5}
    files = {name: sky.folder / f"{name}.fits" for name in ("mask", "ivar")}
    rows = ds.photometry(
        sky.folder / "map.fits",
        sky.folder / "catalog.parquet",
        spectrum=sky.folder / "spectrum.txt",
        **files,
    ).compute()
    assert {"used", "near_hole"} <= set(rows["status"])


def test_an_earlier_skys_mask_goes_and_the_users_own_stays(tmp_path):
    (tmp_path / "ivar.fits").write_text("mine")
    ds.simulate(tmp_path, holes=1, **SMALL)
    ds.simulate(tmp_path, overwrite=True, **SMALL)
    assert not (tmp_path / "mask.fits").exists()
    with pytest.raises(ds.InputError, match="did not write"):
        ds.simulate(tmp_path, overwrite=True, depth_contrast=2, **SMALL)
    assert (tmp_path / "ivar.fits").read_text() == "mine"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source_peak": 3000}, "only with `sources`"),
        ({"ksz": True}, "needs gas"),
        ({"experiment": "planck"}, "spt, act, so, cmb-s4"),
        ({"sample": "desi"}, "cmass, unwise, lsst"),
        ({"tsz": "medium"}, "low, high"),
        ({"velocity": "v"}, "only with `ksz=True`"),
        ({"halo": (2e13, 0.55)}, "both set τ"),
        ({"hole_radius": 5}, "only with `holes`"),
        ({"holes": 1, "hole_radius": 0.3}, "the side of a pixel"),
        ({"holes": 10**9}, "or fewer"),
        ({"sources": 1, "source_peak": np.inf}, "in µK"),
        ({"sources": 1, "pixel": 2}, "too coarse"),
        ({"sources": 1, "beam": 0}, "too coarse"),
        ({"depth_contrast": 0.5}, "1 or more"),
        ({"depth_contrast": 2, "noise_scale": 0}, "has none"),
        ({"atmosphere": (3000, 3), "noise_scale": 0}, "has none"),
        ({"atmosphere": (3, 3000)}, "such as 3000,3"),
        ({"fourier_cut": (9000, 50)}, "most of the map"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(tmp_path, options, message):
    with pytest.raises(ds.InputError, match=message):
        ds.simulate(tmp_path, **SMALL | options)
    assert not any(tmp_path.iterdir())


def test_ksz_is_each_halos_tau_through_the_beam_times_its_velocity(simulated, tmp_path):
    halos = {"ra": [359.2, 0.5, 1.1], "dec": [41, 41.5, 42], "v": [600, -300, np.nan]}
    Table(halos).write(tmp_path / "halos.ecsv")
    options = {"catalog": tmp_path / "halos.ecsv", "density": None, "pixel": 0.5}
    options |= {"tau_peak": 0.01, "tau_fwhm": 1.2}
    moving, still = simulated(SMALL, ksz=True, velocity="v", **options), simulated(SMALL, **options)
    # A FWHM of 1.2′ through the beam's 1.6′ is one of 2′.
    shapes = [0.5 ** arcmin_to(still.map, halos["ra"][n], halos["dec"][n]) ** 2 for n in (0, 1)]
    expected = -2.7255e6 / 299_792.458 * 0.01 * 0.36 * (600 * shapes[0] - 300 * shapes[1])
    np.testing.assert_allclose(moving.map - still.map, expected, atol=2e-3 * -expected.min())
    with pytest.raises(ds.InputError, match="no column 'velocity'"):
        simulated(SMALL, ksz=True, **options)
