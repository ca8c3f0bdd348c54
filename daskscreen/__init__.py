"""Measure the gas around galaxies by stacking the patchy screening of the CMB."""

import importlib
from typing import TYPE_CHECKING, Any

from daskscreen import interpreter
from daskscreen.errors import InputError, InputWarning

if TYPE_CHECKING:
    from daskscreen.api.catalogs import import_catalog, open_catalog
    from daskscreen.api.demo import demo
    from daskscreen.api.fit import fit
    from daskscreen.api.forecast import forecast
    from daskscreen.api.info import info
    from daskscreen.api.legs import filter_map
    from daskscreen.api.likelihood import expected_profile, log_likelihood
    from daskscreen.api.maps import import_map, open_map
    from daskscreen.api.ndmaps import to_ndmap
    from daskscreen.api.outside import from_profile, mean_profile
    from daskscreen.api.photometry import photometry
    from daskscreen.api.plots import (
        plot_bands,
        plot_comparison,
        plot_correlation,
        plot_cross_spectrum,
        plot_fit,
        plot_forecast,
        plot_image,
        plot_null,
        plot_profile,
        plot_split,
    )
    from daskscreen.api.reconstruct import reconstruct
    from daskscreen.api.reports import open_result
    from daskscreen.api.simulate import simulate
    from daskscreen.api.sky_plot import plot_sky
    from daskscreen.api.stack import stack

__version__ = "0.3.0"

__all__ = [
    "InputError",
    "InputWarning",
    "demo",
    "expected_profile",
    "filter_map",
    "fit",
    "forecast",
    "from_profile",
    "import_catalog",
    "import_map",
    "info",
    "log_likelihood",
    "mean_profile",
    "open_catalog",
    "open_map",
    "open_result",
    "photometry",
    "plot_bands",
    "plot_comparison",
    "plot_correlation",
    "plot_cross_spectrum",
    "plot_fit",
    "plot_forecast",
    "plot_image",
    "plot_null",
    "plot_profile",
    "plot_sky",
    "plot_split",
    "reconstruct",
    "simulate",
    "stack",
    "to_ndmap",
]

# The functions that are not in a module of their own name.
_HOMES = {"api.maps": ["open_map", "import_map"], "api.legs": ["filter_map"]}
_HOMES |= {"api.catalogs": ["open_catalog", "import_catalog"], "api.reports": ["open_result"]}
_HOMES |= {"api.ndmaps": ["to_ndmap"], "api.sky_plot": ["plot_sky"]}
_HOMES |= {"api.plots": [name for name in __all__ if name.startswith("plot_")]}
_HOMES |= {"api.likelihood": ["expected_profile", "log_likelihood"]}
_HOMES |= {"api.outside": ["from_profile", "mean_profile"]}

# Here, because every worker imports the package before it runs a task.
interpreter.make_parsing_thread_safe()


def __getattr__(name: str) -> Any:
    """Import a function on first use, so that `import daskscreen` and `--help` are quick."""
    if name not in __all__:
        raise AttributeError(f"module 'daskscreen' has no attribute '{name}'")
    module = next((module for module, names in _HOMES.items() if name in names), f"api.{name}")
    return getattr(importlib.import_module(f"daskscreen.{module}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
