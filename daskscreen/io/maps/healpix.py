"""HEALPix and HealSparse values in memory, and their value at any position."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from daskscreen.errors import InputError, refuse_if
from daskscreen.io.hdus import FitsColumn, Hdu, open_hdus
from daskscreen.io.maps.frames import frame_named, from_icrs, rotation, to_icrs
from daskscreen.io.maps.tables import BLOCK_PIXELS, Table, pixelisation
from daskscreen.io.maps.values import as_float32, is_fractional, polarisation_convention
from daskscreen.physics.units import Array

OUTLINE_NSIDE = 256
# No point of a pixel is further from its centre than this over nside, in degrees.
PIXEL_RADIUS = 62
# Rings held beyond the observed ones, for the interpolation to reach into.
SPARE_RINGS = 12
# The rings that a map touches are held in memory: at most the full sky at this nside.
LARGEST_NSIDE = 8192
# Each pole is held as a ring of this many pixels.
POLE = 4
# Q and U turn too fast to be interpolated within this many pixels of a celestial pole.
POLAR_HOLE = 4


@dataclass(frozen=True)
class Coverage:
    """The part of the sky on which a HEALPix column has values, and a sample of them."""

    pixels: tuple[int, int]  # the lowest and highest RING numbers that have a value
    outline: tuple[Array, Array, float]  # as geometry.outline
    sample: Array
    fractional: bool  # whether any value is between 0 and 1


@dataclass(frozen=True)
class Rings:
    """A band of HEALPix rings in memory.

    values[p, 0] is RING pixel `first` + p, and values[p, 1] the value halfway to the next pixel.
    """

    nside: int
    frame: str
    first: int
    values: Array

    def nearest(self, ra: Array, dec: Array) -> Array:
        """The value of the pixel under ICRS positions in degrees."""
        return self._under(*_angles(self.frame, ra, dec))

    def interpolated(self, ra: Array, dec: Array) -> Array:
        from daskscreen.kernels.resampling import REACH, interpolate, tap_weights

        theta, phi = _angles(self.frame, ra, dec)
        starts, lengths, phases, _ = ring_layout(self.nside)
        # Past a pole the rings come again, half a turn round.
        rings = np.arange(-REACH, 4 * self.nside + REACH + 1)
        real = 4 * self.nside - np.abs(4 * self.nside - np.abs(rings))
        rows = 2 * (starts[real] - self.first), 2 * lengths[real]
        shifts = 2 * phases[real] + lengths[real] * (real != rings)
        y, turn = _ring_number(self.nside, theta) + REACH, phi / (2 * np.pi)
        nearest = self._under(theta, phi)
        points = y.ravel(), turn.ravel(), nearest.ravel()
        values = interpolate(self.values.ravel(), *rows, shifts, tap_weights(), *points)
        return values.reshape(nearest.shape)

    def at(self, pixels: Array) -> Array:
        place = pixels - self.first
        held = (place >= 0) & (place < len(self.values))
        return np.where(held, self.values[np.where(held, place, 0), 0], np.float32(np.nan))

    def _under(self, theta: Array, phi: Array) -> Array:
        return self.at(pixelisation(self.nside).ang2pix(np.stack([theta, phi], axis=-1)))


@dataclass(frozen=True)
class Sparse:
    """A HealSparse file: a block of fine NESTED pixels for each coarse pixel that is covered.

    With `as_flags`, whole numbers are bits: a pixel is 1 if any is set. The healsparse library
    is not used to read it: through astropy it fails on unsigned integers, or makes them signed.
    """

    hdu: Hdu
    starts: Array  # of each coarse pixel's block among the values; 0 if it is not covered
    field: str | None  # of a map of records
    as_flags: bool

    @classmethod
    def of(cls, hdu: Hdu, choice: str | None, as_flags: bool) -> "Sparse":
        fields = hdu.column_names if hdu.is_table else []
        named = {name.upper(): name for name in fields}
        refuse_if(
            choice is not None and choice.upper() not in named,
            f"{hdu.path} is a HealSparse map with no field {choice}. "
            + (f"Choose one of: {', '.join(fields)}." if fields else "Remove the brackets."),
        )
        with open_hdus(hdu.path) as file:
            field = named[(choice or hdu.header["PRIMARY"]).upper()] if fields else None
            size = (hdu.header["NSIDE"] // file["COV"].header["NSIDE"]) ** 2
            starts = file["COV"].data + size * np.arange(12 * file["COV"].header["NSIDE"] ** 2)
        refuse_if(not starts.any(), f"{hdu.path} is empty. Check the file.")
        return cls(hdu, starts, field, as_flags)

    @cached_property
    def covered(self) -> Array:
        return self.starts > 0

    @property
    def coarse(self) -> int:
        """The nside of the blocks."""
        return math.isqrt(len(self.starts) // 12)

    @property
    def nside(self) -> int:
        return self.hdu.header["NSIDE"]

    @property
    def frame(self) -> str:
        """The format is equatorial, so it does not follow the map's frame as HEALPix does."""
        return frame_named(self.hdu.header.get("COORDSYS")) or "icrs"

    def outline(self) -> tuple[Array, Array, float]:
        theta, phi = pixelisation(self.coarse, "NEST").pix2ang(np.flatnonzero(self.covered)).T
        ra, dec = to_icrs(self.frame, np.degrees(phi), 90 - np.degrees(theta))
        return ra, dec, PIXEL_RADIUS / self.coarse

    def is_fractional(self, at_most: int) -> bool:
        """Whether a value may be between 0 and 1. Of floats, `at_most` are read to find out."""
        if not self.field and self.hdu.header.get("ZBITPIX", self.hdu.header["BITPIX"]) > 0:
            return False
        blocks = np.flatnonzero(self.covered)
        is_large = len(blocks) * (self.nside // self.coarse) ** 2 > at_most
        return is_large or any(map(is_fractional, self.runs(blocks, BLOCK_PIXELS)))

    def runs(self, blocks: Array, length: int) -> Iterator[Array]:
        """The float32 values of rising, covered blocks, NaN where blank, `length` at a time."""
        size = (self.nside // self.coarse) ** 2
        if not len(blocks):
            return
        with open_hdus(self.hdu.path) as file:
            for start in self.starts[blocks].tolist():
                stored = self._block(file[self.hdu.index], start, size)
                for first in range(0, size, length):
                    yield self._values(stored[first : first + length])

    def lookup(
        self, nside: int, meaning: Callable[[Array], Array]
    ) -> Callable[[Array, Array], Array]:
        """A function from ICRS positions to meaning(value), with the map degraded to `nside`.

        A degraded pixel is the least of its flags or the mean of its other values. The function
        holds only the blocks of its last call, so memory does not grow with the file.
        """
        sky, coarse = pixelisation(nside, "NEST"), pixelisation(self.coarse, "NEST")
        merged, size = (self.nside // nside) ** 2, (nside // self.coarse) ** 2
        length, merge = max(BLOCK_PIXELS, merged), np.min if self.as_flags else np.mean
        blank = meaning(np.full(size, np.nan, np.float32))
        held: dict[int, Array] = {}

        def value_at(ra: Array, dec: Array) -> Array:
            reach = np.radians((np.ptp(ra) + np.ptp(dec)) / 2 + PIXEL_RADIUS / self.coarse)
            centre = _angles(self.frame, *((at.min() + at.max())[None] / 2 for at in (ra, dec)))
            near = coarse.query_disc(np.ravel(centre), min(reach, np.pi))
            if not any(self.covered[start:stop].any() for start, stop in near):
                return np.broadcast_to(blank[0], np.broadcast(ra, dec).shape)
            pixels = sky.ang2pix(np.stack(_angles(self.frame, ra, dec), axis=-1))
            which, blocks = pd.factorize(pixels.ravel() // size)
            for block in held.keys() - set(blocks):
                del held[block]
            new = np.setdiff1d(blocks[self.covered[blocks]], list(held)).astype(int)
            runs = (merge(meaning(run).reshape(-1, merged), 1) for run in self.runs(new, length))
            for block in new:
                held[block] = np.concatenate(list(islice(runs, max(size * merged // length, 1))))
            values = np.stack([held.get(block, blank) for block in blocks])
            return values[which.reshape(pixels.shape), pixels & (size - 1)]

        return value_at

    def _block(self, hdu: Any, start: int, size: int) -> Array:
        header = self.hdu.header
        if self.field:
            return hdu.data[start : start + size]
        # A wide mask has several bytes of bits for each pixel, and a packed one has one bit.
        width = header["WWIDTH"] if header.get("WIDEMASK") else 1
        count = size * width // (8 if header.get("BITPACK") else 1)
        index = start // size
        where = index if header.get("RESHAPED") else slice(index * count, (index + 1) * count)
        if header.get("BITPACK"):
            return np.unpackbits(hdu.section[where], bitorder="little")
        stored = hdu.section[where]
        return stored.reshape(size, width).any(axis=1) if header.get("WIDEMASK") else stored

    def _values(self, stored: Array) -> Array:
        marks = stored[self.hdu.header["PRIMARY"]] if self.field else stored
        stored = stored[self.field] if self.field else stored
        is_flag = self.as_flags and stored.dtype.kind != "f"
        values = as_float32(stored != 0 if is_flag else stored, np.empty(len(stored), "f4"))
        values[marks == self.hdu.header.get("SENTINEL", np.nan)] = np.nan
        return values


def _angles(frame: str, ra: Array, dec: Array) -> tuple[Array, ...]:
    """θ and φ in a frame, in radians, of ICRS positions in degrees."""
    lon, lat = from_icrs(frame, ra, dec)
    return tuple(np.broadcast_arrays(np.radians(90 - lat), np.radians(lon % 360)))


def ring_layout(nside: int) -> tuple[Array, Array, Array, Array]:
    """First pixel, length, phase and colatitude of rings 0 (the north pole) to 4·nside."""
    rings = pixelisation(nside).sht_info()
    starts, lengths = rings["ringstart"].astype(int), rings["nphi"].astype(int)
    return (
        np.r_[-POLE, starts, 12 * nside**2],
        np.r_[POLE, lengths, POLE],
        np.r_[0.5, np.where(rings["phi0"] > 0, 0.5, 0), 0.5],
        np.r_[0, rings["theta"], np.pi],
    )


def _ring_number(nside: int, theta: Array) -> Array:
    z = np.cos(theta)
    cap = np.sqrt(3 * (1 - np.abs(z)))
    return nside * np.where(cap < 1, 2 - np.copysign(2 - cap, z), 2 - 1.5 * z)


def find_coverage(table: Table, column: FitsColumn, skip_zeros: bool) -> Coverage:
    fine, coarse = pixelisation(table.nside), pixelisation(min(table.nside, OUTLINE_NSIDE))
    covered = np.zeros(coarse.npix(), bool)
    ends, sample, listed, fractional = [], [], [], False
    for pixels, values in table.blocks(column):
        fractional = fractional or is_fractional(values)
        if table.index:
            listed.append(pixels)
        if (known := pixels[~np.isnan(values)]).size:
            ends += [known.min(), known.max()]
        observed = np.flatnonzero(~np.isnan(values) & ~(skip_zeros & (values == 0)))
        if observed.size:
            covered[coarse.vec2pix(fine.pix2vec(pixels[observed]))] = True
            sample.append(values[observed[:: len(observed) // 4096 + 1]])
    if listed and not np.diff(np.sort(np.concatenate(listed))).all():
        raise table.bad_index("lists a pixel more than once", "the list")
    if not sample:
        remedy = "If its zeros are real, pass --keep-zeros" if ends else "Check the file"
        raise InputError(f"{table.label}: {column.name} is zero or blank throughout. {remedy}.")
    if max(ends) - min(ends) > 12 * LARGEST_NSIDE**2:
        raise InputError(
            f"{table.label} spans rings of {max(ends) - min(ends):,} pixels, over the limit of a "
            f"full sky at nside {LARGEST_NSIDE}. Degrade it, or cut it into bands of latitude."
        )
    theta, phi = coarse.pix2ang(np.flatnonzero(covered)).T
    ra, dec = to_icrs(table.frame, np.degrees(phi), 90 - np.degrees(theta))
    # A small pixel may straddle the edge of the large one that holds its centre.
    outline = ra, dec, PIXEL_RADIUS / coarse.nside() + PIXEL_RADIUS / table.nside
    return Coverage((int(min(ends)), int(max(ends))), outline, np.concatenate(sample), fractional)


def load_pixels(table: Table, column: FitsColumn, pixels: tuple[int, int]) -> Rings:
    """A column's values as they are, for `nearest` alone."""
    return _gather(table, table.blocks(column), pixels, depth=1)


def load_sky(table: Table, column: FitsColumn, pixels: tuple[int, int], keep_zeros: bool) -> Rings:
    """A column's values, ready for `interpolated`. Q and U are referred to ICRS north."""
    from daskscreen.kernels.midpoints import covariance_table, fill_midpoints

    pair = polarisation(table)
    blocks = _turned(table, pair.index(column)) if column in pair else table.blocks(column)
    rings = _gather(table, blocks, pixels, depth=2)
    if not keep_zeros:
        _blank_zeros(rings, quantised=column.dtype.kind != "f")
    for pole, beside in ((-POLE, 0), (12 * table.nside**2, 12 * table.nside**2 - 4)):
        around = rings.at(beside + np.arange(4))
        if not np.isnan(around).all():
            rings.values[pole - rings.first :][:POLE] = np.nanmean(around)
    starts, lengths, phases, theta = ring_layout(table.nside)
    ring = np.arange(len(starts))
    low, high = np.searchsorted(starts, pixels, "right") - 1
    held = (ring >= low - (low == 1)) & (ring <= high + (high == ring[-2]))
    layout = starts - rings.first, lengths, phases, theta
    fill_midpoints(rings.values, held, *layout, covariance_table())
    for start in starts[[0, -1]][held[[0, -1]]] - rings.first:
        rings.values[start : start + POLE] = rings.values[start, 1]
    return rings


def polarisation(table: Table) -> list[FitsColumn]:
    """The columns Q and U, or none."""
    for q in table.columns:
        for u in table.columns:
            stokes = q.name.startswith(("Q_STOKES", "Q_POL", "Q-POL")) or q.name == "Q"
            if stokes and u.name == "U" + q.name[1:]:
                return [q, u]
    return []


def _gather(
    table: Table, blocks: Iterator[tuple[Array, ...]], ends: tuple[int, int], depth: int
) -> Rings:
    """The pixels from ends[0] to ends[1], between blank rings."""
    starts, lengths, _, _ = ring_layout(table.nside)
    spare = np.searchsorted(starts, ends, "right") - 1 + [-SPARE_RINGS, SPARE_RINGS]
    low, high = np.clip(spare, 0, 4 * table.nside)
    band = np.full((starts[high] + lengths[high] - starts[low], depth), np.nan, np.float32)
    for pixels, values in blocks:
        held = (pixels >= ends[0]) & (pixels <= ends[1])
        band[pixels[held] - starts[low], 0] = values[held]
    return Rings(table.nside, table.frame, int(starts[low]), band)


def _turned(table: Table, component: int) -> Iterator[tuple[Array, Array]]:
    """Q (0) or U (1) in the COSMO convention: (Q + iU)·exp(−2iψ), ψ from e_θ to ICRS's e_θ."""
    sign = -1 if polarisation_convention(table.header) == "IAU" else 1
    x, y, z = rotation(table.frame)[:, 2]
    for pixels, q, u in table.blocks(*polarisation(table)):
        theta, phi = pixelisation(table.nside).pix2ang(pixels).T
        cos, sin = np.cos(phi), np.sin(phi)
        north = (x * cos + y * sin) * np.cos(theta) - z * np.sin(theta) + 1j * (y * cos - x * sin)
        turned = (q + 1j * sign * u) * np.exp(-2j * np.angle(north))
        values = turned.imag if component else turned.real
        yield pixels, np.where(np.abs(north) < POLAR_HOLE / table.nside, np.nan, values)


def _blank_zeros(rings: Rings, quantised: bool) -> None:
    """The rule of values.blank_zeros, with a pixel's eight HEALPix neighbours for its box."""
    values, sky = rings.values[:, 0], pixelisation(rings.nside)
    zero = values == 0

    def enough_around(flags: Array, least: int) -> Array:
        result = np.zeros(len(flags), bool)
        for start in range(0, len(flags), BLOCK_PIXELS):
            if (places := start + np.flatnonzero(zero[start : start + BLOCK_PIXELS])).size:
                around = sky.neighbors(places + rings.first)
                near = (around >= 0) & flags.take(around - rings.first, mode="clip")
                result[places] = near.sum(axis=1) >= least
        return result

    core = enough_around(zero | np.isnan(values), 6) if quantised else zero
    values[enough_around(core, 1) | (core & quantised)] = np.nan
