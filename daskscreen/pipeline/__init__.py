"""The public functions and the dask graphs that they build."""
