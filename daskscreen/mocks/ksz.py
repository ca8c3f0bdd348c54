"""The kinematic Sunyaev–Zel'dovich effect of moving halos: ΔT = −T_CMB·(v/c)·τ."""

import dask.dataframe as dd
import numpy as np

from daskscreen.io.fields import Field, Formula
from daskscreen.objects.gridding import grid_catalog
from daskscreen.objects.selection import Selection
from daskscreen.objects.tiles import Density
from daskscreen.physics.estimators import KSZ_PER_VELOCITY
from daskscreen.physics.units import Array
from daskscreen.sky.transforms import Sphere
from daskscreen.tasks import Workspace


def ksz_map(
    space: Workspace, sphere: Sphere, frame: dd.DataFrame, velocity: str, tau: Array
) -> Field:
    """In µK, for a τ_ℓ in sr, and velocities in km/s that are positive away from us."""
    grid, speeds, moving = sphere.grid, frame[velocity].astype(float), []
    # Weights must be positive, so the halos that approach and those that recede are gridded apart.
    for sign in (-1, 1):
        rows = frame.assign(speed=sign * speeds)
        objects = grid_catalog(space, rows, Selection(grid, weight="speed"), sphere.lmax)
        moving.append(Density(grid, sphere.lmax, objects))
    approach = sphere.analyse(space, Formula(np.subtract, moving))
    return sphere.synthesise(space, approach, KSZ_PER_VELOCITY * tau)
