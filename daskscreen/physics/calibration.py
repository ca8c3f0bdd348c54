"""The CMB as a calibrator: the beam, gain and large-scale transfer that a map's spectrum asks for.

The model is gain²·(1 − loss_ℓ)·b_ℓ²·t_ℓ²·C_ℓ, with Planck's C_ℓ and the declared transfer function
t_ℓ, plus any positive sum of the smooth shapes that noise and foregrounds have.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from daskscreen.physics.filters import TransferFunction, equivalent_fwhm, gaussian
from daskscreen.physics.harmonics import divide
from daskscreen.physics.units import ARCMIN, Array

# A fault must lower χ² by this much, which has a chance of 6e-5, and each further one by 9.
FIRST_FAULT, FURTHER_FAULT = 16, 9
# The shares by which Planck's power is uncertain: in each bin, in all, and for each e-fold of ℓ.
IN_A_BIN, OVERALL, TILT = 0.005, 0.007, 0.005
# Map-makers lose power as 1/(1 + (ℓ/knee)²), with knees between about these.
LOSS_KNEES = 150, 300, 450, 700
# Holes are filled with the CMB up to about these multipoles, from wide ones to narrow ones.
FILLED_TO = 700, 2000, 5000
# A spectrum is compared in no fewer bins than this, at so many multipoles in each.
FEWEST_BINS, SAMPLES = 12, 8


class CmbFit(NamedTuple):
    """A map's `gain`, its beam's `fwhm` in arcmin, and the share of the amplitude `lost` by ℓ.

    Only its `faults` differ from what was declared. `response` is the product of all three by ℓ,
    and `noise` all that is not CMB, in µK² sr.
    """

    faults: tuple[str, ...]
    gain: float
    fwhm: float
    lost: Array
    response: Array
    noise: Array


class _Trial(NamedTuple):
    """A χ², with the beam's FWHM and the coefficients of the shapes that gave it."""

    chi2: float
    fwhm: float
    signal: Array
    noise: Array


