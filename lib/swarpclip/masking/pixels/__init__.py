"""The search of a frame's own pixels: their prediction, hits, saturated stars and defects of the detector."""
