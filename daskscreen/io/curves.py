"""Small files of a quantity against ℓ: power spectra and beams."""

import os
from typing import Any

import numpy as np

from daskscreen.physics.filters import gaussian
from daskscreen.physics.units import Array


def read_curve(source: Any, *, what: str, column: int = 1) -> tuple[Array, Array]:
    if isinstance(source, str | os.PathLike):
        if str(source).endswith(".npz"):
            table = np.column_stack(list(np.load(source).values()))
        else:
            table = np.loadtxt(source)
        return table[:, 0], table[:, column]
    values = np.asarray(source, float)
    return (np.arange(len(values)), values) if values.ndim == 1 else (values[0], values[1])


def read_spectrum(source: Any, lmax: int) -> Array:
    ell, power = read_curve(source, what="spectrum")
    return np.interp(np.arange(max(lmax, int(ell[-1])) + 1), ell, power)


def read_beam(source: Any, lmax: int) -> Array:
    try:
        return gaussian(np.arange(lmax + 1), float(source))
    except (TypeError, ValueError):
        ell, beam = read_curve(source, what="beam")
    return np.interp(np.arange(lmax + 1), ell, beam / beam[0])
