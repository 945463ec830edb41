"""FITS files in general. Nothing here knows of stacking."""
