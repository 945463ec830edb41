"""Masks from SWarp's own text log."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from support import error_of, run
from support.frames import tan_header, write_field
from support.swarp import call_ours, call_swarp
from swarpclip.errors import SwarpClipError
from swarpclip.formats.swarp import cliplog
from swarpclip.jobs.mask.run import maskmap

CLIPPED = "-COMBINE_TYPE CLIPPED -CLIP_SIGMA 2.5 -CLIP_WRITELOG Y"


def masks(result):
    return np.array([fits.getdata(frame.mask, memmap=False) == 0 for frame in result.frames])


@pytest.fixture
def names():
    return write_field(Path(), 5).names


def test_swarps_log_gives_the_masks_of_our_table(names, monkeypatch):
    options = CLIPPED, "-WEIGHT_TYPE MAP_WEIGHT"
    call_ours(names, *options)
    call_swarp(names, *options, "-NTHREADS 2")
    expected = masks(maskmap("clipped.tab", paper=True))
    assert np.array_equal(masks(maskmap("clipped.log", names, coadd="coadd.fits")), expected)
    found = masks(maskmap("swarp.log", names, coadd="swarp.fits", plot="sheet.png", artifacts="found.csv"))
    assert (found != expected).sum() < 0.03 * expected.sum()
    monkeypatch.setattr(cliplog, "_CHUNK", 5000)
    assert np.array_equal(masks(maskmap("swarp.log", names, coadd="swarp.fits")), found)
    assert not list(Path().glob(".*"))


@pytest.mark.parametrize("stack", [call_swarp, call_ours])
def test_pairs_are_masked_at_their_true_column_even_in_the_last(stack):
    for index in range(2):
        image = np.random.default_rng(index).normal(0, 1, (60, 80)).astype("f4")
        image[[10, 30, 50], [0, 40, 79]] += 100 * index
        fits.writeto(f"p{index}.fits", image, tan_header(image.shape, GAIN=1e6))
    stack("p0.fits p1.fits -RESAMPLE N -SUBTRACT_BACK N", CLIPPED, "-CLIP_SIGMA 10 -CLIP_LOGNAME p.log")
    coadd = "swarp.fits" if stack is call_swarp else "coadd.fits"
    found = masks(maskmap("p.log", ["p0.fits", "p1.fits"], coadd=coadd, boxes=[1], nsigma=[10], counts=[1]))
    assert np.argwhere(found[0]).tolist() == np.argwhere(found[1]).tolist() == [[10, 0], [30, 40], [50, 79]]


def test_the_order_of_the_lines_does_not_matter(names, monkeypatch):
    """Threads of SWarp write by turns, so the two lines of a pair can lie any distance apart."""
    call_swarp(names, CLIPPED)
    options = {"coadd": "swarp.fits", "boxes": [1], "nsigma": [3], "counts": [1]}
    expected = masks(maskmap("swarp.log", names, **options))
    lines = Path("swarp.log").read_text().splitlines(keepends=True)
    Path("swarp.log").write_text("".join(np.random.default_rng(0).permutation(lines)))
    monkeypatch.setattr(cliplog, "_CHUNK", 5000)
    assert np.array_equal(masks(maskmap("swarp.log", names, **options)), expected)


def test_a_log_that_does_not_fit_is_refused(names):
    call_swarp(names, CLIPPED)
    good = "swarp.log", "--coadd", "swarp.fits"
    assert "only the box filters" in run("maskmap", *good, *names).stderr
    assert "needs --coadd and the frames" in error_of("maskmap", "swarp.log")
    assert "more than the 4 frames given" in error_of("maskmap", *good, *names[:4])
    assert "their order" in error_of("maskmap", *good, *names[::-1])
    text = Path("swarp.log").read_text()
    for damaged, message in ((text[:-4], "cut off"), (text[:300] + "what\n", "line 11 is not"), ("", "gain 0")):
        Path("swarp.log").write_text(damaged)
        with pytest.raises(SwarpClipError, match=f"swarp.log: .*{message}"):
            maskmap("swarp.log", names, coadd="swarp.fits")


def test_a_log_at_the_default_threshold_serves_only_the_smallest_box(names):
    call_swarp(names, CLIPPED, "-CLIP_SIGMA 4")
    assert "-CLIP_SIGMA 2.5" in error_of("maskmap", "swarp.log", "--coadd", "swarp.fits", *names)
    assert maskmap("swarp.log", names, coadd="swarp.fits", boxes=[3]).masked_fraction > 0.005
