"""The user's own simulated maps, as realisations."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np
import xarray as xr

from daskscreen.errors import refuse_if
from daskscreen.io.fields import Field, Formula
from daskscreen.sky.footprint import Footprint
from daskscreen.sky.stored import origins_of, write_map
from daskscreen.tasks import Workspace


@dataclass(frozen=True, eq=False)
class UserSkies:
    """Lazy maps on the data's grid. They must cover its `footprint`, and take on its mask."""

    maps: Sequence[xr.Dataset]
    stokes: str
    footprint: Footprint

    @property
    def key(self) -> list[str]:
        """Only the name of an array that stands for unchanged files proves its values."""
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
