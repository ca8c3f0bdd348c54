"""Null tests: copies of a catalog in which the signal cannot be."""

import numpy as np

from daskscreen.physics.grid import Grid
from daskscreen.pipeline.tiles import Objects, locate, scramble, tile_numbers


def shifted(objects: Objects, *, grid: Grid, arcmin: float, seed: int, sample: int) -> Objects:
    """Each object moved by a fixed distance, in a direction that its position and the seed pick."""
    angle = 2 * np.pi / 2**64 * scramble(objects.y, objects.x, np.full(len(objects.y), seed))
    dec = grid.dec(objects.y)
    ra = grid.ra(objects.x) + arcmin / 60 * np.sin(angle) / np.cos(np.radians(dec))
    dec = np.where(tile_numbers(grid, objects) >= 0, dec + arcmin / 60 * np.cos(angle), np.nan)
    moved = locate(grid, ra, np.where(np.abs(dec) <= 90, dec, np.nan))
    return _as_sample(objects._replace(y=moved.y, x=moved.x), sample)


def shuffled(objects: Objects, *, seed: int, sample: int) -> Objects:
    """The velocities dealt out again among a partition's objects."""
    objects = objects.take(np.flatnonzero(np.isfinite(objects.y)))
    # After a shuffle by tile, rows are in whatever order they arrived.
    objects = objects.take(np.argsort(scramble(objects.y, objects.x, objects.velocity)))
    own = scramble(objects.y[:1], objects.x[:1]).tolist()
    velocity = np.random.default_rng([seed, *own]).permutation(objects.velocity)
    return _as_sample(objects._replace(velocity=velocity), sample)


def _as_sample(objects: Objects, sample: int) -> Objects:
    return objects._replace(sample=np.broadcast_to(np.int16(sample), len(objects.y)))
