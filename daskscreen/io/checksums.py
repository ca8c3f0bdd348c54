"""Checksums of map-shaped arrays, which tell by content whether one has changed."""

import hashlib
import uuid
import zlib
from collections.abc import Mapping
from functools import partial
from typing import Any

import dask
import numpy as np

from daskscreen.io.fields import blocks
from daskscreen.io.layout import CHUNK


def lazy_checksums(fields: Mapping[str, Any]) -> dict[str, Any]:
    """A dask task for each field's checksum, which does not depend on its chunks."""
    return {
        name: dask.delayed(_combined)(
            [
                # As one opaque callable, the task is neither searched for dask objects nor hashed.
                dask.delayed(partial(_band, field, rows))(dask_key_name=f"sum-{uuid.uuid4().hex}")
                for rows in blocks(field.shape[0], CHUNK)
            ]
        )
        for name, field in fields.items()
    }


def _band(field: Any, rows: slice) -> list[int]:
    pieces = (field[rows, columns] for columns in blocks(field.shape[1], CHUNK))
    return [zlib.crc32(np.ascontiguousarray(piece).data) for piece in pieces]


def _combined(bands: list[list[int]]) -> str:
    return hashlib.sha256(repr(bands).encode()).hexdigest()[:20]
