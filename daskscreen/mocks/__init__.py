"""Simulated data: a catalog of halos, the sky behind them, and what a survey does to its map."""
