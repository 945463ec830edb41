"""The PSF test on PSFEx models whose PSFs are known."""

import json
from pathlib import Path

import galsim
import numpy as np
import pytest

from support import error_of, real_data, run
from support.psfs import chip, drawn, gaussian, gaussian_models, write_model
from swarpclip.formats.swarp.config import Config
from swarpclip.jobs.box_filters import configured_filters
from swarpclip.jobs.psftest.run import psfhomtest

MILD = [3.85, 3.9, 4.0, 4.05, 4.25]
TWO_NIGHTS = [3.0, 5.5, 3.05, 5.6, 3.1, 5.7]


def obvious_curve(widths, ampfrac, flux, noise=1.0, gain=np.inf):
    """The paper's count, from exact Gaussians."""
    counts = np.zeros(11, int)
    for dx, dy in [(0, 0), (0.5, 0), (0.5, 0.5)]:
        y, x = np.mgrid[-20:21, -20:21]
        variance = (np.array(widths)[:, None, None] / 2.35482) ** 2
        stars = flux * np.exp(-((x - dx) ** 2 + (y - dy) ** 2) / (2 * variance)) / (2 * np.pi * variance)
        median = np.median(stars, axis=0)
        sigma = np.sqrt(np.reshape(noise, (-1, 1, 1)) ** 2 + median / gain)
        for index, nsigma in enumerate(np.arange(1, 6.1, 0.5)):
            for sign in (1, -1):
                outliers = sign * (stars - median) > nsigma * sigma + ampfrac * median
                counts[index] = max(counts[index], outliers.sum(axis=(1, 2)).max())
    return counts


def fine_models(widths):
    return [write_model(f"m{i}.psf", chip(gaussian(width, 81, 0.5), 0.5)) for i, width in enumerate(widths)]


@pytest.mark.parametrize("ampfrac", [0.0, 0.1, 0.3])
def test_curve_is_the_papers_count(ampfrac):
    widths = [3.5, 3.8, 4.0, 4.2, 4.7]
    curve = psfhomtest(fine_models(widths), ampfrac=ampfrac).curve
    assert [count for _, count in curve] == obvious_curve(widths, ampfrac, 1e4).tolist()


def test_shot_noise_and_each_frames_sky_noise_enter_the_curve():
    widths, noise = [3.5, 4.0, 4.7], [5.0, 10.0, 30.0]
    curve = psfhomtest(fine_models(widths), ampfrac=0.1, gain=0.5, sky_noise=noise).curve
    expected = obvious_curve(widths, 0.1, 1e5, noise, 0.5)
    assert [count for _, count in curve] == expected.tolist() != obvious_curve(widths, 0.1, 1e5, noise).tolist()


def test_one_psf_is_safe_at_any_sampling_and_size():
    moffat = galsim.Moffat(beta=2.5, fwhm=4)
    shapes = [(25, 0.85), (63, 1.0), (101, 0.5), (40, 0.7), (25, 1.2)]
    paths = [write_model(f"{i}.psf", chip(drawn(moffat, *shape), shape[1])) for i, shape in enumerate(shapes)]
    result = psfhomtest(paths)
    assert result.safe
    assert result.min_ampfrac < 0.1


def test_noise_in_the_models_is_not_taken_for_a_psf_difference():
    rng = np.random.default_rng(0)
    paths = [write_model(f"{i}.psf", chip(gaussian(4) + rng.normal(0, 0.8e-4, (41, 41)))) for i in range(7)]
    assert psfhomtest(paths).safe


def test_pixel_scales_bring_equal_seeing_together():
    scales = [0.2, 0.26, 0.3]
    paths = gaussian_models([1.2 / scale for scale in scales])
    assert not psfhomtest(paths).safe
    assert psfhomtest(paths, pixel_scale=scales).safe


def test_difference_in_one_corner_is_found():
    core, change = gaussian(4), gaussian(5) - gaussian(4)
    tilted = write_model("tilted.psf", chip([core, change, change], degree=1))
    result = psfhomtest([*gaussian_models([4, 4, 4]), tilted])
    assert result.responsible == (tilted,)


def test_models_of_one_field_are_compared_at_the_same_pixel():
    slope = gaussian(5.5) - gaussian(4)
    paths = [
        write_model(f"{i}.psf", chip([gaussian(4.7) + shift / 1e3 * slope, slope, 0 * slope], degree=1, **cards))
        for i, (shift, cards) in enumerate((shift, {"POLZERO1": 500.0 + shift}) for shift in (0, 40, -40))
    ]
    assert psfhomtest(paths, ampfrac=0).safe


def test_chips_are_compared_only_with_the_same_chip_of_other_exposures():
    def exposure(name, *widths):
        empty = chip(np.zeros((25, 25)), 0.0, ACCEPTED=0)
        return write_model(name, *(chip(gaussian(width)) if width else empty.copy() for width in widths))

    alike = [exposure("a.psf", 3, 6, 4), exposure("b.psf", 3, 6, 0), exposure("c.psf", 3, 6, 4)]
    result = psfhomtest(alike)
    assert (result.safe, result.complete, result.skipped) == (True, False, ("b.psf[3]",))
    assert "b.psf[3]" in result.warnings[0]
    assert psfhomtest(alike[0]).safe
    result = psfhomtest([*alike, exposure("d.psf", 3, 8, 4), exposure("e.psf", 0, 0, 0)])
    assert (result.responsible, result.untested, result.skipped) == (("d.psf",), ("e.psf",), ("b.psf[3]",))


