"""Skies whose right answers are known without the package's own transforms or kernels."""

import numpy as np
import pandas as pd
from astropy.wcs import WCS
from pixell import enmap
from scipy.fft import next_fast_len
from scipy.special import eval_legendre, j1

from daskscreen.physics.spectra import cmb, experiment

ARCMIN = np.radians(1 / 60)
RADII = np.linspace(1, 6, 9)
DISK = 6 * np.sqrt(2)
SMALL = [f"t_small_{ring}" for ring in range(9)]

# Independent flat-sky integrals, for an ACT-like map and the paper's halo, in rings 0 to 3.
RESPONSE = np.array([6.46, 4.65, 2.44, 0.32]) * 1e-5
# TI's σ·√N for sparse, unclustered objects.
NOISE = np.array([0.076, 0.048, 0.030, 0.025, 0.022, 0.024, 0.026, 0.024, 0.021])


def geometry(ra, dec, shape, pixel=0.5, projection="CAR", signs=(-1, 1)):
    """A patch centred on (ra, dec), with square pixels there if it is CEA."""
    step, wcs = pixel / 60, WCS(naxis=2)
    wcs.wcs.ctype = [f"RA---{projection}", f"DEC--{projection}"]
    wcs.wcs.crval = [ra, 0]
    height, y_step = dec, step
    if projection == "CEA":
        wcs.wcs.set_pv([(2, 1, 1.0)])
        height, y_step = np.degrees(np.sin(np.radians(dec))), step * np.cos(np.radians(dec))
    wcs.wcs.cdelt = [signs[0] * step, signs[1] * y_step]
    wcs.wcs.crpix = [shape[1] / 2 + 0.3, shape[0] / 2 + 0.3 - height / wcs.wcs.cdelt[1]]
    return shape, wcs


def turned_round(values, header):
    """The values and the FITS header of the same sky, with both of its axes reversed."""
    header = header.copy()
    for axis in (1, 2):
        header[f"CDELT{axis}"] *= -1
        header[f"CRPIX{axis}"] = values.shape[-axis] + 1 - header[f"CRPIX{axis}"]
    return values[..., ::-1, ::-1], header


