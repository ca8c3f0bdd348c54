"""A measurement's settings, once its options have been resolved against the map and checked."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from daskscreen.physics.estimators import Channel, ProfileRatio, Weighting
from daskscreen.physics.filters import CUTS, Filters, TransferFunction, fine_window, gaussian
from daskscreen.physics.grid import Grid
from daskscreen.physics.harmonics import multipoles
from daskscreen.physics.map_power import MapPower, cmb_spectrum
from daskscreen.physics.margins import Margins
from daskscreen.physics.units import Array


@dataclass(frozen=True, eq=False)
class LegSettings:
    """What is declared of a map, and all that decides its legs, T_L and T_S, and their key.

    The map holds nothing above ℓ = `band_limit`. A run that `has_legs` screens; they are
    `filtered` by this program, or else by the user. One that stacks the `unfiltered` map sees past
    lmax, so its `smoothing` is the beam times the transfer function as far as the pixels go.
    T_L is averaged within `disk` arcmin, and has no response to the profile `foreground`.
    `products` gives the a(T_L) of each product map. With `needs_spectrum`, filters follow the map.
    A coarse map that gives only T_L has a spectrum that is `known_to` an ℓ below lmax.
    """

    grid: Grid
    band_limit: int
    stokes: str
    filters: Filters
    margins: Margins
    beam: Array | None
    transfer: TransferFunction
    spectrum: Array | None = None
    has_legs: bool = False
    filtered: bool = False
    unfiltered: bool = False
    disk: float = 0.0
    wiener: bool = False
    needs_spectrum: bool = False
    foreground: Array | None = None
    products: Mapping[str, Weighting] = field(default_factory=dict)
    smoothing: Array | None = None
    known_to: int | None = None

    @property
    def cmb(self) -> Array:
        """The CMB's spectrum in this Stokes component, with no beam."""
        return cmb_spectrum(self.stokes, self.filters.lmax)

    @property
    def divided_beam(self) -> Array:
        """The beam that is divided out of the legs, or 1 if it is left in."""
        divided = self.filters.on_product and self.beam is not None
        return np.asarray(self.beam) if divided else np.ones(self.filters.lmax + 1)

    @property
    def assumed_beam(self) -> Array:
        """The map's beam or, if it has none, one that suits --lmax as ACT's suits the default."""
        lmax = self.filters.lmax
        if self.beam is None:
            return gaussian(multipoles(lmax), 1.6 * Filters.lmax / lmax)
        return self.beam[: lmax + 1]

    @property
    def expected_cmb(self) -> Array:
        """The CMB's power in the map, through its beam and its transfer function."""
        return self.cmb * self.assumed_beam**2 * self.transfer.mean_square

    def power(self, spectrum: Array, area: float) -> MapPower:
        """The signal and the noise in a spectrum of the map that was measured on `area` sr."""
        curves = spectrum, self.expected_cmb, self.transfer.kept_share
        known = (curve[: (self.known_to or self.filters.lmax) + 1] for curve in curves)
        return MapPower.of(next(known), next(known), next(known), area).extended(self.filters.lmax)

    @property
    def fine_window(self) -> Array:
        """A filter that shows the map's noise and sources, where T_S does not."""
        return fine_window(self.known_to or self.filters.lmax)

    @property
    def matches_sources(self) -> bool:
        """Whether T_S is the matched filter of a point source, as a hardened one is."""
        return self.filters.has_nuisances and self.known_to is None

    def band(self, name: str) -> float:
        """The multipole at which a leg or a product map ends."""
        own = name == "large" and self.filtered
        return self.filters.large_edge[1] if own else self.filters.lmax

    def as_options(self) -> dict[str, Any]:
        cuts = {cut: getattr(self.filters, cut) for cut in CUTS}
        own = {"filters": self.filters.name, "stokes": self.stokes, "wiener": self.wiener}
        return own | cuts | asdict(self.margins)


@dataclass(frozen=True)
class ApertureSettings:
    """The apertures around each object: their outer `radii` in arcmin, and how they are sampled.

    `kind` is "cap" or "ring" on the unfiltered map. On the legs, they are always rings.
    """

    radii: tuple[float, ...]
    kind: str = "cap"
    bilinear: bool = False
    ivar_weights: bool = True

    @property
    def stamp_step(self) -> float | None:
        """The step of a bilinear stamp in arcmin: the paper's 0.25′, for its outer radius of 6′."""
        return self.radii[-1] / 24 if self.bilinear else None


@dataclass(frozen=True, eq=False)
class StackSettings:
    """What a stack adds up, and how it finds its errors. The rest is named as the options are."""

    legs: LegSettings
    apertures: ApertureSettings
    channels: tuple[Channel, ...]
    balance: bool
    threshold: float
    image: bool
    covariance: str
    n_regions: int | None
    n_resamples: int
    n_sims: int | None
    seed: int
    mode_cut: float | None
    sim_maps: Sequence[Any] = ()
    pool: bool = False
    fit: bool = False
    neighbours: bool = False
    clip: float | None = None
    velocity_correlation: float = 1.0
    velocity_rms: float | None = None
    null_shift: float = 0.0

    @property
    def ratio(self) -> ProfileRatio:
        """The ratio of sums that gives the first map's profiles."""
        return ProfileRatio(
            self.channels, self.balance, self.velocity_correlation, 0, self.velocity_rms
        )

    @property
    def joint_ratio(self) -> ProfileRatio:
        """The ratio of sums that gives the profiles of the first map and of those compared."""
        return replace(self.ratio, map=None)

    @property
    def shares_largest_scales(self) -> bool:
        """Whether it stacks ring means of the unfiltered map, which are correlated over degrees."""
        plain = any(channel.estimator.tracer == "none" for channel in self.ratio.reported)
        return plain and self.apertures.kind == "ring"
