"""Stamps: a map sampled bilinearly at fixed offsets around each object."""

import math

import numpy as np

from daskscreen.kernels.compile import Floats, kernel
from daskscreen.kernels.interpolation import bilinear_at


@kernel
def sample_stamps(
    pixels: Floats,
    steps: tuple[float, float],
    equal_area: bool,
    points: Floats,
    y: Floats,
    x: Floats,
    dec: Floats,
) -> Floats:
    """Values over (object, point). Objects in a run with the same `dec` share their offsets.

    `points` are unit vectors (towards the object, east, north); `steps` are the grid's signed
    steps in height and in RA. Angles are in radians.
    """
    out = np.empty((len(y), len(points)), np.float32)
    dy, dx = np.empty(len(points)), np.empty(len(points))
    for i in range(len(y)):
        if i == 0 or dec[i] != dec[i - 1]:
            sin, cos = math.sin(dec[i]), math.cos(dec[i])
            for p in range(len(points)):
                forward, east, north = points[p, 0], points[p, 1], points[p, 2]
                height = forward * sin + north * cos
                dy[p] = (height - sin if equal_area else math.asin(height) - dec[i]) / steps[0]
                dx[p] = math.atan2(east, forward * cos - north * sin) / steps[1]
        for p in range(len(points)):
            out[i, p] = bilinear_at(pixels, y[i] + dy[p], x[i] + dx[p])
    return out