def oblong(size):
    """A shape of about size² pixels, with an odd number of columns, whose FFTs are fast."""
    if size < 50:  # The stores in tests/compatibility are 48 × 48.
        return size, size
    columns = next(n for n in range(round(1.05 * size) | 1, 2 * size, 2) if next_fast_len(n) == n)
    return next_fast_len(size**2 // columns), columns


def positions(shape, wcs, count, margin, seed=0):
    """Objects at least `margin` (rows, columns) inside a map, with a few other columns."""
    rng = np.random.default_rng(seed)
    margins = np.broadcast_to(margin, 2)
    y, x = (rng.uniform(m, n - 1 - m, count) for m, n in zip(margins, shape, strict=True))
    ra, dec = wcs.wcs_pix2world(x, y, 0)
    extra = {"z": rng.random(count), "w": rng.uniform(0.5, 2, count)}
    return pd.DataFrame({"ra": ra, "dec": dec, **extra, "velocity": rng.normal(50, 300, count)})


def unit_vectors(ra, dec):
    ra, dec = np.radians(ra), np.radians(dec)
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


class Harmonics:
    """A sum of waves Re[A·((e₁ + i·e₂)·x)^ℓ], each a spherical harmonic of exactly one ℓ.

    Each wave runs along a great circle through (ra, dec), in a band about 1/√ℓ wide.
    """

    def __init__(self, ra, dec, ells, seed=0):
        rng, centre = np.random.default_rng(seed), unit_vectors(ra, dec)
        self.ells = np.asarray(ells)
        along = np.cross(centre, rng.normal(size=(len(ells), 3)))
        self.axes = centre + 1j * along / np.linalg.norm(along, axis=1, keepdims=True)
        self.amplitudes = 20 * np.exp(2j * np.pi * rng.random(len(ells)))

    def at(self, ra, dec, window=1.0):
        """The sky with each wave multiplied by its window."""
        waves = np.exp(self.ells * np.log(unit_vectors(ra, dec) @ self.axes.T))
        return (waves @ (self.amplitudes * window).T).real

    def map(self, shape, wcs, window=1.0):
        y, x = np.indices(shape)
        return enmap.ndmap(self.at(*wcs.wcs_pix2world(x, y, 0), window).astype(np.float32), wcs)

    def integral(self, radius):
        """Each wave's integral over a disk, in arcmin², over its value at the centre."""
        cos, ell = np.cos(radius * ARCMIN), self.ells
        primitive = (eval_legendre(ell - 1, cos) - eval_legendre(ell + 1, cos)) / (2 * ell + 1)
        return 2 * np.pi * primitive / ARCMIN**2

    def ring_means(self, objects, outer):
        edges = np.r_[0, outer]
        areas = np.diff(4 * np.pi * np.sin(edges * ARCMIN / 2) ** 2) / ARCMIN**2
        windows = np.diff([self.integral(edge) for edge in edges], axis=0) / areas[:, None]
        return self.at(objects["ra"].to_numpy(), objects["dec"].to_numpy(), windows)


def edge(ell, start, end):
    return np.sin(np.pi / 2 * np.clip((ell - start) / (end - start), 0, 1))


def large_filter(ell, start=2000, end=2150):
    return (ell > 30) * (1 - edge(ell, start, end) ** 2) ** 0.5


def small_filter(ell, start=2350, end=2500, lmax=5950):
    return (ell < lmax) * edge(ell, start, end)


class FlatSky:
    """ACT-like Gaussian skies by plain FFTs, on an oblong of about side² deg² across RA = 0.

    It lies on the equator, since only there are CAR pixels those of a flat sky.
    """

    def __init__(self, side, pixel=0.5, signs=(-1, 1), shape=None):
        shape = shape or oblong(round(side * 60 / pixel))
        self.shape, self.wcs = geometry(0.4, 0, shape, pixel, signs=signs)
        self.pixel = pixel * ARCMIN
        ly, lx = np.fft.fftfreq(shape[0], self.pixel), np.fft.rfftfreq(shape[1], self.pixel)
        self.ell = 2 * np.pi * np.hypot(ly[:, None], lx)
        self.beam = np.exp(-((self.ell * 1.6 * ARCMIN) ** 2) / (16 * np.log(2)))

    def filtered(self, values, window):
        return enmap.ndmap(np.fft.irfft2(np.fft.rfft2(values) * window, self.shape), self.wcs)

    def gaussian(self, spectrum, seed):
        white = np.random.default_rng(seed).normal(size=self.shape) / self.pixel
        return self.filtered(white, np.interp(self.ell, np.arange(len(spectrum)), spectrum) ** 0.5)

    def cmb(self, seed):
        return self.gaussian(cmb(30000), seed)

    def observed(self, seed):
        return self.gaussian(experiment("act").observed(30000), seed)

    def on_pixels(self, count, margin, seed=0):
        """Objects at pixel centres, and their number per arcmin² as a map."""
        objects = positions(self.shape, self.wcs, count, margin, seed)
        x, y = np.round(self.wcs.wcs_world2pix(objects["ra"], objects["dec"], 0)).astype(int)
        objects["ra"], objects["dec"] = self.wcs.wcs_pix2world(x, y, 0)
        density = np.zeros(self.shape)
        np.add.at(density, (y, x), (ARCMIN / self.pixel) ** 2)
        return objects, density

    def profile(self, sigma):
        """A Gaussian of unit integral, with σ in arcmin."""
        return np.exp(-((self.ell * sigma * ARCMIN) ** 2) / 2)

    def ring_windows(self):
        disks = [2 * r * j1(self.ell * r + 1e-30) / (self.ell + 1e-30) for r in RADII * ARCMIN]
        areas = np.diff(np.r_[0, RADII * ARCMIN] ** 2)
        return np.diff(disks, axis=0, prepend=0) / areas[:, None, None]


def error_over_rms(found, true):
    """The worst column's rms error, over that column's rms."""
    found, true = np.asarray(found, float), np.asarray(true, float)
    return np.sqrt(np.mean((found - true) ** 2, axis=0) / np.mean(true**2, axis=0)).max()
