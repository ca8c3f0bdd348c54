"""Flat skies with the troubles of real ones, and their exact stacks, all by plain FFTs."""

import warnings

import ducc0
import numpy as np
import pandas as pd
from astropy.coordinates import SkyCoord
from astropy.table import Table
from pixell import enmap
from scipy.special import j1

import daskscreen as ds
from daskscreen.physics.spectra import SAMPLES, cmb
from tests.skies import ARCMIN, DISK, FlatSky, edge, large_filter, small_filter

ELL = np.arange(30_000.0)
BEAM = np.exp(-((ELL * 1.6 * ARCMIN) ** 2) / (16 * np.log(2)))
CMB = cmb(29_999)
SIGNAL = CMB * BEAM**2
WHITE = np.full(len(ELL), ARCMIN**2)
ATMOSPHERE = WHITE * (1 + (np.maximum(ELL, 100) / 3000) ** -3)
SIGMA_TAU = 5 / np.sqrt(8 * np.log(2))
PRESETS = ("schutt24", "lensing-safe")


def stack(sky, objects, **options):
    """A stack with a 1.6′ beam. Its failed checks are in the result, so they need not warn."""
    weight = {"weight": "w"} if "w" in getattr(objects, "columns", ()) else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ds.InputWarning)
        return ds.stack(sky, objects, **{"beam": 1.6} | weight | options)


def failed(result):
    return set(result["check"].values[~result["check_passed"].values])


