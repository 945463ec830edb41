"""Weight maps that include the sources' own noise."""

import numpy as np
import pytest
from astropy.io import fits

import swarpclip
from support.frames import tan_header

SIDE, SKY, GAIN = 200, 100.0, 2.0
STARS = {(60, 60): 1e6, (140, 130): 3e4}
MAPS = {"MAP_VARIANCE": 1, "MAP_RMS": 0.5, "MAP_WEIGHT": -1}


def write_frames(variance_of, kind="MAP_VARIANCE", widths=(3.2, 3.6, 4.0, 4.6, 5.2)):
    """Frames on one grid; `variance_of(truth, image)` is what their maps say."""
    rng, (y, x), names = np.random.default_rng(0), np.mgrid[:SIDE, :SIDE], []
    for index, fwhm in enumerate(widths):
        shapes = {at: (1 + ((x - at[0]) ** 2 + (y - at[1]) ** 2) * 1.04 / fwhm**2) ** -3.0 for at in STARS}
        truth = SKY + sum(STARS[at] * shape / shape.sum() for at, shape in shapes.items())
        image = rng.poisson(truth * GAIN) / GAIN
        names.append(f"f{index}.fits")
        fits.writeto(names[-1], image.astype("f4"), tan_header(image.shape, SATURATE=1e9), overwrite=True)
        with np.errstate(divide="ignore"):
            fits.writeto(
                f"f{index}.weight.fits", (variance_of(truth, image) ** MAPS[kind]).astype("f4"), overwrite=True
            )
    return names


def stacked(names, kind="MAP_VARIANCE", **keywords):
    result = swarpclip.stack(names, **{"combine_type": "WEIGHTED", "resample": False, "weight_type": kind} | keywords)
    return fits.getdata(result.image).astype(float), result


def flux(image):
    return image[30:91, 30:91].sum() / STARS[60, 60]


@pytest.mark.parametrize(
    ("kind", "variance_of"),
    [
        ("MAP_VARIANCE", lambda truth, _: truth / GAIN),
        ("MAP_WEIGHT", lambda _, image: image / GAIN),
        ("MAP_RMS", lambda _, image: image / GAIN + (0.01 * image) ** 2),
    ],
    ids=["model", "data", "flat error"],
)
def test_bright_stars_keep_their_flux_or_the_run_warns(kind, variance_of):
    names = write_frames(variance_of, kind)
    biased, result = stacked(names, kind)
    assert flux(biased) < 0.99
    assert ["WEIGHT_SKYONLY Y" in warning and "f0.fits" in warning for warning in result.warnings] == [True]
    image, result = stacked(names, kind, weight_skyonly=True)
    assert flux(image) == pytest.approx(1, abs=0.002)
    assert result.warnings == []
    weight = fits.getdata(result.weight)
    assert weight[60, 60] == pytest.approx(weight[100, 20], rel=0.02)
    assert fits.getval(result.image, "GAIN") == pytest.approx(len(names) * GAIN, rel=0.15)
    kept, result = stacked(names, kind, weight_skyonly=False)
    assert np.array_equal(kept, biased)
    assert result.warnings == []


def test_bad_and_noisy_pixels_keep_their_own_weight():
    def variance_of(truth, _):
        variance = truth / GAIN
        variance[20, 150], variance[60, 61], variance[:, 100] = 1e30, 0, 10 * SKY / GAIN
        return variance

    _, result = stacked(write_frames(variance_of), weight_skyonly=True)
    weight = fits.getdata(result.weight)
    assert weight[20, 150] == weight[60, 61] == 0
    assert weight[:, 100] == pytest.approx(weight[:, 102] / 10, rel=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_maps_of_the_sky_alone_are_left_as_they_are(seed):
    rng = np.random.default_rng(seed)
    names = write_frames(lambda truth, _: SKY / GAIN * rng.uniform(0.7, 1.3, truth.shape) * np.linspace(1, 2, SIDE))
    image, result = stacked(names)
    assert result.warnings == []
    assert np.array_equal(stacked(names, weight_skyonly=True)[0], image)


def test_filtered_weights_by_the_sky_and_equals_its_steps():
    names = write_frames(lambda _, image: image / GAIN, widths=(3.7, 3.8, 4.0, 4.2, 4.3))
    filtered, result = stacked(names, combine_type="FILTERED", resample=True)
    assert result.warnings == []
    assert not np.array_equal(filtered, stacked(names, combine_type="FILTERED", resample=True, weight_skyonly=False)[0])
    steps = {"resample": True, "weight_skyonly": True}
    swarpclip.maskmap(stacked(names, combine_type="CLIPPED", **steps)[1].table)
    assert np.array_equal(stacked(names, mask_suffix=".mask.fits", **steps)[0], filtered)


def test_an_archives_errors_give_the_skys_weights_and_the_clip_counts_source_noise_once():
    names = write_frames(lambda _, image: image / GAIN, "MAP_RMS", widths=(4.0,) * 5)
    for index, name in enumerate(names):
        (image, header), error = fits.getdata(name, header=True), fits.getdata(f"f{index}.weight.fits")
        # With source noise twice over these would be 3.9 and 2.1 sigma, and with none far more.
        for pixel, sigmas in (((60, 60), 5.5), ((61, 61), 3)):
            others = [fits.getdata(other)[pixel] for other in names[:4]]
            image[pixel] = np.median(others) + sigmas * error[pixel] if index == 4 else image[pixel]
        planes = {"SCI": image, "ERR": error, "DQ": np.zeros(image.shape, "i2")}
        primary = fits.PrimaryHDU(header=fits.Header({"TELESCOP": "HST"}))
        fits.HDUList([primary, *(fits.ImageHDU(data, header, key, ver=1) for key, data in planes.items())]).writeto(
            f"h{name}"
        )
    keywords = {"combine_type": "CLIPPED", "clip_ampfrac": 0, "countout_name": "count.fits"}
    _, result = stacked([f"h{name}" for name in names], "AUTO", **keywords)
    count, weight = fits.getdata(result.count), fits.getdata(result.weight)
    assert (count[60, 60], count[61, 61]) == (4, 5)
    assert weight[61, 61] == pytest.approx(weight[100, 20], rel=0.02)
