"""The header conventions for astrometry."""
