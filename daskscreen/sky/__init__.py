"""Work on maps: the footprint, inpainting, transforms, legs and simulated skies."""
