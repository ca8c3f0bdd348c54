"""The errors of kSZ under each covariance, against the exact ones from plain FFTs."""

import numpy as np
import pytest
from scipy.special import j1

import daskscreen as ds
from tests.skies import ARCMIN, FlatSky

RADII = np.array([8.0, 14.0, 20.0])
METHODS = {
    "jackknife": {},
    "bootstrap": {"n_resamples": 1000},
    "analytic": {},
    "simulations": {"n_sims": 64},
}


def exact_errors(flat, spectrum, objects):
    """The profile is −std(v)·Σ v·T / Σ v², so its variance is a sum over the map's modes."""
    velocity = (objects["velocity"] - objects["velocity"].mean()).to_numpy()
    x, y = np.round(flat.wcs.wcs_world2pix(objects["ra"], objects["dec"], 0)).astype(int)
    np.add.at(weights := np.zeros(flat.shape), (y, x), velocity.std() * velocity)
    weights /= velocity @ velocity
    power, ell = np.interp(flat.ell, np.arange(len(spectrum)), spectrum), flat.ell * ARCMIN + 1e-9

    def disk(radius):
        return 2 * np.pi * radius * j1(ell * radius) / ell

    caps = (2 * disk(radius) - disk(np.sqrt(2) * radius) for radius in RADII)
    on_white_noise = (flat.filtered(weights, cap * np.sqrt(power)) / flat.pixel for cap in caps)
    return np.array([np.linalg.norm(values) for values in on_white_noise])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The catalog is:daskscreen.InputWarning")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("count", [3000, 60_000], ids=["sparse", "more objects than pixels"])
def test_ksz_has_the_exact_errors(count, method):
    flat, ell = FlatSky(8, pixel=2), np.arange(8000)
    spectrum = 1e-2 * np.exp(-((ell / 800) ** 2)) * (ell <= 2400)
    objects, _ = flat.on_pixels(count, 25)
    options = {
        "estimator": "ksz",
        "radii": RADII,
        "covariance": method,
        **METHODS[method],
    }
    if method in ("analytic", "simulations"):
        options["spectrum"] = spectrum
    # With a band limit, as a HEALPix map has, dense objects can become weights on pixels.
    sky = ds.open_map(flat.gaussian(spectrum, 0)).assign_attrs(band_limit=2400)
    result = ds.stack(sky, objects, **options)
    # 3.5σ, from the method's samples and the 600 modes of this sky that the widest aperture sees.
    sigma = np.sqrt(1 / (2 * result["n_samples"].item()) + (method != "analytic") / 1200)
    exact = exact_errors(flat, spectrum, objects)
    np.testing.assert_allclose(result["error"][0], exact, rtol=0.02 + 3.5 * sigma)
