"""Fits to skies of a halo population. Nothing but the stacks and the fits comes from the package.

    python -m tests.studies.population [SKIES]

A thick slab at one redshift holds a linear field. Halos of every mass are drawn from it with their
bias, and galaxies from one occupation. The baryons that are in no halo follow the field itself.
"""

import sys
import tempfile
import warnings
from functools import cache, lru_cache

import numpy as np
from astropy import constants, units
from astropy.cosmology import Planck18
from colossus.cosmology import cosmology
from colossus.lss import bias, mass_function
from scipy.special import erf

import daskscreen as ds
from tests.real_skies import CMB, SIGNAL, WHITE, RealSky, stack
from tests.skies import ARCMIN

HOD, Z, DEPTH = (12.4, 0.5, 13.5, 1.1), 0.7, 2000
# At 150 GHz: µK for a y of 1, and a galaxy's dust in µK arcmin².
TSZ, DUST = -0.954 * 2.7255e6, 3.0
LOG_MASSES = np.arange(11.05, 15.4, 0.1)
ELL = np.r_[0, np.geomspace(30, 16_000, 120)]
CHI = Planck18.comoving_distance(Z).to_value("Mpc")
BARYONS = Planck18.Ob0 / Planck18.Om0
MEAN_DENSITY = Planck18.Om0 * Planck18.critical_density0.to_value("Msun/Mpc3")
# τ for 1 M☉ of gas in a square arcmin.
PER_GAS = (
    0.88
    * constants.sigma_T
    / constants.m_p
    * units.Msun
    / (CHI / (1 + Z) * ARCMIN * units.Mpc) ** 2
).to_value("")


def halo(mass):
    """τ and y by ELL in arcmin², by Battaglia's fits, and R200c in arcmin."""
    critical, m = Planck18.critical_density(Z), mass / 1e14
    radius = ((3 * mass * units.Msun / (800 * np.pi * critical)) ** (1 / 3)).to("Mpc")
    angle, x = radius.value * (1 + Z) / CHI, np.arange(0.001, 6, 0.002)
    shells = 3 * x**2 * 0.002 * np.sinc(np.outer(ELL * angle, x) / np.pi)

    def fits(*rows):
        return (a * m**b * (1 + Z) ** c for a, b, c in rows)

    peak, alpha, beta = fits((4000, 0.29, -0.66), (0.88, -0.03, 0.19), (3.83, 0.04, -0.025))
    gas = peak / 200 * (2 * x) ** -0.2 * (1 + (2 * x) ** alpha) ** ((0.2 - beta) / alpha)
    gas *= np.cumsum(gas * shells[0]) < 1
    peak, core, beta = fits((18.1, 0.154, -0.758), (0.497, -0.00865, 0.731), (4.35, 0.0393, 0.415))
    pressure = peak * (x / core) ** -0.3 * (1 + x / core) ** -beta * (x < 2.5)
    energy = 0.518 * constants.G * (mass * units.Msun) ** 2 * BARYONS / (2 * radius)
    per_area = constants.sigma_T / (constants.m_e * constants.c**2) / (radius * ARCMIN / angle) ** 2
    y = (energy * per_area).to_value("") * (shells @ pressure)
    return PER_GAS * BARYONS * mass * (shells @ gas), y, angle / ARCMIN


@cache
def slab():
    """The halos per arcmin², their bias and their profiles by mass; then P_lin(k) in Mpc."""
    world, masses = cosmology.setCosmology("planck18", persistence=""), 10**LOG_MASSES
    h = world.h
    n = mass_function.massFunction(masses * h, Z, mdef="200c", model="tinker08", q_out="dndlnM")
    numbers = n * h**3 * 0.1 * np.log(10) * (CHI * ARCMIN) ** 2 * DEPTH
    biases = bias.haloBias(masses * h, Z, mdef="200c", model="tinker10")
    k = np.geomspace(1e-4, 100, 1000)
    power = world.matterPowerSpectrum(k / h, Z) / h**3
    return numbers, biases, [halo(mass) for mass in masses], lambda at: np.interp(at, k, power)


@lru_cache(maxsize=1)
def population(side, seed):
    """A patch, its maps of τ, y and the velocity in km/s, with no beam; and the galaxies."""
    flat = RealSky(side)
    rng, (numbers, biases, halos, power) = np.random.default_rng([seed, 26]), slab()
    ell, along = np.arange(30_000.0), np.geomspace(1e-4, 3, 300)[:, None]
    field = np.asarray(flat.gaussian(power(ell / CHI) / CHI**2 / DEPTH * (ell > 0), [seed, 27]))
    # The line-of-sight velocity in a plane has the spectrum ∫ dk∥·P·k∥²/k⁴.
    k = np.hypot(along, ELL / CHI)
    flow = np.interp(ell, ELL, np.sum(power(k) * along**3 / k**4, axis=0), right=0) * (ell > 0)
    velocity = np.asarray(flat.gaussian(flow, [seed, 28]))
    velocity = 300 * velocity / velocity.std()

    modes, galaxies = np.zeros((2, *flat.ell.shape), complex), []
    gas = PER_GAS * BARYONS * MEAN_DENSITY * (CHI * ARCMIN) ** 2 * DEPTH
    for log_mass, number, b, (tau, y, radius) in zip(
        LOG_MASSES, numbers, biases, halos, strict=True
    ):
        counts = rng.poisson(number * np.maximum(1 + b * field, 0))
        modes += np.fft.rfft2(counts) * np.array([np.interp(flat.ell, ELL, f) for f in (tau, y)])
        gas -= number * b * tau[0]
        places = np.repeat(np.arange(counts.size), counts.ravel())
        share = (1 + erf((log_mass - HOD[0]) / HOD[1])) / 2
        centrals = places[rng.random(len(places)) < share]
        hosts = centrals.repeat(rng.poisson(10 ** (HOD[3] * (log_mass - HOD[2])), len(centrals)))
        t = np.linspace(0, 4, 400)
        held = np.log1p(t) - t / (1 + t)
        r = radius * np.interp(rng.random(len(hosts)), held / held[-1], t / 4)
        offset = r * np.sqrt(1 - rng.random(len(r)) ** 2) * np.exp(2j * np.pi * rng.random(len(r)))
        places, offset = np.r_[centrals, hosts], np.r_[0 * centrals, offset]
        where = flat.y.flat[places] + offset.real, flat.x.flat[places] + offset.imag
        galaxies.append(
            [*where, velocity.flat[places], np.full(len(places), log_mass), offset == 0]
        )
    modes[:, 0, 0] = 0
    (tau, y), (*where, v, log_mass, central) = np.fft.irfft2(modes, flat.shape), np.hstack(galaxies)
    rows = flat.at(*where, velocity=v, logm=log_mass, z=Z, central=central)
    return flat, tau + gas * field, y, velocity, rows


