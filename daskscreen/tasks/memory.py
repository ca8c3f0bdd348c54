"""Memory that one array has freed, kept for the next."""

import ctypes
import os
import platform

DASK_TRIM_THRESHOLD = "65536"
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3


def reuse_freed_memory() -> None:
    """Undo the default of dask's workers, with which each array over 128 kB gets new pages.

    Faulting them in doubles the time of a stack. These limits are the ones that glibc reaches when
    left alone. A threshold that the user chose is kept.
    """
    as_dask_left_it = os.environ.get("MALLOC_TRIM_THRESHOLD_") == DASK_TRIM_THRESHOLD
    if as_dask_left_it and platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(M_MMAP_THRESHOLD, 2**25)
        mallopt(M_TRIM_THRESHOLD, 2**26)
