"""Maps that the user made: legs that were given with --large, and simulated skies."""

import itertools
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import dask.array as da
import numpy as np
import xarray as xr

from daskscreen.errors import refuse_if, warn
from daskscreen.physics.grid import Grid
from daskscreen.physics.harmonics import multipoles
from daskscreen.physics.map_power import MapPower
from daskscreen.physics.units import Array
from daskscreen.sky.footprint import Footprint
from daskscreen.sky.gaussian import SkyModel
from daskscreen.sky.observed import ObservedMap
from daskscreen.sky.stored import masked, origins_of, stored_fields, write_map
from daskscreen.storage.fields import Field, Formula, blocks
from daskscreen.tasks import Scratch, Workspace

# The side of the pieces that are looked at, in pixels.
PIECE = 128
MOST_PIECES = 16
# The share of a leg's rms that may lie beyond its band limit.
LEAK = 0.01


@dataclass(frozen=True, eq=False, kw_only=True)
class UserLegs(ObservedMap):
    """A map that is T_S already, with its T_L in `large`. There is no unfiltered map to measure.

    Only `exact` apertures need the legs to be band-limited.
    """

    large: xr.Dataset
    exact: bool

    def components(self, scratch: Scratch) -> list[Self]:
        (fields, key), settings = stored_fields(self.large, scratch), self.settings
        pairs = [
            {"small": masked(self.fields, part), "large": masked(fields, part)}
            for part in settings.stokes
        ]
        check_bands(settings.grid, **pairs[0], lmax=settings.filters.lmax, exact=self.exact)
        return [replace(self, fields={**self.fields, **pair}, key=self.key + key) for pair in pairs]

    @cached_property
    def footprint(self) -> Footprint:
        return self.traced("small")

    @cached_property
    def measured(self) -> Array:
        """The CMB's spectrum, which stands in for the map's."""
        return self.settings.expected_cmb

    @cached_property
    def power(self) -> MapPower:
        return self.settings.power(self.spectrum, 4 * np.pi)

    @cached_property
    def sky_models(self) -> dict[str, SkyModel]:
        if self.ivar is not None:
            warn("With --large, the errors take the noise to be even. Give the unfiltered map.")
        filters, models = self.settings.filters, {}
        for name, window in (("large", filters.large), ("small", filters.small)):
            if self.given is None:
                spectrum = self.spectrum_of(name, self.traced(name), filters.lmax)
            else:
                spectrum = self.given * window(multipoles(filters.lmax)) ** 2
            models[name] = SkyModel(self.settings.grid, spectrum)
        return models

    def _fine(self, space: Workspace) -> tuple[Field, Array, Field | None]:
        filters = self.settings.filters
        return self.fields["small"], filters.small(multipoles(filters.lmax)), None


def same_grid(first: Grid, second: Grid) -> bool:
    if first.shape != second.shape:
        return False
    shifts = np.concatenate([a - b for a, b in zip(first.axes(), second.axes(), strict=True)])
    return bool(np.abs((shifts + 180) % 360 - 180).max() < 1e-6)


def check_bands(grid: Grid, small: Field, large: Field, lmax: int, exact: bool) -> None:
    """Warn if observed pieces of the legs look unfiltered or exchanged, or are not band-limited."""
    pieces = list(itertools.islice(_observed_pieces(grid, small, large), MOST_PIECES))
    # Independent legs scatter about 0, by up to 0.2 in one piece.
    if pieces and (shared := _correlation(grid, pieces)) > 0.4 + 0.4 / len(pieces) ** 0.5:
        warn(
            f"The map and --large hold the same modes (their correlation is {shared:.2f}), so the "
            "stack measures the map's own power and not τ. --large is for two legs that you have "
            "filtered to separate bands. To have a map filtered here, leave it out."
        )
        return
    rows, legs = next((piece for piece in pieces if np.isfinite(piece[1]).all()), (None, None))
    if rows is None or legs is None:
        return
    modes, ell, step = _transform(grid, rows, legs)
    power = np.abs(modes) ** 2
    total = power.sum(axis=(1, 2))
    # The window blurs each mode over three steps of the transform.
    beyond = power[:, ell > 1.1 * lmax + 3 * step].sum(axis=1)
    if exact and (beyond > LEAK**2 * total).any():
        warn(
            f"The legs have power above --lmax {lmax}, for which the apertures are wrong. "
            "Raise --lmax to where their power ends, or give the unfiltered map."
        )
    if total.all() and np.divide(*np.sum(power * ell, axis=(1, 2)) / total) < 0.5:
        warn("The legs look exchanged: the map has the small scales, and --large the large ones.")


