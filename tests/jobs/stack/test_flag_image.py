"""FLAGOUT_NAME."""

import numpy as np
import pytest
from astropy.io import fits

import swarpclip
from support.frames import tan_header, write_noise
from swarpclip.jobs.stack.combine.windows import WindowReader

SHAPE = (80, 96)
GRID = {"center_type": "MANUAL", "center": (150, 30), "image_size": (200, 80), "tile_size": 32}
LEFT = (200 - SHAPE[1]) // 2  # The column of the stack on which a frame without a shift starts.


def named_bits(name="flags.fits"):
    flags, header = fits.getdata(name, header=True)
    return {header[key]: flags >> int(key[3:]) & 1 == 1 for key in header if key[:3] == "BIT" and key[3:].isdigit()}


def write_frames(phase=0.0):
    """Four frames on whole pixels, of which the last lies 30 further left; the first has one fault of each kind."""
    names = [f"f{index}.fits" for index in range(4)]
    for index, name in enumerate(names):
        image = write_noise(name, SHAPE, seed=index, shift=(30 * (index == 3) + phase, phase), SATURATE=5000.0)
        mask = np.ones(SHAPE, "u1")
        if index == 0:
            image[20, 20], image[20, 40], image[40, 20], mask[60, 20] = 900, 6000, np.nan, 0
        mask[60, 50] = index == 3
        fits.update(name, image, fits.getheader(name))
        fits.writeto(f"f{index}.mask.fits", mask)
    return names


def test_each_bit_marks_its_cause_and_nothing_else():
    names = write_frames(0.001)
    result = swarpclip.stack(names, flagout_name="flags.fits", mask_suffix=".mask.fits", clip_sigma=7, **GRID)
    bits = named_bits(result.flags)

    def under_kernel(*places):
        expected = np.zeros((80, 200), bool)
        for y, x in places:
            expected[y - 3 : y + 3, LEFT + x - 3 : LEFT + x + 3] = True
        return expected

    assert np.array_equal(bits["NO_DATA"], fits.getdata(result.weight) == 0)
    assert np.array_equal(bits["BAD"], under_kernel((40, 20)))
    assert np.array_equal(bits["MASKED"], under_kernel((60, 20), (60, 50)))
    assert np.argwhere(bits["CLIPPED"]).tolist() == [[20, LEFT + 20], [20, LEFT + 40]]
    assert np.array_equal(bits["SATURATED"], under_kernel((20, 40)) & ~bits["CLIPPED"])
    assert np.flatnonzero(bits["SHALLOW"][60]).tolist() == list(range(LEFT - 28, LEFT + 2))
    edges = [start + step for start in (LEFT - 30, LEFT, LEFT + 62, LEFT + 92) for step in range(4)]
    assert np.flatnonzero(bits["EDGE"][30]).tolist() == edges
    causes = ("SATURATED", "CLIPPED", "MASKED", "BAD", "EDGE", "INTERPOLATED")
    assert np.array_equal(bits["INEXACT_PSF"], np.any([bits[cause] for cause in causes], axis=0))
    assert not bits["INTERPOLATED"].any()

    swarpclip.stack(names, flagout_name="flags.fits", interpolate=True, combine_type="MEDIAN", **GRID)
    assert np.array_equal(named_bits()["INTERPOLATED"], under_kernel((40, 20)))
    assert not named_bits()["BAD"].any()


def test_drizzle_flags_the_pixels_that_a_drop_reaches():
    fine = {"pixelscale_type": "MANUAL", "pixel_scale": 0.13, "image_size": (192, 160), "resampling_type": "DRIZZLE"}
    swarpclip.stack(write_frames(), flagout_name="flags.fits", mask_suffix=".mask.fits", **GRID | fine)
    assert np.argwhere(named_bits()["BAD"]).tolist() == [[80, 40], [80, 41], [81, 40], [81, 41]]
    assert named_bits()["MASKED"].sum() == 8


@pytest.mark.parametrize(("highest", "bitpix", "packed"), [(9, 32, False), (31, 64, False), (31, 64, True)])
def test_the_frames_own_flags_are_those_of_a_run_that_stacks_them(highest, bitpix, packed):
    rng = np.random.default_rng(0)
    for index, angle in enumerate((10, 40)):
        header = tan_header(SHAPE, angle=angle, MP_CR=2)
        write_noise(f"f{index}.fits", SHAPE, seed=index, header=header)
        bits = rng.choice([0, 1, 4, 1 << highest], SHAPE, p=[0.94, 0.02, 0.02, 0.02])
        fits.writeto(f"f{index}.dq.fits", bits.astype("u4"), header)
    grid = GRID | {"pixelscale_type": "MANUAL", "pixel_scale": 0.5}
    alone = fits.getdata(swarpclip.stack(["f0.dq.fits", "f1.dq.fits"], resampling_type="FLAGS", **grid).image)
    keywords = {"flag_suffix": ".dq.fits", "flag_bits": "CR", "flagout_name": "flags.fits", "tile_compress": packed}
    result = swarpclip.stack(["f0.fits", "f1.fits"], **keywords, **grid)
    flags, header = fits.getdata(result.flags, header=True)
    assert header["BITPIX"] == bitpix
    assert np.array_equal(flags >> 16, alone.astype("u4"))
    assert [header[f"BIT{16 + bit}"] for bit in (0, 2, highest)] == ["INPUT_1", "INPUT_CR", f"INPUT_{1 << highest}"]


@pytest.mark.parametrize(("kept", "keywords"), [(np.uint8(1), {}), (np.float32(0.5), {"fscalastro_type": "VARIABLE"})])
def test_the_usual_frames_get_the_flags_and_errors_of_the_general_route(kept, keywords, monkeypatch):
    rng, names = np.random.default_rng(0), [f"f{index}.fits" for index in range(3)]
    for index, angle in enumerate((0.1, 35, 200)):
        header = tan_header(
            SHAPE, angle=angle, shift=(0.3, 7.4 * index), SATURATE=5000.0, GAIN=2.0, FLXSCALE=0.7 + index
        )
        header["CD1_1"] *= 1.03
        image = rng.normal(100, 5, SHAPE) + rng.choice([0, 6000, np.nan], SHAPE, p=[0.996, 0.002, 0.002])
        fits.writeto(names[index], image.astype("f4"), header)
        fits.writeto(f"f{index}.weight.fits", rng.uniform(0.3, 1, SHAPE).astype("f4"))
        fits.writeto(f"f{index}.mask.fits", kept * (rng.random(SHAPE) > 0.002))
        fits.writeto(f"f{index}.dq.fits", rng.choice([0, 1, 4], SHAPE, p=[0.978, 0.002, 0.02]).astype("i2"))
    keywords |= {"weight_type": "MAP_WEIGHT", "mask_suffix": ".mask.fits", "flag_suffix": ".dq.fits", "flag_bits": 1}

    def products():
        outputs = {"flagout_name": "flags.fits", "rmsout_name": "rms.fits", "varout_name": "var.fits"}
        swarpclip.stack(names, oversampling=1, **outputs, **keywords, **GRID)
        return [fits.getdata(name, memmap=False) for name in outputs.values()]

    quick = products()
    monkeypatch.setattr(WindowReader, "of", lambda layer, flags: None)
    flags, rms, variance = products()
    assert np.bitwise_or.reduce(flags, axis=None) == 0x5017F
    assert np.array_equal(quick[0], flags)
    # The general route rounds a kernel's phase to 1/1024.
    np.testing.assert_allclose(quick[1], rms, rtol=1e-3)
    np.testing.assert_allclose(quick[2], variance, rtol=2e-3)
