"""The drizzle package's stack of some frames on a given grid."""

import numpy as np
from astropy.io import fits

from support.frames import wcs_of


def pixel_map(header, grid):
    """Where each pixel of a frame lies on the grid, as the package takes it."""
    rows, columns = np.indices((header["NAXIS2"], header["NAXIS1"]), float)
    return np.dstack(wcs_of(grid).wcs_world2pix(*wcs_of(header).all_pix2world(columns, rows, 0), 0))


def drizzled(names, grid, pixfrac, weights=None, mapper=pixel_map):
    """The image, in the frames' values, and its weight."""
    from drizzle.resample import Drizzle

    stack = Drizzle("square", out_shape=(grid["NAXIS2"], grid["NAXIS1"]), fillval=0, disable_ctx=True)
    for index, name in enumerate(names):
        image, header = fits.getdata(name, header=True)
        weight = weights[index] if weights else None
        stack.add_image(image.astype("f4"), 1.0, mapper(header, grid), weight_map=weight, pixfrac=pixfrac)
    return stack.out_img, stack.out_wht
