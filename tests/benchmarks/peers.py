"""Other ways through the same frames, each run as a process: python peers.py NAME GRID IMAGE...

reproject and drizzle get the stack's grid and the weight maps. They measure no sky and clip nothing.
"""

import sys


def _weight(name):
    return name.replace(".fits", ".weight.fits")


def read_and_write(grid, names):
    """The floor: every input byte read once, and two files of the stack's size written."""
    buffer = bytearray(1 << 20)
    for name in (*names, *map(_weight, names)):
        with open(name, "rb", buffering=0) as file:
            while file.readinto(buffer):
                pass
    for name in ("floor.fits", "floor.weight.fits"):
        with open(grid, "rb", buffering=0) as source, open(name, "wb", buffering=0) as target:
            for _ in range(-(-source.seek(0, 2) // len(buffer))):
                target.write(buffer)


def with_reproject(grid, names):
    from astropy.io import fits
    from astropy.wcs import WCS
    from reproject import reproject_interp
    from reproject.mosaicking import reproject_and_coadd

    header = fits.getheader(grid)
    image, weight = reproject_and_coadd(
        names,
        WCS(header),
        shape_out=(header["NAXIS2"], header["NAXIS1"]),
        input_weights=[fits.getdata(_weight(name)) for name in names],
        reproject_function=reproject_interp,
        roundtrip_coords=False,
    )
    fits.writeto("reproject.fits", image.astype("f4"), header, overwrite=True)
    fits.writeto("reproject.weight.fits", weight.astype("f4"), header, overwrite=True)


def with_drizzle(grid, names):
    from astropy.io import fits
    from astropy.wcs import WCS
    from drizzle.resample import Drizzle
    from drizzle.utils import calc_pixmap

    header = fits.getheader(grid)
    stack = Drizzle(out_shape=(header["NAXIS2"], header["NAXIS1"]), disable_ctx=True)
    for name in names:
        image, own = fits.getdata(name, header=True)
        positions = calc_pixmap(WCS(own), WCS(header), shape=image.shape)
        stack.add_image(image.astype("f4"), 1.0, positions, weight_map=fits.getdata(_weight(name)).astype("f4"))
    fits.writeto("drizzle.fits", stack.out_img, header, overwrite=True)
    fits.writeto("drizzle.weight.fits", stack.out_wht, header, overwrite=True)


if __name__ == "__main__":
    {"floor": read_and_write, "reproject": with_reproject, "drizzle": with_drizzle}[sys.argv[1]](
        sys.argv[2], sys.argv[3:]
    )
