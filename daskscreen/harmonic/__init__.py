"""The quadratic estimator: a map of τ, and its cross-spectrum with a catalog."""
