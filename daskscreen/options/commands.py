"""The option groups that each public function, and so each command, takes."""

from daskscreen.options import simulation, theory
from daskscreen.options.measurement import (
    CatalogOptions,
    CovarianceOptions,
    FilterOptions,
    FitOptions,
    MapOptions,
    MarginOptions,
    PhotometryOptions,
    StackOptions,
)

IMPORT_MAP = (MapOptions,)
IMPORT_CATALOG = (CatalogOptions,)
INFO = (MapOptions, CatalogOptions)
FILTER = (MapOptions, FilterOptions, MarginOptions)
PHOTOMETRY = (MapOptions, CatalogOptions, FilterOptions, MarginOptions, PhotometryOptions)
STACK = (*PHOTOMETRY, StackOptions, CovarianceOptions, FitOptions)
SIMULATE = (simulation.SkyOptions, simulation.HaloOptions, CatalogOptions)
FORECAST = (theory.SurveyOptions, theory.SignalOptions, theory.ForecastOptions)
RECONSTRUCT = (
    MapOptions,
    theory.ReconstructOptions,
    MarginOptions,
    theory.CrossOptions,
    CatalogOptions,
    theory.SignalOptions,
)
