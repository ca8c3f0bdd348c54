"""The limits beyond which an object's apertures are outliers."""

from functools import partial

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from daskscreen.objects.photometer import Photometer, Status
from daskscreen.objects.selection import Selection
from daskscreen.objects.tiles import Objects, reduce_patches
from daskscreen.physics.harmonics import divide
from daskscreen.physics.units import Array
from daskscreen.tasks import compute


def clip_limits(
    frame: dd.DataFrame, selection: Selection, photometer: Photometer, sigmas: float
) -> Array:
    """The mean ∓ so many standard deviations of each aperture, over the usable objects."""
    task = dask.delayed(partial(_partition_moments, selection, photometer))
    parts = compute([task(part) for part in frame.to_delayed()], label="Finding outliers")
    count, total, square = np.sum(parts, axis=0)
    mean = divide(total, count)
    spread = sigmas * np.sqrt(np.maximum(divide(square, count) - mean**2, 0))
    return np.array([mean - spread, mean + spread])


def _partition_moments(selection: Selection, photometer: Photometer, rows: pd.DataFrame) -> Array:
    columns = max(end for _, end in photometer.spans.values())

    def merge(parts: list[Array]) -> Array:
        return sum(parts, np.zeros((3, columns)))

    def moments(patch: Objects, _: object) -> Array:
        used = (b.values[b.status == Status.used, :columns] for b in photometer.measure(patch))
        return merge([np.sum(v.astype(float) ** np.arange(3)[:, None, None], axis=1) for v in used])

    return reduce_patches(moments, merge, photometer.grid, selection.objects(rows)[0])
