"""The threads of the linear algebra libraries, which would compete with dask's for the cores."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_libraries = cache(ThreadpoolController)
_lock = threading.Lock()
# The limits that are in force, oldest first. Only the oldest knows what there was before.
_limits: list[Any] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Without this, inpainting on threads takes 1.7 times as long. A user's own number is kept."""
    if "OMP_NUM_THREADS" in os.environ:
        yield
        return
    with _lock:
        _limits.append(_libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            _limits.pop().restore_original_limits()