class RealSky(FlatSky):
    """Pixels of 1′, with RA rising along a row. Its objects are counts at their centres."""

    def __init__(self, side, shape=None):
        super().__init__(side, pixel=1, signs=(1, 1), shape=shape)
        self.y, self.x = np.indices(self.shape)
        self.ly = 2 * np.pi * np.fft.fftfreq(self.shape[0], self.pixel)[:, None]
        self.lx = 2 * np.pi * np.fft.rfftfreq(self.shape[1], self.pixel)

    def map(self, values):
        return enmap.ndmap(np.array(np.broadcast_to(values, self.shape), np.float32), self.wcs)

    def sky(self, seed, depth=15, noise=WHITE):
        """The CMB, and noise whose white level is `depth` in µK arcmin."""
        return self.map(self.gaussian(SIGNAL, [seed, 0]) + depth * self.gaussian(noise, [seed, 1]))

    def part_of_a_sky(self, seed):
        """A CMB that goes on past the map's edges: its long waves repeat only after 90°."""
        ell, long = np.arange(-200, 201, 4.0), 1 - edge(ELL, 100, 200) ** 2
        power = np.interp(np.hypot(ell[:, None], ell), ELL, long * cmb(29_999))
        modes = np.random.default_rng([seed, 3]).normal(size=(*power.shape, 2)) @ [1, 1j]
        up, across = (np.exp(1j * np.outer(np.arange(n) * self.pixel, ell)) for n in self.shape)
        large = (up @ (modes * np.sqrt(power) * 4 / (2 * np.pi)) @ across.T).real
        return large + self.gaussian((1 - long) * cmb(29_999), [seed, 0])

    def write_healpix(self, path, values, nside):
        """A partial galactic HEALPix file of a band-limited map, from its Fourier series."""
        sky = ducc0.healpix.Healpix_Base(nside, "RING")
        centre = SkyCoord(*self.at([self.shape[0] / 2], [self.shape[1] / 2]).values[0], unit="deg")
        toward = np.pi / 2 - centre.galactic.b.rad, centre.galactic.l.rad
        runs = sky.query_disc(np.array(toward), 0.8 * max(self.shape) * self.pixel)
        pixels = np.concatenate([np.arange(*run) for run in runs])
        theta, phi = sky.pix2ang(pixels).T
        at = SkyCoord(phi, np.pi / 2 - theta, unit="rad", frame="galactic").icrs
        x, y = self.wcs.wcs_world2pix(at.ra.deg, at.dec.deg, 0)
        found = ducc0.nufft.u2nu(
            grid=np.fft.fft2(values, norm="forward").astype(complex),
            coord=2 * np.pi * np.column_stack([y, x]) / self.shape,
            forward=False,
            epsilon=1e-6,
            fft_order=True,
        )
        cards = {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": nside, "COORDSYS": "G"}
        table = Table({"PIXEL": pixels, "T": found.real}, units={"T": "uK"})
        table.meta |= cards | {"INDXSCHM": "EXPLICIT", "OBJECT": "PARTIAL"}
        table.write(path, overwrite=True)

    def deep_field(self, side=90, deep=8.0, wide=40.0):
        rows, columns = self.shape
        inside = np.maximum(abs(self.x - columns / 2), abs(self.y - rows / 2)) < side / 2
        return np.where(inside, deep, wide)

    def counts(self, density, seed, clustered_like=None):
        """Poisson objects per arcmin², in a lognormal field if they are clustered like a sample."""
        rng, field = np.random.default_rng([seed, 2]), np.ones(self.shape)
        if clustered_like:
            power = np.interp(self.ell, ELL, SAMPLES[clustered_like].clustering(len(ELL) - 1))
            correlation = np.log1p(np.fft.irfft2(power, self.shape) / self.pixel**2)
            root = np.sqrt(np.maximum(np.fft.rfft2(correlation).real, 0))
            field = np.exp(np.asarray(self.filtered(rng.normal(size=self.shape), root)))
        return rng.poisson(density * field / field.mean())

    def at(self, y, x, **columns):
        ra, dec = self.wcs.wcs_pix2world(x, y, 0)
        return pd.DataFrame({"ra": ra, "dec": dec, **columns})

    def weighted(self, counts):
        """One row for each occupied pixel, with its count as the weight `w`."""
        return self.at(*np.nonzero(counts), w=counts[counts > 0].astype(float))

    def rows(self, counts):
        return self.at(*(np.repeat(axis.ravel(), counts.ravel()) for axis in (self.y, self.x)))

    def painted(self, counts, integral, sigma):
        return np.asarray(self.filtered(counts, integral * self.profile(sigma)))

    def tau(self, counts, peak):
        return self.painted(counts - counts.mean(), peak * 2 * np.pi * SIGMA_TAU**2, SIGMA_TAU)

    def source(self, y, x, peak, sigma=0.68):
        one = (self.y == y) & (self.x == x)
        return self.painted(one, peak * 2 * np.pi * sigma**2, sigma)

    def lensing(self, temperature, counts, kappa):
        """∇φ·∇T, for halos with this ∫κ in arcmin²."""
        phi = np.fft.rfft2(self.painted(counts, 2 * kappa, 0.53)) / np.maximum(self.ell, 1) ** 2
        slopes = (1j * self.ly, 1j * self.lx)
        return sum(
            np.fft.irfft2(s * phi, self.shape) * self.filtered(temperature, s) for s in slopes
        )

    def fourier_cut(self, lx=90, ly=50):
        return (abs(self.lx) >= lx) & (abs(self.ly) >= ly)

    def stack_weights(self, counts, sky, **options):
        """The objects' weights u on the pixels, as the package gives them."""
        rows = ds.photometry(sky, self.weighted(counts), weight="w", beam=1.6, radii=[1], **options)
        weights = np.zeros(self.shape)
        weights[counts > 0] = rows["stack_weight"].compute().fillna(0)
        return weights

    def mean_field(self, sky, depth):
        """TI's mean in the first ring from white noise of this `depth`, for objects everywhere."""
        x, u = self.ell * DISK * ARCMIN + 1e-30, self.stack_weights(np.ones(self.shape), sky)
        large = large_filter(self.ell) * 2 * j1(x) / x
        small = small_filter(self.ell) * self.ring_windows()[0]
        kernel = np.fft.irfft2(large, self.shape) * np.fft.irfft2(small, self.shape)
        product = self.filtered(depth**2, np.fft.rfft2(kernel))
        return float(-np.sum(u * product) / np.sum(u * self.filtered(sky, large) ** 2))

    def exact_error(self, sky, u, filters, depth=15, noise=WHITE, a=np.asarray):
        """Each ring's error, for the sky's own T_L. The profile is then Σ w·map, with w known."""
        ell, beam = self.ell, np.maximum(self.beam, 1e-3)
        if filters == "schutt24":
            x = ell * DISK * ARCMIN + 1e-30
            large = np.asarray(self.filtered(sky, large_filter(ell) * 2 * j1(x) / x))
            maps = [self.filtered(u * a(large), small_filter(ell) * r) for r in self.ring_windows()]
        else:
            large = np.asarray(self.filtered(sky, large_filter(ell, 600, 650) / beam))
            product = edge(ell, 1550, 1650) * large_filter(ell, 5200, 5300) * beam
            maps = [a(large) * self.filtered(u, product * ring) for ring in self.ring_windows()]
            maps = [self.filtered(m, small_filter(ell, 850, 900) / beam) for m in maps]

        def variance(weights, spectrum):
            root = np.sqrt(np.interp(ell, ELL, spectrum)) / self.pixel
            return float(np.sum(np.asarray(self.filtered(weights, root)) ** 2))

        total = [variance(m, SIGNAL) + variance(m * depth, noise) for m in maps]
        return np.sqrt(total) / np.sum(u * a(large) * large)
