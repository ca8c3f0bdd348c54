"""The sums of a stack: a catalog's grid against a map's apertures."""
