"""Apertures of degrees on HEALPix maps of nside 32, against integrals on the sphere."""

import logging

import healpy as hp
import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from numpy.testing import assert_allclose

import daskscreen as ds

pytestmark = pytest.mark.filterwarnings("error::daskscreen.errors.InputWarning")
NSIDE, RADIUS = 32, 120.0
# Plane waves of ℓ up to 55, over a monopole, as (wave, axis) and a phase each.
WAVES = np.random.default_rng(0).uniform(-32, 32, (40, 3))
PHASES = np.random.default_rng(1).uniform(0, 7, 40)


def sky_at(vectors):
    return 3000 + 15 * np.cos(vectors @ WAVES.T + PHASES).sum(axis=-1)


def disk_minus_ring(vectors, radius):
    """By Gauss–Legendre quadrature around each direction, in µK arcmin²."""
    east = np.cross([0, 0, 1], vectors)
    east /= np.linalg.norm(east, axis=1, keepdims=True)
    turn = np.linspace(0, 2 * np.pi, 24, endpoint=False)[:, None, None]
    around = np.cos(turn) * east + np.sin(turn) * np.cross(vectors, east)
    nodes, weights = np.polynomial.legendre.leggauss(6)
    edges = np.cos(np.radians(np.array([0, 1, 2**0.5]) * radius / 60))
    means = [
        sum(
            weight / 2 * sky_at(z * vectors + np.sqrt(1 - z**2) * around).mean(axis=0)
            for z, weight in zip(np.interp(nodes, [-1, 1], ends), weights, strict=True)
        )
        for ends in (edges[:2], edges[1:])
    ]
    return (means[0] - means[1]) * 2 * np.pi * (1 - edges[1]) * np.degrees(60) ** 2


@pytest.fixture(scope="module")
def wmap(shared):
    folder, name = shared / "data/maps", "wmap_{}_r9_7yr_{}v4_udgraded32.fits"
    clusters = ds.open_catalog(shared / "data/catalogs/HFI_PCCS_SZ-union_R2.08.fits").compute()
    places = SkyCoord(clusters["ra"].to_numpy(), clusters["dec"].to_numpy(), unit="deg")
    return (
        folder / name.format("band_iqumap", "W_"),
        folder / name.format("temperature_analysis_mask", ""),
        clusters[["ra", "dec"]],
        places.galactic.cartesian.xyz.value.T,
    )


def test_only_objects_beside_the_mask_are_dropped_and_the_rest_are_integrals(wmap, tmp_path):
    _, mask, clusters, vectors = wmap
    values = sky_at(np.transpose(hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))))
    masked = hp.read_map(mask) == 0
    hp.write_map(holed := tmp_path / "holed.fits", np.where(masked, hp.UNSEEN, values), coord="G")
    hp.write_map(whole := tmp_path / "whole.fits", values, coord="G", column_units="uK")
    options = {"estimator": "mean", "radii": [RADIUS], "frame": "galactic"}
    expected = disk_minus_ring(vectors, RADIUS)
    nearest = (vectors @ np.array(hp.pix2vec(NSIDE, np.flatnonzero(masked)))).max(axis=1)
    beyond = 60 * np.degrees(np.arccos(nearest)) - 2**0.5 * RADIUS

    rows = ds.photometry(whole, clusters, **options).compute()
    assert np.std(rows["cap_0"].to_numpy() - expected) < 0.003 * expected.std()
    # Gaps add noise in quadrature, under 1% or 2% of the errors on this blue sky, and no bias.
    for sky, given, noise in (whole, mask, 0.14), (holed, None, 0.2):
        rows = ds.photometry(sky, clusters, mask=given, **options).compute()
        used = (rows["status"] == "used").to_numpy()
        # The map's pixels are 110′ wide, and `beyond` is to the nearest masked one's centre.
        assert used[beyond > 80].all() and not used[beyond < 0].any()
        wrong = (rows["cap_0"] - expected)[used] / expected.std()
        assert wrong.std() < noise and abs(wrong.mean()) < 3 * wrong.sem()


def test_wmap_is_stacked_on_plancks_clusters(wmap, caplog):
    sky, mask, clusters, _ = wmap
    clusters = clusters.assign(v=np.random.default_rng(2).normal(50, 300, len(clusters)))
    options = {"mask": mask, "unit": "mK", "frame": "galactic", "radii": [60, RADIUS]}
    rows = ds.photometry(sky, clusters, estimator="mean", **options).compute().dropna()
    with caplog.at_level(logging.INFO, "daskscreen"):
        result = ds.stack(sky, clusters, estimator="mean,ksz", velocity="v", beam=180, **options)
    caps, v = rows[["cap_0", "cap_1"]].to_numpy(float), (rows["v"] - rows["v"].mean()).to_numpy()
    assert result["n_used"] == len(rows) > 186
    assert_allclose(result["profile"], [caps.mean(0), -v.std() * v @ caps / (v @ v)], rtol=2e-3)
    assert np.isfinite(result["pte"]).all()
    assert "Radii under 90′ lie well inside the beam" in caplog.text


def test_the_default_radii_are_not_inside_acts_beam(patch, caplog):
    objects = pd.DataFrame({"ra": [202.0], "dec": [12.0]})
    with caplog.at_level(logging.INFO, "daskscreen"):
        ds.photometry(patch.map, objects, estimator="mean", beam=1.6)
    assert "inside the beam" not in caplog.text
