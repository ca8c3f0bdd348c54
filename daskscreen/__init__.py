"""Measure the gas around galaxies by stacking the patchy screening of the CMB."""

__version__ = "0.1.0"
