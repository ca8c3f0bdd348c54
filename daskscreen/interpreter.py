"""A fault of Python itself that tasks on threads would meet."""

import ast
import functools
import sys
import threading
from typing import Any


def make_parsing_thread_safe() -> None:
    """Let one thread parse at a time, on the Pythons where two can raise a SystemError.

    Before 3.11.8 all threads share the parser's count of its depth (CPython gh-106905). numpy,
    astropy, numba and dask each call `ast.parse` inside tasks, so no one call site can be guarded.
    """
    if sys.version_info >= (3, 11, 8):
        return
    parse, lock = ast.parse, threading.RLock()

    @functools.wraps(parse)
    def in_turn(*args: Any, **options: Any) -> Any:
        with lock:
            return parse(*args, **options)

    ast.parse = in_turn
