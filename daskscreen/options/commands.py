"""The option groups that each public function, and so each command, takes."""

from daskscreen.options import fitting, measurement, simulation, theory
from daskscreen.options.config import ConfigOptions
from daskscreen.options.inputs import CatalogOptions, MapOptions
from daskscreen.options.measurement import FilterOptions, MarginOptions, PhotometryOptions

_WRITING = (measurement.PlotOptions, ConfigOptions)
IMPORT_MAP = (MapOptions,)
IMPORT_CATALOG = (CatalogOptions,)
INFO = (MapOptions, CatalogOptions)
FILTER = (MapOptions, FilterOptions, MarginOptions, ConfigOptions)
_MEASURING = (MapOptions, CatalogOptions, FilterOptions, MarginOptions, PhotometryOptions)
PHOTOMETRY = (*_MEASURING, ConfigOptions)
_STACKING = (measurement.StackOptions, measurement.CovarianceOptions, measurement.FitOptions)
STACK = (*_MEASURING, *_STACKING, *_WRITING)
FIT = (fitting.ModelOptions, fitting.ParameterOptions, *_WRITING)
_SIMULATED = (simulation.SkyOptions, simulation.SurveyEffectOptions, simulation.HaloOptions)
SIMULATE = (*_SIMULATED, CatalogOptions, ConfigOptions)
_ASSUMED = (theory.SignalOptions, theory.OccupationOptions)
FORECAST = (theory.SurveyOptions, *_ASSUMED, theory.ForecastOptions, *_WRITING)
_CROSS_SPECTRUM = (theory.CrossOptions, CatalogOptions, theory.SignalOptions)
RECONSTRUCT = (MapOptions, theory.ReconstructOptions, MarginOptions, *_CROSS_SPECTRUM, *_WRITING)