def _observed_pieces(grid: Grid, small: Field, large: Field) -> Iterator[tuple[slice, Array]]:
    """The rows and both legs of pieces that are mostly observed, from the middle rows outwards."""
    bands, columns = (blocks(length, PIECE) for length in grid.shape)
    bands = bands[:: len(bands) // 16 + 1]
    for rows in sorted(bands, key=lambda rows: abs(rows.start + rows.stop - grid.shape[0])):
        for part in columns[:: len(columns) // 64 + 1]:
            legs = np.stack([small[rows, part], large[rows, part]])
            if min(legs.shape[1:]) > 32 and np.isfinite(legs).all(axis=0).mean() > 0.5:
                yield rows, legs


def _transform(grid: Grid, rows: slice, legs: Array) -> tuple[Array, Array, float]:
    """The windowed Fourier modes of a piece, their ℓ, and the step in ℓ between them."""
    observed = np.isfinite(legs).all(axis=0)
    legs = np.where(observed, legs - legs[:, observed].mean(axis=1, dtype=float)[:, None, None], 0)
    height, width = legs.shape[1:]
    low, centre, high = np.radians(grid.dec(rows.start + height / 2 + np.array([-0.5, 0, 0.5])))
    ly = 2 * np.pi * np.fft.fftfreq(height, abs(high - low))
    lx = 2 * np.pi * np.fft.fftfreq(width, np.radians(abs(grid.ra_step)) * np.cos(centre))
    modes = np.fft.fft2(legs * np.outer(np.blackman(height), np.blackman(width)))
    return modes, np.hypot(ly[:, None], lx), max(ly[1], lx[1])


def _correlation(grid: Grid, pieces: list[tuple[slice, Array]]) -> float:
    """The legs' correlation coefficient in rings of ℓ, averaged over the small leg's power."""
    found = []
    for rows, legs in pieces:
        (small, large), ell, step = _transform(grid, rows, legs)
        ring = (ell / step).astype(int).ravel()
        pairs = (small, small), (large, large), (small, large)
        own, other, cross = (np.bincount(ring, (a * b.conj()).real.ravel()) for a, b in pairs)
        if (both := own * other > 0).any():
            found.append(np.sum(cross[both] * np.sqrt(own[both] / other[both])) / own.sum())
    return float(np.mean(found)) if found else 0.0


@dataclass(frozen=True, eq=False)
class UserSkies:
    """Lazy maps on the data's grid. They must cover its `footprint`, and take on its mask."""

    maps: Sequence[xr.Dataset]
    stokes: str
    footprint: Footprint

    @property
    def key(self) -> list[str]:
        """What identifies the skies' values in scratch. It is new unless their files prove them."""
        names = []
        for sky in self.maps:
            origins = origins_of(sky, self.stokes)
            proved = origins is not None and all(file.proof for file in origins)
            for file in origins or ():
                file.check()
            names.append(da.asarray(sky[self.stokes].data).name if proved else uuid.uuid4().hex)
        return names

    def read(self, space: Workspace, number: int) -> Field:
        sky = self.maps[number][[self.stokes]]
        if space.scratch is None:
            field: Field = sky[self.stokes].compute(scheduler="synchronous").values
        else:
            field = write_map(sky, space.scratch / "map")[self.stokes]
        refuse_if(
            self.footprint.integral(space, Formula(np.isnan, [field])) > 0,
            f"--sim-maps: {sky.attrs.get('source', 'a map')} lacks pixels that the data have. "
            "Give simulations that cover all the observed sky, or mask the rest.",
        )
        return field
