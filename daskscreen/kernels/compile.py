"""How every kernel is compiled, and the types of its arrays."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.floating]
Integers = NDArray[np.integer]

Function = Callable[..., Any]


def kernel(function: Function) -> Function:
    """Compile on first use, without the GIL, and cache the result on disk."""
    return _compiled(function, {"contract"})


def reordering_kernel(function: Function) -> Function:
    """The same, but free to add in any order, which lets the compiler vectorise a sum."""
    return _compiled(function, {"contract", "reassoc", "arcp", "nsz"})


def inline(function: Function) -> Function:
    """A helper whose body is copied into the kernels that call it."""
    return numba.njit(inline="always")(function)


def read_only(values: Array) -> Array:
    """Like pandas' columns and mapped files, so that one compiled kernel serves them all."""
    view = np.ascontiguousarray(values).view()
    view.flags.writeable = False
    return view


def _compiled(function: Function, fastmath: set[str]) -> Function:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the install folder nor the user's cache can be written.
        return numba.njit(**options)(function)
