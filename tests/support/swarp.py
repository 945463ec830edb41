"""Run SWarp and swarp-clip on the same arguments, and read back what they wrote."""

import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io import fits

from support import program
from swarpclip.cli.swarp_syntax import parse
from swarpclip.formats.text import expand_inputs
from swarpclip.jobs.coadd import run


class Stack(NamedTuple):
    image: np.ndarray
    weight: np.ndarray
    header: fits.Header


def read_stack(image="coadd.fits", weight=None):
    pixels, header = fits.getdata(image, header=True, memmap=False)
    return Stack(pixels, fits.getdata(weight or str(image).replace(".fits", ".weight.fits"), memmap=False), header)


def words(*arguments):
    """Strings are split at blanks; paths and the items of lists are not."""
    groups = [a.split() if isinstance(a, str) else a if isinstance(a, list | tuple) else [a] for a in arguments]
    return [str(word) for group in groups for word in group]


def call_ours(*arguments, as_swarp=False):
    """swarp-clip's command line, in this process."""
    line = parse(words(*arguments))
    return run(expand_inputs(line.inputs), line.config(as_swarp=as_swarp))


def ours(*arguments, as_swarp=False):
    result = call_ours(*arguments, as_swarp=as_swarp)
    return read_stack(result.image, result.weight)


def call_swarp(*arguments):
    Path("empty.swarp").touch()
    own = "-c empty.swarp -IMAGEOUT_NAME swarp.fits -WEIGHTOUT_NAME swarp.weight.fits -CLIP_LOGNAME swarp.log"
    command = [program("SWarp"), *words(own, "-XML_NAME theirs.xml -NTHREADS 1 -VERBOSE_TYPE QUIET", *arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr


def swarp(*arguments):
    call_swarp(*arguments)
    return read_stack("swarp.fits")


def assert_same_grid(a, b):
    for key in ("NAXIS1", "NAXIS2", "CRPIX1", "CRPIX2", "CTYPE1", "CTYPE2"):
        assert a[key] == b[key], key
    pixel = np.hypot(b["CD1_1"], b["CD1_2"])
    for key in ("CRVAL1", "CRVAL2"):
        assert abs(a[key] - b[key]) < 1e-3 * pixel, key
    for key in ("CD1_1", "CD1_2", "CD2_1", "CD2_2"):
        assert abs(a[key] - b[key]) < 3e-7 * pixel, key


def assert_same_stack(a, b, sigmas=1e-3):
    """Equal but for rounding."""
    assert a.image.shape == b.image.shape
    assert np.array_equal(a.weight > 0, b.weight > 0)
    assert a.weight.any()
    np.testing.assert_allclose(a.weight, b.weight, rtol=10 * sigmas)
    assert (np.abs(a.image - b.image) * np.sqrt(b.weight)).max() <= sigmas


def assert_valid_fits(*names):
    done = subprocess.run([program("fitsverify"), *map(str, names)], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout
