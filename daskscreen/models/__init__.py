"""What a stack is expected to measure around a halo, and the fit of a halo to a result."""
