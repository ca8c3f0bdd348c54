"""Filters, apertures, estimators, spectra and statistics, on plain arrays."""
