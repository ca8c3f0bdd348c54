import ducc0
import numpy as np
import pytest
from astropy.io import fits

from daskscreen.io.maps import chunks


class Sky:
    """A random field with a flat spectrum over a band of ℓ, of unit rms times 100."""

    def __init__(self, lmax, lmin=0, seed=0):
        ell = np.concatenate([np.arange(m, lmax + 1) for m in range(lmax + 1)])
        real, imaginary = np.random.default_rng(seed).normal(size=(2, len(ell)))
        imaginary[: lmax + 1] = 0
        alm = (real + 1j * imaginary) * (ell >= lmin)
        power = 2 * np.sum(np.abs(alm) ** 2) - np.sum(np.abs(alm[: lmax + 1]) ** 2)
        self.alm, self.lmax = 100 * alm / np.sqrt(power / (4 * np.pi)), lmax

    def __call__(self, ra, dec):
        ra, dec = np.broadcast_arrays(ra, dec)
        places = np.radians(np.stack([90 - dec.ravel(), ra.ravel() % 360], axis=1))
        return ducc0.sht.synthesis_general(
            alm=self.alm[None], spin=0, lmax=self.lmax, loc=places, epsilon=1e-10
        ).reshape(ra.shape)

    def error(self, dataset):
        """A map's departure from this sky, over the sky's rms."""
        return (dataset.I.values - self(dataset.ra.values, dataset.dec.values[:, None])) / 100


@pytest.fixture
def random_sky():
    return Sky


@pytest.fixture
def header():
    """Cards for 0.5′ CAR pixels at RA 30°, Dec 20°; a card set to None is left out."""

    def make(projection="CAR", **changes):
        cards = {"CTYPE1": f"RA---{projection}", "CTYPE2": f"DEC--{projection}", "BUNIT": "uK"}
        cards |= {"CRVAL1": 30.0, "CRVAL2": 0.0, "CRPIX1": 20.3, "CRPIX2": -2399.6}
        cards |= {"CDELT1": -1 / 120, "CDELT2": 1 / 120} | changes
        return fits.Header({key: value for key, value in cards.items() if value is not None})

    return make


@pytest.fixture
def write(tmp_path, header):
    def to_file(values, name="map.fits", projection="CAR", **changes):
        fits.writeto(tmp_path / name, values, header(projection, **changes), overwrite=True)
        return tmp_path / name

    return to_file


@pytest.fixture
def noise():
    return np.random.default_rng(1).normal(0, 100, (40, 56)).astype("f4")


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_SHAPE", (16, 24))
