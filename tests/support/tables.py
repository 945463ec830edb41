"""Exposures with distortion tables, laid out like HST's."""

import numpy as np
from astropy.io import fits
from astropy.wcs import DistortionLookupTable

from support.frames import tan_header, wcs_of

SHAPE = (200, 200)


def write_with_tables(name, shape=SHAPE, *, old_form=False, amplitude=0.6, **placing):
    """An image of zeros in HDU 1, with shifts far larger than the real ones. Returns its header."""
    sip = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-5, "B_1_1": 2e-5}
    wcs = wcs_of(tan_header(shape, **placing, **sip))
    y, x = np.indices((shape[0] // 64 + 2, shape[1] // 64 + 2))
    for phase, kind in enumerate(["cpdis1", "cpdis2"] + ["det2im1", "det2im2"] * (not old_form)):
        values = amplitude * np.sin(0.6 * x + 0.4 * y + phase).astype("f4")
        setattr(wcs, kind, DistortionLookupTable(values, (0.0, 0.0), (0.0, 0.0), (64.0, 64.0)))
    primary, *tables = wcs.to_fits(relax=True)
    header = primary.header
    if old_form:
        header["AXISCORR"] = 1
        grid = fits.Header({"CRPIX1": 100.0, "CRVAL1": 100.0, "CDELT1": 1.0})
        tables.append(fits.ImageHDU(0.2 * np.sin(np.arange(shape[1]) / 20).astype("f4"), grid, name="D2IMARR"))
    image = fits.ImageHDU(np.zeros(shape, "f4"), header, name="SCI")
    fits.HDUList([fits.PrimaryHDU(), image, *tables]).writeto(name)
    return image.header
