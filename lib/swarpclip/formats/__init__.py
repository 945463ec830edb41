"""File formats: text, FITS, configuration, outlier tables, masks and PSF models."""
