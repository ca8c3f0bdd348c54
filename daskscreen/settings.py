"""A measurement's settings, once its options have been resolved against the map and checked."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

from daskscreen.physics.estimators import Channel, ProfileRatio, Weighting
from daskscreen.physics.filters import CUTS, Filters
from daskscreen.physics.grid import Grid
from daskscreen.physics.history import MapHistory
from daskscreen.physics.margins import Margins
from daskscreen.physics.units import Array


@dataclass(frozen=True, eq=False)
class LegSettings:
    """All that decides the values of a map's legs, T_L and T_S, and so their key in scratch.

    The legs' `origin` is this program's filters, the user's own, or none for mean and ksz alone.
    The map holds nothing above ℓ = `band_limit`. T_L is averaged within `disk` arcmin, and has no
    response to the profile `foreground`. `products` gives the a(T_L) of each product map.
    `history` is what the map-maker did to the signal. Apertures on the unfiltered map see past
    lmax, so for them `smoothing` is the beam times the history, as far as the pixels go.
    """

    grid: Grid
    band_limit: int
    origin: Literal["filtered", "user", "none"]
    stokes: str
    filters: Filters
    margins: Margins
    disk: float
    wiener: bool
    foreground: Array | None
    beam: Array | None
    spectrum: Array | None
    products: Mapping[str, Weighting]
    history: MapHistory
    smoothing: Array | None = None

    @property
    def needs_spectrum(self) -> bool:
        """Whether the filters depend on the map's spectrum."""
        return self.filters.is_hardened or self.wiener or self.foreground is not None

    def band(self, field: str) -> float:
        """The multipole at which a leg or a product map ends."""
        own = field == "large" and self.origin == "filtered"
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
        """The paper's 0.25′, for its 6′ outer radius."""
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
    neighbours: bool = False
    clip: float | None = None
    velocity_correlation: float = 1.0

    @property
    def ratio(self) -> ProfileRatio:
        """The profiles of the first map."""
        return ProfileRatio(self.channels, self.balance, self.velocity_correlation)

    @property
    def joint_ratio(self) -> ProfileRatio:
        """The profiles of all the maps."""
        return replace(self.ratio, map=None)

    @property
    def stacks_unfiltered_map(self) -> bool:
        return any(channel.field == "map" for channel in self.channels)
