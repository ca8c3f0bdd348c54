"""The stack: its sums over a catalog, its covariance, its model and its result."""
