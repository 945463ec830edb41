"""A frame's own pixels: values and weights, sky, noise and bright sources."""
