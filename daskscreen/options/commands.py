"""The option groups that each public function, and so each command, takes."""

from daskscreen.options import measurement, simulation, theory
from daskscreen.options.inputs import CatalogOptions, MapOptions
from daskscreen.options.measurement import FilterOptions, MarginOptions, PhotometryOptions

IMPORT_MAP = (MapOptions,)
IMPORT_CATALOG = (CatalogOptions,)
INFO = (MapOptions, CatalogOptions)
FILTER = (MapOptions, FilterOptions, MarginOptions)
PHOTOMETRY = (MapOptions, CatalogOptions, FilterOptions, MarginOptions, PhotometryOptions)
_STACKING = (measurement.StackOptions, measurement.CovarianceOptions, measurement.FitOptions)
STACK = (*PHOTOMETRY, *_STACKING)
_SIMULATED = (simulation.SkyOptions, simulation.SurveyEffectOptions, simulation.HaloOptions)
SIMULATE = (*_SIMULATED, CatalogOptions)
FORECAST = (theory.SurveyOptions, theory.SignalOptions, theory.ForecastOptions)
_CROSS_SPECTRUM = (theory.CrossOptions, CatalogOptions, theory.SignalOptions)
RECONSTRUCT = (MapOptions, theory.ReconstructOptions, MarginOptions, *_CROSS_SPECTRUM)
