"""Simulated files for the worked analyses, named and laid out as the surveys release theirs."""

import tempfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from ducc0.healpix import Healpix_Base
from scipy.ndimage import map_coordinates

from daskscreen.api.profiles import halo_model
from daskscreen.api.simulate import simulate
from daskscreen.errors import refuse_if
from daskscreen.physics.filters import gaussian
from daskscreen.physics.grid import Grid
from daskscreen.physics.units import Array
from daskscreen.storage.locations import PathLike
from daskscreen.storage.outputs import new_entries

# Each galaxy has this many times its τ, so that a small patch shows it.
BOOST = 50
PATCH = {"ra_range": (150, 156), "dec_range": (-3, 3)}
UNWISE = {"hod": (11.9, 0.5, 13.1, 1.1), "redshift": 0.6}
DESI = {"hod": (12.9, 0.4, 13.9, 1.1), "redshift": 0.7}
# The rms of the true velocities in km/s, and their correlation with the reconstructed ones.
VELOCITY_RMS, CORRELATION = 300, 0.65

# A file's contents, as the function that writes them to a path.
Files = dict[str, Callable[[Path], object]]
Patch = Mapping[str, Any]


def write_practice(analysis: str, out: PathLike, overwrite: bool, **patch: Any) -> None:
    """Write an analysis's files in `out`. `patch` may hold another `seed`, or other ranges."""
    makers = {"act-desi": _act_and_desi, "act-unwise": _act_and_unwise}
    refuse_if(analysis not in makers, f"--analysis is {analysis!r}. Choose {' or '.join(makers)}.")
    files = makers[analysis](PATCH | patch)
    with new_entries(out, list(files), overwrite) as draft:
        for name, write in files.items():
            write(draft / name)


def _act_and_unwise(patch: Patch) -> Files:
    sky, header, galaxies = _simulated(patch, sample="unwise", tau_profile=_tau(UNWISE))
    counts = np.zeros(12 * 2048**2, np.float32)
    np.add.at(counts, _galactic_pixels(galaxies["ra"].to_numpy(), galaxies["dec"].to_numpy()), 1)
    colatitude = Healpix_Base(128, "RING").pix2ang(np.arange(12 * 128**2))[:, 0]
    return {
        "act-planck_dr6.02_nilc_blackbody_T.fits": fits.PrimaryHDU(sky, header).writeto,
        "numcounts_map1_2048-r1-v2_flag.fits": _healpix(counts).writeto,
        "unwise_mask.fits": _healpix(abs(np.cos(colatitude)) > 0.35).writeto,
        **_masks_and_planck(sky, header, patch),
    }


def _act_and_desi(patch: Patch) -> Files:
    rng, ell = np.random.default_rng(patch.get("seed", 0)), np.arange(20_001)
    files: Files = {}
    for number, (band, fwhm, tsz) in enumerate((("f150", 1.4, -200), ("f090", 2.1, -320))):
        own = {"beam": fwhm, "noise_seed": number, "point_source": tsz, "tau_profile": _tau(DESI)}
        sky, header, galaxies = _simulated(patch, density=0.17, ksz=True, **own)
        window = np.outer(np.sinc(np.fft.fftfreq(len(sky))), np.sinc(np.fft.rfftfreq(sky.shape[1])))
        sky = np.fft.irfft2(np.fft.rfft2(sky) * window, sky.shape)
        stokes = fits.PrimaryHDU(np.array([sky, *rng.normal(0, 30, (2, *sky.shape))], "f4"), header)
        stokes.header["POLCCONV"] = "IAU"
        files[f"act_{band}_map_srcfree.fits"] = stokes.writeto
        files[f"beam_{band}.txt"] = partial(np.savetxt, X=np.c_[ell, gaussian(ell, fwhm)])
    files["act_f150_ivar.fits"] = _image(np.full(sky.shape, 30.0**-2, "f4"), header).writeto

    def table(ra: Any, dec: Any, **more: Any) -> Table:
        complete, failed = rng.uniform(1, [[1.5], [1.05]], (2, len(ra)))
        weights = {"WEIGHT": complete * failed, "WEIGHT_COMP": complete, "WEIGHT_ZFAIL": failed}
        return Table({"RA": ra, "DEC": dec, "Z": rng.uniform(0.3, 1.1, len(ra))} | weights | more)

    # A reconstruction follows the true velocities in part, and has a smaller rms.
    ra, dec, true = (galaxies[name].to_numpy() for name in ("ra", "dec", "velocity"))
    errors = np.sqrt(1 - CORRELATION**2) * rng.normal(0, VELOCITY_RMS, len(true))
    data = table(ra, dec, V_LOS=0.7 * (CORRELATION * true + errors))
    randoms = table(
        *(rng.uniform(low, high, 10_000) for low, high in map(patch.__getitem__, PATCH))
    )
    files |= {"LRG_NGC_clustering.dat.fits": data.write}
    files |= {"LRG_NGC_0_clustering.ran.fits": randoms.write}
    return files | _masks_and_planck(sky, header, patch)