def test_smallest_a_is_safe_and_the_next_lower_is_not():
    paths = gaussian_models(MILD)
    least = psfhomtest(paths, ampfrac=0).min_ampfrac
    assert 0.1 < least <= 0.5
    assert psfhomtest(paths, ampfrac=least).safe
    below = psfhomtest(paths, ampfrac=least - 0.01)
    assert (below.safe, below.recommended.ampfrac, below.seeing_bins) == (False, least, ())
    assert {check.verdict for check in (below.clip, *below.filters)} == {"safe", "marginal"}
    assert psfhomtest(paths, ampfrac=least - 0.01, risk=1).safe


def test_two_nights_get_higher_thresholds_or_a_bin_each_for_the_papers_method():
    paths = gaussian_models(TWO_NIGHTS)
    Path("mine.conf").write_text("BACK_SIZE 64\nclip_sigma 5\n")
    options = ["-c", "mine.conf", "--write-config", "safe.conf", "--json", "--paper"]
    summary = json.loads(run("psfhomtest", *paths, *options, status=1).stdout)
    assert (summary["safe"], summary["clip"]["nsigma"]) == (False, 5)
    assert [point["nsigma"] for point in summary["curve"]] == np.arange(1, 6.1, 0.5).tolist()
    assert [group["files"] for group in summary["seeing_bins"]] == [paths[::2], paths[1::2]]
    assert all(psfhomtest(group["files"], ampfrac=group["A"]).safe for group in summary["seeing_bins"])
    config = Config()
    config.read("safe.conf")
    assert (config["BACK_SIZE"], config["CLIP_SIGMA"]) == ((64,), summary["recommended"]["clip_sigma"])
    assert [vars(rule) for rule in configured_filters(config)] == summary["recommended"]["filters"]
    assert "\nSAFE" in run("psfhomtest", *paths, "-c", "safe.conf").stdout


def test_two_nights_are_sent_to_filtered_with_the_thresholds_as_they_were():
    paths = gaussian_models(TWO_NIGHTS)
    Path("mine.conf").write_text("COMBINE_TYPE CLIPPED\nCLIP_SIGMA 5\n")
    report = run("psfhomtest", *paths, "-c", "mine.conf", "--write-config", "safe.conf", status=1).stdout
    advice = report.partition("NOT SAFE. No A up to 0.5 is safe.")[2]
    assert "-COMBINE_TYPE FILTERED" in advice
    assert not [word for word in ("CLIP_", "--nsigma", "seeing bin") if word in advice]
    config = Config.of("safe.conf")
    assert [config[name] for name in ("COMBINE_TYPE", "CLIP_AMPFRAC", "CLIP_SIGMA")] == ["FILTERED", 0.3, 5]
    assert configured_filters(config) == configured_filters(Config())


@pytest.mark.parametrize(
    ("widths", "chosen", "paper", "written", "raised"),
    [
        (MILD, "CLIPPED", False, "CLIPPED", True),
        (MILD, "FILTERED", False, "FILTERED", False),
        (TWO_NIGHTS, "MEDIAN", False, "MEDIAN", False),
        (TWO_NIGHTS, "FILTERED", True, "CLIPPED", True),
    ],
)
def test_a_is_raised_only_for_the_clipped_stack(widths, chosen, paper, written, raised):
    Path("mine.conf").write_text(f"COMBINE_TYPE {chosen}\nCLIP_NAME own.tab\n")
    psfhomtest(gaussian_models(widths), config="mine.conf", write_config="safe.conf", paper=paper)
    config = Config.of("safe.conf")
    assert (config["COMBINE_TYPE"], config["CLIP_AMPFRAC"] > 0.3, config["CLIP_NAME"]) == (written, raised, "own.tab")


def test_report_names_the_frame_and_the_plot_is_drawn():
    paths = gaussian_models([4, 4, 4, 6])
    report = run("psfhomtest", *paths, "--A", 0.3, "--plot", "curves.png", status=1).stdout
    responsible = report.partition("Frames responsible")[2].partition("NOT SAFE")[0]
    assert [path for path in paths if path in responsible] == ["m3.psf"]
    assert Path("curves.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("missing.psf", "missing.psf: no such file"),
        ("cut.psf", "cut.psf"),
        ("--gain 2", "--sky-noise"),
        ("--pixel-scale 1,2", "2 values of the pixel scale for 3 files"),
        ("--A -1", "A must lie between"),
        ("--flux nan", "flux must lie between"),
        ("--counts 1,2", "one for each box"),
        ("--plot a.doc", "must end in .png"),
        ("--write-config m0.psf", "one of the inputs"),
    ],
)
def test_mistakes_exit_with_2_not_with_a_verdict(arguments, words):
    paths = gaussian_models([4, 4, 4])
    Path("cut.psf").write_bytes(Path(paths[0]).read_bytes()[:7000])
    assert words in error_of("psfhomtest", *paths, *arguments.split())


@pytest.mark.slow
def test_every_real_model_is_safe_beside_itself_and_has_a_sane_width():
    paths = sorted(real_data("").rglob("*.psf"))
    for path in paths:
        result = psfhomtest([path] * 2, ampfrac=0, risk=1, boxes=[3])
        assert result.safe, path
        assert 2 < result.frames[0].fwhm < 9, path
    assert len(paths) > 30


def test_poor_seeing_frames_of_saao_are_the_worst():
    result = psfhomtest(sorted(real_data("saao-bulge-seeing").glob("*.psf")))
    assert [Path(path).stem[-5:] for path in result.responsible[:2]] == ["I0019", "I0031"]
