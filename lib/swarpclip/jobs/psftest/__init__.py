"""The job of psfhomtest: from PSF models or frames to a verdict."""
