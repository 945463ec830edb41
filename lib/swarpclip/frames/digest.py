"""A number that stands for a frame's pixel values, however the file stores them."""

import hashlib

import numpy as np

from swarpclip.arrays import Box, Image
from swarpclip.formats.fits.hdus import Plane
from swarpclip.formats.fits.pixels import read_into
from swarpclip.kernels.files.digest import digest_rows
from swarpclip.workspace import work_array

_BAND_PIXELS = 1 << 18


class PixelDigest:
    """Takes a frame in bands of whole rows, and counts its exact zeros on the way."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.rows, self.zeros = np.zeros(shape[0], np.uint32), 0

    def add(self, band: Box, pixels: Image) -> None:
        self.zeros += digest_rows(pixels.view(np.uint32), band.width, self.rows[band.y0 : band.y1])

    @property
    def text(self) -> str:
        return hashlib.blake2s(self.rows.astype(">u4").tobytes(), digest_size=8).hexdigest()


def digest_of(plane: Plane) -> str:
    digest, whole = PixelDigest(plane.shape), Box.of_shape(plane.shape)
    for band in whole.tiles(whole.width, max(_BAND_PIXELS // whole.width, 1)):
        pixels = work_array("digest pixels", band.shape)
        read_into(plane, band, pixels)
        digest.add(band, pixels)
    return digest.text