def _tau(occupation: Mapping[str, Any]) -> tuple[Array, Array]:
    """BOOST times a sample's mean τ, with both of its terms, at radii in arcmin."""
    model, edges = halo_model(occupation), np.geomspace(0.02, 120, 300)
    within = model.own("tau").within(edges) + model.around("tau").within(edges)
    return np.sqrt(edges[1:] * edges[:-1]), BOOST * np.diff(within) / np.diff(np.pi * edges**2)


def _simulated(patch: Patch, **options: Any) -> tuple[Array, fits.Header, pd.DataFrame]:
    """A map on a piece of ACT's grid, its header, and its galaxies."""
    with tempfile.TemporaryDirectory() as folder:
        simulate(folder, **patch, **options)
        sky, header = fits.getdata(Path(folder, "map.fits"), header=True, memmap=False)
        return sky, header, pd.read_parquet(Path(folder, "catalog.parquet"))


def _masks_and_planck(sky: Array, header: fits.Header, patch: Patch) -> Files:
    """ACT's masks, which lie half a row off its maps, and the same CMB as Planck sees it."""
    header, (y, x) = header.copy(), np.indices(sky.shape)
    header["CRPIX2"] += 0.5
    footprint = np.sin(np.pi / 2 * np.clip(x / 20, 0, 1)).astype(np.float32)
    inpainted = (np.hypot(y % 250 - 120, x % 300 - 30) < 6).astype(np.int8)
    return {
        "ilc_footprint_mask.fits": _image(footprint, header).writeto,
        "ilc_inpaint_mask.fits": _image(inpainted, header).writeto,
        "COM_CMB_IQU-smica-nosz_2048_R3.00_full.fits": _planck(patch).writeto,
    }


def _planck(patch: Patch) -> fits.BinTableHDU:
    """A map with a 5′ beam and no galaxies, in K, on the Galactic HEALPix pixels of the patch."""
    sky, _, _ = _simulated(patch, beam=5, tau_peak=0, density=1e-3, noise_seed=99)
    grid = Grid.covering(patch["ra_range"], patch["dec_range"], 0.5)
    y, x = np.indices(sky.shape).reshape(2, -1)
    pixels = np.unique(_galactic_pixels(grid.ra(x), grid.dec(y)))
    colatitude, longitude = Healpix_Base(2048, "RING").pix2ang(pixels).T
    centres = SkyCoord(longitude, np.pi / 2 - colatitude, unit="rad", frame="galactic").icrs
    values = map_coordinates(sky, [grid.y(centres.dec.deg), grid.x(centres.ra.deg)], mode="nearest")
    columns = {"PIXEL": pixels, "I_STOKES": 1e-6 * values}
    table = fits.table_to_hdu(Table(columns))
    table.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=2048, INDXSCHM="EXPLICIT")
    table.header.update(COORDSYS="GALACTIC", OBJECT="PARTIAL", TUNIT2="K_CMB")
    return table


def _galactic_pixels(ra: Array, dec: Array) -> Array:
    """The pixels, at nside 2048, that hold these positions."""
    place = SkyCoord(ra, dec, unit="deg").galactic
    angles = np.column_stack([np.pi / 2 - place.b.rad, place.l.rad])
    return Healpix_Base(2048, "RING").ang2pix(angles)


def _image(values: Array, header: fits.Header) -> fits.PrimaryHDU:
    """An image on a map's pixels, without the map's unit."""
    image = fits.PrimaryHDU(values, header)
    del image.header["BUNIT"]
    return image


def _healpix(values: Array) -> fits.BinTableHDU:
    """A whole sky, as healpy writes it when it is not told the frame."""
    column = fits.Column("T", "1024E", array=values.reshape(-1, 1024))
    table, nside = fits.BinTableHDU.from_columns([column]), round(np.sqrt(values.size / 12))
    table.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=nside, INDXSCHM="IMPLICIT")
    return table
