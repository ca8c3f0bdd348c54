"""How every kernel is compiled, and the types of its arrays."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import caching, codegen, sigutils
from numba.core.runtime import rtsys
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.floating]
Integers = NDArray[np.integer]

Function = Callable[..., Any]

_SOURCE = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()

# What each level of x86 processors adds to the one below it, in LLVM's names.
_X86_LEVELS = {
    "x86-64": "sse2",
    "x86-64-v2": "cx16 popcnt sahf sse3 sse4.1 sse4.2 ssse3",
    "x86-64-v3": "avx avx2 bmi bmi2 f16c fma lzcnt movbe xsave",
    "x86-64-v4": "avx512bw avx512cd avx512dq avx512f avx512vl",
}
# LLVM tunes the levels for their oldest members, and would avoid gathers and whole registers.
_TUNING = {"x86-64-v3": "+fast-gather", "x86-64-v4": "-prefer-256-bit"}


def level_of(features: str) -> str | None:
    """The highest level that a processor with these LLVM features runs, if it is x86 or ARM."""
    present = {name[1:] for name in features.split(",") if name.startswith("+")}
    level = "generic" if {"neon", "fp-armv8"} <= present else None
    for name, needs in _X86_LEVELS.items():
        if not present.issuperset(needs.split()):
            break
        level = name
    return level


# numba is told to compile for the level and not the model, so that unlike nodes share one cache.
_config: Any = numba.config
LEVEL = _config.CPU_NAME or level_of(codegen.get_host_cpu_features())
if _config.CPU_FEATURES is None and LEVEL in (*_X86_LEVELS, "generic"):
    _config.CPU_NAME, _config.CPU_FEATURES = LEVEL, _TUNING.get(LEVEL, "")


def kernel(function: Function) -> Function:
    """Compile on first use, without the GIL, and cache the result on disk."""
    return _compiled(function, {"contract"})


def reordering_kernel(function: Function) -> Function:
    """A kernel that may add in any order, which lets the compiler vectorise a sum."""
    return _compiled(function, {"contract", "reassoc", "arcp", "nsz"})


def inline(function: Function) -> Function:
    """A helper whose body is copied into the kernels that call it."""
    return numba.njit(inline="always")(function)


def read_only(values: Array) -> Array:
    """A read-only view, as pandas' columns and mapped files are, so one compiled kernel serves."""
    view = np.ascontiguousarray(values).view()
    view.flags.writeable = False
    return view


def _compiled(function: Function, fastmath: set[str]) -> Function:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    compiled = numba.njit(**options)(function)
    with suppress(RuntimeError):  # Neither the install folder nor the user's cache can be written.
        compiled._cache = _KernelCache(function)
    return compiled


class _KernelCache(caching.FunctionCache):
    """numba's cache on disk, with files of their own for each source, level and signature.

    numba watches only a kernel's own file, though the kernel holds code from others. It also
    numbers the entries of a kernel as they come, so jobs that start together can mix them up.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        self._choose_files(sig, target_context.codegen())
        # numba would first import its whole compiler, for 0.5 s. Compiled code needs only this.
        rtsys.initialize(target_context)
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            return self._load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        self._choose_files(sig, data.codegen)
        with suppress(OSError):  # On a full disk, the next run compiles again.
            super().save_overload(sig, data)

    def _choose_files(self, sig: Any, generator: Any) -> None:
        """Name the files for a signature. numba's lock is held, so no other thread uses them."""
        types, _ = sigutils.normalize_signature(sig)
        key = _SOURCE, numba.__version__, generator.magic_tuple(), [str(kind) for kind in types]
        name = f"{self._impl.filename_base}-{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}"
        # Not the file's time, which a container's layers round.
        self._cache_file = caching.IndexDataCacheFile(self.cache_path, name, _SOURCE)
