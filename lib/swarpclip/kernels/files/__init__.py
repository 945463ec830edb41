"""Bytes of FITS files: rows, sums and codecs."""
