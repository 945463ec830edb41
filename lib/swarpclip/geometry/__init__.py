"""Coordinates: from a frame's pixels to the sky and to the output grid."""