def signals(seed, side=8, names=("screening", "kSZ", "tSZ"), **options):
    """A stack of each signal, whose profile has none of the CMB's noise."""
    (flat, tau, y, velocity, rows), found = population(side, seed), {}
    cmb = np.asarray(flat.gaussian(SIGNAL, [seed, 0]))
    unbeamed = np.asarray(flat.filtered(cmb, 1 / np.maximum(flat.beam, 1e-3)))
    noisy = cmb + 15 * np.asarray(flat.gaussian(WHITE, [seed, 1]))
    cases = {
        "screening": (-tau * unbeamed, {"filters": "hardened"}),
        "kSZ": (-2.7255e6 / 299_792.458 * velocity * tau, {"estimator": "ksz"}),
        "tSZ": (TSZ * y, {"estimator": "mean", "frequency": 150}),
    }
    for name in names:
        signal, own = np.asarray(flat.filtered(cases[name][0], flat.beam)), cases[name][1] | options
        plus, minus = (stack(flat.map(noisy + s * signal), rows, **own) for s in (1, -1))
        found[name] = plus.assign(profile=(plus["profile"] - minus["profile"]) / 2)
    return found


def amplitudes(seed, **options):
    """The amplitude of the true occupation, by signal."""
    fits = {
        name: ds.fit(own, hod=HOD, redshift=Z) for name, own in signals(seed, **options).items()
    }
    return {name: fit["amplitude"].item() for name, fit in fits.items()}


def emission_shifts(seed, side=8, flux=DUST, tsz=TSZ, clean=True):
    """The amplitude that tSZ and dust at 150 GHz fake, with the map's T_L and with a clean one.

    The clean one is a galactic HEALPix map like Planck's, with the dust and without the tSZ.
    The CMB is added and subtracted, so that only the emission's own product is left.
    """
    flat, _, y, _, rows = population(side, seed)
    x, up = flat.wcs.wcs_world2pix(rows["ra"], rows["dec"], 0)
    counts = np.histogram2d(up, x, [np.arange(n + 1) - 0.5 for n in flat.shape])[0]
    cmb, dust = np.asarray(flat.gaussian(CMB, [seed, 0])), flux * (counts - counts.mean())
    noise = 15 * np.asarray(flat.gaussian(WHITE, [seed, 1]))
    planck = np.exp(-((flat.ell * 5 * ARCMIN) ** 2) / (16 * np.log(2))) * (flat.ell < 2000)

    def stacked(sign, glow, folder):
        sky = flat.filtered(sign * cmb + glow * (dust + tsz * y), flat.beam) + sign * noise
        options = {"filters": "hardened", "spectrum": (SIGNAL + 225 * WHITE)[:7000]}
        if folder:
            large = flat.filtered(sign * cmb + glow * dust + sign * noise, planck)
            flat.write_healpix(file := f"{folder}/{sign}{glow}.fits", large, 2048)
            options["large_from"] = ds.open_map(file, beam=5)
        return stack(flat.map(sky), rows, **options)

    def shift(folder):
        plain, plus, minus = (stacked(*case, folder) for case in ((1, 0), (1, 1), (-1, 1)))
        change = (plus["profile"] + minus["profile"]) / 2 - plain["profile"]
        return ds.fit(plain.assign(profile=change), hod=HOD, redshift=Z)["amplitude"].item()

    with tempfile.TemporaryDirectory() as folder:
        folders = {"emission": None} | ({"emission, with a clean T_L": folder} if clean else {})
        return {name: shift(own) for name, own in folders.items()}


def main(skies):
    warnings.simplefilter("ignore", ds.InputWarning)
    found = []
    for seed in range(skies):
        row = {f"{name}, --hod": value for name, value in amplitudes(seed).items()}
        for name, own in signals(seed, where="central > 0", halo_columns="10**logm,z").items():
            row[f"{name}, centrals' masses"] = ds.fit(own, two_halo=True)["amplitude"].item()
            row[f"{name}, without --two-halo"] = ds.fit(own)["amplitude"].item()
        found.append(row | emission_shifts(seed))
    for name in found[0]:
        values = [row[name] for row in found]
        print(f"{name:32} {np.mean(values):.3f} ± {np.std(values, ddof=1) / np.sqrt(skies):.3f}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 6)
