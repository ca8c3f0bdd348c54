"""Measure the gas around galaxies by stacking the patchy screening of the CMB."""

import importlib
from typing import TYPE_CHECKING, Any

from daskscreen import interpreter
from daskscreen.errors import InputError, InputWarning

if TYPE_CHECKING:
    from daskscreen.pipeline.catalogs import import_catalog, open_catalog
    from daskscreen.pipeline.demo import demo
    from daskscreen.pipeline.forecast import forecast
    from daskscreen.pipeline.info import info, open_result
    from daskscreen.pipeline.legs import filter_map
    from daskscreen.pipeline.maps import import_map, open_map
    from daskscreen.pipeline.photometry import photometry
    from daskscreen.pipeline.reconstruct import reconstruct
    from daskscreen.pipeline.simulate import simulate
    from daskscreen.pipeline.stack import stack
    from daskscreen.plot.stack import plot_profile

__version__ = "0.1.0"

__all__ = [
    "InputError",
    "InputWarning",
    "demo",
    "filter_map",
    "forecast",
    "import_catalog",
    "import_map",
    "info",
    "open_catalog",
    "open_map",
    "open_result",
    "photometry",
    "plot_profile",
    "reconstruct",
    "simulate",
    "stack",
]

_ELSEWHERE = {
    "filter_map": "pipeline.legs",
    "import_catalog": "pipeline.catalogs",
    "import_map": "pipeline.maps",
    "open_catalog": "pipeline.catalogs",
    "open_map": "pipeline.maps",
    "open_result": "pipeline.info",
    "plot_profile": "plot.stack",
}

# Here, because every worker imports the package before it runs a task.
interpreter.make_parsing_thread_safe()


def __getattr__(name: str) -> Any:
    """Import a function on first use, so that `import daskscreen` and `--help` are quick."""
    if name not in __all__:
        raise AttributeError(f"module 'daskscreen' has no attribute '{name}'")
    module = _ELSEWHERE.get(name, f"pipeline.{name}")
    return getattr(importlib.import_module(f"daskscreen.{module}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
