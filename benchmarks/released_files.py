"""Simulated files with the names and the formats that ACT, unWISE and DESI release."""

import ducc0
import numpy as np
import pandas as pd
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from pixell import enmap

import daskscreen as ds
from daskscreen.physics.halos import PhysicalHalo

# Each halo has this many times its τ, so that a small patch shows it.
BOOST = 50
PATCH = {"ra_range": (150, 156), "dec_range": (-3, 3)}


def _simulated(folder, redshift, **options):
    """A map on a piece of ACT's grid, and its halos."""
    radius, tau = PhysicalHalo(2e13, redshift).profile("tau")
    ds.simulate(folder, tau_profile=(radius, BOOST * tau), **options)
    return enmap.read_map(str(folder / "map.fits")), pd.read_parquet(folder / "catalog.parquet")


def _write_masks(folder, sky):
    """Both lie half a row off the map. That of the inpainted places is in signed bytes."""
    header = sky.wcs.to_header()
    header["CRPIX2"] += 0.5
    y, x = np.indices(sky.shape)
    footprint = np.sin(np.pi / 2 * np.clip(x / 20, 0, 1)).astype(np.float32)
    fits.writeto(folder / "ilc_footprint_mask.fits", footprint, header, overwrite=True)
    inpainted = (np.hypot(y % 250 - 120, x % 300 - 30) < 6).astype(np.int8)
    fits.writeto(folder / "ilc_inpaint_mask.fits", inpainted, header, overwrite=True)


def _write_healpix(path, values):
    """As healpy writes a map when it is not told the frame."""
    column = fits.Column("T", "1024E", array=values.reshape(-1, 1024))
    table = fits.BinTableHDU.from_columns([column])
    nside = round(np.sqrt(values.size / 12))
    table.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=nside, INDXSCHM="IMPLICIT")
    table.writeto(path)


def act_and_unwise(folder, patch=PATCH):
    sky, galaxies = _simulated(folder / "ilc", 0.55, sample="unwise", clustered=True, **patch)
    name = "act-planck_dr6.02_nilc_blackbody_T.fits"
    enmap.write_map(str(folder / name), sky, extra={"BUNIT": "uK"})
    _write_masks(folder, sky)
    place = SkyCoord(galaxies["ra"].to_numpy(), galaxies["dec"].to_numpy(), unit="deg").galactic
    angles = np.column_stack([np.pi / 2 - place.b.rad, place.l.rad])
    counts = np.zeros(12 * 2048**2, np.float32)
    np.add.at(counts, ducc0.healpix.Healpix_Base(2048, "RING").ang2pix(angles), 1)
    _write_healpix(folder / "numcounts_map1_2048-r1-v2_flag.fits", counts)
    latitude = (
        np.pi / 2 - ducc0.healpix.Healpix_Base(128, "RING").pix2ang(np.arange(12 * 128**2))[:, 0]
    )
    _write_healpix(folder / "unwise_mask.fits", (abs(latitude) > 0.35).astype(np.float32))


def act_and_desi(folder, patch=PATCH):
    rng, ell = np.random.default_rng(0), np.arange(20_001)
    for number, (band, fwhm, tsz) in enumerate((("f150", 1.4, -200), ("f090", 2.1, -320))):
        options = {"beam": fwhm, "noise_seed": number, "point_source": tsz, **patch}
        sky, galaxies = _simulated(folder / band, 0.7, density=0.05, ksz=True, **options)
        sky = enmap.apply_window(sky)
        stokes = enmap.ndmap(np.array([sky, *rng.normal(0, 30, (2, *sky.shape))], "f4"), sky.wcs)
        extra = {"BUNIT": "uK", "POLCCONV": "IAU"}
        enmap.write_map(str(folder / f"act_{band}_map_srcfree.fits"), stokes, extra=extra)
        beam = np.exp(-ell * (ell + 1) * np.radians(fwhm / 60) ** 2 / (16 * np.log(2)))
        np.savetxt(folder / f"beam_{band}.txt", np.column_stack([ell, beam]))
    (sky * 0 + 1 / 30**2).write(str(folder / "act_f150_ivar.fits"))
    _write_masks(folder, sky)

    def table(ra, dec, **more):
        complete, failed = rng.uniform(1, [[1.5], [1.05]], (2, len(ra)))
        weights = {"WEIGHT": complete * failed, "WEIGHT_COMP": complete, "WEIGHT_ZFAIL": failed}
        return Table({"RA": ra, "DEC": dec, "Z": rng.uniform(0.3, 1.1, len(ra))} | weights | more)

    # A reconstruction with the true rms, and a correlation of 0.65.
    velocity = 0.65 * galaxies["velocity"] + np.sqrt(1 - 0.65**2) * rng.normal(
        0, 300, len(galaxies)
    )
    data = table(galaxies["ra"].to_numpy(), galaxies["dec"].to_numpy(), V_LOS=velocity.to_numpy())
    data.write(folder / "LRG_NGC_clustering.dat.fits")
    randoms = table(*(rng.uniform(*limits, 10_000) for limits in patch.values()))
    randoms.write(folder / "LRG_NGC_0_clustering.ran.fits")