@dataclass(frozen=True, eq=False)
class CmbComparison:
    """A map's `spectrum` beside the `cmb`, its declared `beam` and its `transfer` function.

    They are compared within a `band` of ℓ. The spectrum was measured on `area` sr, beside holes of
    a share `filled` of that. The area is infinite for a spectrum with no sampling noise.
    """

    spectrum: Array
    cmb: Array
    beam: Array
    transfer: TransferFunction
    band: tuple[float, float]
    area: float = math.inf
    filled: float = 0.0

    def fit(self) -> CmbFit | None:
        """The fewest faults that explain the spectrum, or None if it cannot tell."""
        if len(self._ell) < FEWEST_BINS:
            return None
        declared, bins = self._trial(self._fwhm, ()), len(self._ell)
        faults: tuple[str, ...] = ()
        best, nearby = declared, self._trial(self._fwhm, ("gain", "loss", "width"))
        if declared.chi2 > min(nearby.chi2 + FIRST_FAULT / 2, 2 * bins):
            others: tuple[tuple[str, ...], ...] = (), ("gain",), ("loss",), ("gain", "loss")
            trials = {free: self._trial(self._fwhm, free) for free in others}
            trials |= {("beam", *free): self._best_beam(free) for free in others}
            # What no fault explains is noise that the errors lack.
            scatter = max(min(trial.chi2 for trial in trials.values()) / (bins - 6), 1)
            faults = min(
                trials,
                key=lambda own: (
                    trials[own].chi2 / scatter
                    + FURTHER_FAULT * len(own)
                    + (FIRST_FAULT - FURTHER_FAULT) * bool(own)
                ),
            )
            best = trials[faults]
        # A map that is sharper than the sky has other power that is shaped like the CMB's.
        if best.fwhm < 0 and self._trial(0, faults).chi2 > best.chi2 + 4:
            return None
        if "beam" in faults:
            # Noise can only add, so shapes that the map does not need would widen the beam.
            few = [(0,), *((0, shape) for shape in range(1, len(best.noise)))]
            fits = [(self._best_beam(faults, own), len(own)) for own in few] + [(best, 4)]
            best, _ = min(fits, key=lambda fit: fit[0].chi2 + FURTHER_FAULT * fit[1])
        ell, fwhm = np.arange(len(self.beam)), max(best.fwhm, 0)
        kept = np.sqrt(np.maximum(best.signal @ self._signal_shapes(ell), 0))
        gain, beam = np.sqrt(best.signal[0]), self._beam(fwhm, ell)
        # The noise matters only beside a fault.
        noise = best.noise @ self._noise_shapes(ell, beam) if faults else 0 * beam
        return CmbFit(faults, float(gain), fwhm, 1 - divide(kept, gain), kept * beam, noise)

    @cached_property
    def _fwhm(self) -> float:
        return equivalent_fwhm(self.beam)

    @cached_property
    def _resolution(self) -> float:
        return 2 * math.pi / math.sqrt(self.area)

    @cached_property
    def _ell(self) -> Array:
        """The multipoles that stand for each bin, over (bin, sample)."""
        edges = [max(self.band[0], 3 * self._resolution, 50)]
        while (end := edges[-1] + max(0.07 * edges[-1], self._resolution, 30)) < self.band[1]:
            edges.append(end)
        ell = (
            np.c_[edges[:-1]] + np.outer(np.diff(edges), np.arange(SAMPLES) + 0.5) / SAMPLES
        ).astype(int)
        return ell[(self.transfer.mean_square[ell] > 0.3).all(1) & (self.spectrum[ell] > 0).all(1)]

    def _binned(self, values: Array) -> Array:
        """Means over the last axis, in which the modes of a bin count about equally."""
        return np.mean(values * self._ell**3.0, axis=-1)

    @cached_property
    def _data(self) -> Array:
        return self._binned(self.spectrum[self._ell])

    @cached_property
    def _kept(self) -> Array:
        return self.transfer.kept_share

    @cached_property
    def _variance(self) -> Array:
        """Each bin's sampling variance, over its power squared."""
        ell = self._ell
        modes = 2 * ell.mean(axis=1) * np.ptp(ell, axis=1) * SAMPLES / (SAMPLES - 1)
        return 2 / (modes * self._kept[ell].mean(axis=1) * self.area / (4 * math.pi))

    @cached_property
    def _whitening(self) -> Array:
        """The matrix that gives the bins' relative errors unit variance."""
        ell = self._ell.mean(axis=1)
        # The map's edges blur a falling spectrum.
        blur = (self._resolution / ell) ** 2
        shared = [
            OVERALL + 0 * ell,
            TILT * np.log(ell / 1000),
            blur,
            0.3 * np.sqrt(blur) * (ell < 600),
        ]
        shared += [self.filled * np.exp(-((ell / end) ** 2)) for end in FILLED_TO]
        covariance = np.diag(self._variance + IN_A_BIN**2 + blur**2) + np.transpose(shared) @ shared
        return np.linalg.inv(np.linalg.cholesky(covariance))

    def _beam(self, fwhm: float, ell: Array) -> Array:
        """The declared beam's shape, at another width. A negative one sharpens the sky."""
        known = np.minimum(ell, np.count_nonzero(self.beam > 1e-2) - 1)
        return self.beam[known] / gaussian(known, self._fwhm) * gaussian(ell, fwhm) ** np.sign(fwhm)

    def _signal_shapes(self, ell: Array) -> Array:
        """The factors on the CMB's power: its gain, what is lost, and a beam's change both ways."""
        widths = (ell / self.band[1]) ** 2
        return np.array(
            [ell**0, *(-1 / (1 + (ell / knee) ** 2) for knee in LOSS_KNEES), widths, -widths]
        )

    def _noise_shapes(self, ell: Array, beam: Array) -> Array:
        """White noise, atmospheres, a cleaned map's red noise, and noise with a beam divided out.

        Through the beam come point sources and clustered foregrounds.
        """
        x = np.maximum(ell, 100) / 3000
        noise = [x**0, x**-1, x**-2, x**-3, x**-3.5, x**2, x**6]
        noise += [1 / (1 + (x / knee) ** 5.6) for knee in (0.77, 1.1)]
        through = self.transfer.amplitude[ell] ** 2
        return self._kept[ell] * np.array(
            [*noise, *(through * s for s in (1, x**-3, beam**2, beam**2 / x**1.5))]
        )

    def _trial(self, fwhm: float, free: tuple[str, ...], only: tuple[int, ...] = ()) -> _Trial:
        """The best fit with this beam, and with all the shapes of noise or `only` some.

        The cube root of a bin's power is nearly Gaussian.
        """
        from scipy.optimize import nnls

        ell, data, beam = self._ell, self._data, self._beam(fwhm, self._ell)
        seen = self.cmb[ell] * (beam * self.transfer.amplitude[ell]) ** 2 * self._kept[ell]
        signals = self._binned(seen * self._signal_shapes(ell))
        fitted = np.isin(["gain", *["loss"] * len(LOSS_KNEES), "width", "width"], free)
        noises = self._binned(self._noise_shapes(ell, beam))
        noises *= np.isin(range(len(noises)), only or range(len(noises)))[:, None]
        shapes = np.vstack([signals[fitted], noises])
        fixed, model = signals[0] * (not fitted[0]), data
        for _ in range(3):
            root = np.cbrt(data / model)
            target = 3 * (root - 1) + self._variance / 3 + root * (1 - fixed / model)
            design = self._whitening @ (shapes * root / model).T
            scale = np.linalg.norm(design, axis=0) + 1e-300
            found = nnls(design / scale, self._whitening @ target, maxiter=1000)[0] / scale
            model = np.maximum(fixed + found @ shapes, 1e-3 * data)
        residuals = self._whitening @ (3 * (np.cbrt(data / model) - 1) + self._variance / 3)
        signal = np.eye(len(fitted))[0]
        signal[fitted] = found[: fitted.sum()]
        return _Trial(residuals @ residuals, fwhm, signal, found[fitted.sum() :])

    def _best_beam(self, free: tuple[str, ...], only: tuple[int, ...] = ()) -> _Trial:
        from scipy.optimize import minimize_scalar

        widths = np.r_[-6, -4, -2, 0, np.geomspace(1, 60, 13)] / self.band[1] / ARCMIN
        best = int(np.argmin([self._trial(fwhm, free, only).chi2 for fwhm in widths]))
        bounds = widths[max(best - 1, 0)], widths[min(best + 1, len(widths) - 1)]
        found = minimize_scalar(
            lambda fwhm: self._trial(fwhm, free, only).chi2, bounds=bounds, options={"xatol": 3e-3}
        )
        return self._trial(found.x, free, only)
