"""The CMB as halos screen, lens and outshine it, seen through a beam and with noise."""

from functools import partial

import dask.dataframe as dd
import numpy as np

from daskscreen.errors import warn
from daskscreen.objects.catalog_grid import CatalogGrid
from daskscreen.objects.gridding import grid_catalog
from daskscreen.objects.selection import Selection
from daskscreen.objects.tiles import Objects
from daskscreen.physics.estimators import KSZ_PER_VELOCITY
from daskscreen.physics.units import Array
from daskscreen.sky.gaussian import CMB
from daskscreen.sky.transforms import Alm, Sphere
from daskscreen.storage.fields import Field, Formula
from daskscreen.tasks import Workspace

# The mean convergence of all the halos, up to which ∇φ·∇T is a fair account of lensing.
WEAK_LENSING = 0.1


def mock_map(
    space: Workspace,
    sphere: Sphere,
    spectra: tuple[Array, Array],
    noise: list[Field],
    frame: dd.DataFrame,
    profiles: dict[str, Array],
    seed: int,
) -> Field:
    """beam ∗ [T·exp(−δτ) + ∇φ·∇T + emission] + noise, in µK, with a halo at each object.

    `spectra` are the beam's b_ℓ and the CMB's C_ℓ. `profiles` holds any of a halo's "tau",
    "potential" and "emission", by ℓ.
    """
    beam, cmb = spectra
    alm = sphere.draw(space, cmb, [seed, CMB])
    parts = [sphere.synthesise(space, alm, beam), *noise]
    if profiles:
        parts.append(sphere.synthesise(space, _imprint(space, sphere, alm, frame, profiles), beam))
    return space.keep(Formula(_add, parts), sphere.grid.shape)


def _imprint(
    space: Workspace, sphere: Sphere, cmb: Alm, frame: dd.DataFrame, profiles: dict[str, Array]
) -> Alm:
    """What the halos add to the sky, before the beam."""
    grid = sphere.grid
    assert space.scratch is not None
    objects = grid_catalog(frame, Selection(grid), sphere.lmax, space.scratch)
    density = objects.density(sphere.lmax, objects.unit)
    mean_density = objects.unit * sum(space.map(_total_weight, objects.parts())) / grid.area
    # The mean τ is already in the CMB's observed spectrum, and a uniform sheet lenses nothing.
    excess = sphere.analyse(space, Formula(partial(np.add, -mean_density), [density]))
    parts: list[Field] = []
    if "tau" in profiles:
        dimming = Formula(np.expm1, [sphere.synthesise(space, excess, -profiles["tau"])])
        parts.append(Formula(np.multiply, [sphere.synthesise(space, cmb), dimming]))
    if "potential" in profiles:
        # κ = ℓ(ℓ + 1)·φ/2, and a halo's κ_ℓ at ℓ = 1 is its integral.
        if abs(mean_density * profiles["potential"][1]) > WEAK_LENSING:
            warn(
                "These halos overlap so much that lensing to first order is rough. Lower --kappa, "
                "the mass of --halo, or --density."
            )
        deflection = sphere.gradient(space, excess, profiles["potential"])
        pairs = zip(deflection, sphere.gradient(space, cmb), strict=True)
        parts += [Formula(np.multiply, pair) for pair in pairs]
    if "emission" in profiles:
        parts.append(sphere.synthesise(space, sphere.analyse(space, density), profiles["emission"]))
    return sphere.analyse(space, Formula(_add, parts))


def _total_weight(part: CatalogGrid) -> float:
    weights = (some.weight if isinstance(some, Objects) else some.total for some in part)
    return sum(float(np.sum(some, dtype=float)) for some in weights)


def _add(*parts: Array) -> Array:
    return np.sum(parts, axis=0)


def ksz_map(
    space: Workspace, sphere: Sphere, frame: dd.DataFrame, velocity: str, tau: Array
) -> Field:
    """The kSZ, ΔT = −T_CMB·(v/c)·τ in µK, for a τ_ℓ in sr and v in km/s, positive away from us."""
    assert space.scratch is not None
    grid, speeds, moving = sphere.grid, frame[velocity].astype(float), []
    # Weights must be positive, so the halos that approach and those that recede are gridded apart.
    for sign in (-1, 1):
        rows = frame.assign(speed=sign * speeds)
        objects = grid_catalog(rows, Selection(grid, weight="speed"), sphere.lmax, space.scratch)
        moving.append(objects.density(sphere.lmax, objects.unit))
    approach = sphere.analyse(space, Formula(np.subtract, moving))
    return sphere.synthesise(space, approach, KSZ_PER_VELOCITY * tau)
