"""A catalog on a map's grid: tiles, samples, gridding and photometry."""
