"""The chain on real exposures. The artifacts' positions, from 1, are model-labelled."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from support import real_data
from support.frames import wcs_of
from support.swarp import call_ours, ours
from swarpclip.jobs.mask.run import maskmap

pytestmark = pytest.mark.slow

DECAM_HITS = {
    "04c": [(10, 153), (32, 161)],
    "04d": [(71, 33)],
    "04e": [(71, 45), (92, 94), (5, 68)],
    "18c": [(236, 7), (4, 107)],
    "18d": [(95, 171), (106, 168), (100, 115), (113, 112), (178, 61), (174, 220)],
    "18e": [(235, 83), (254, 78), (88, 5), (104, 16)],
}
TRAILS = {"235655": ((654, 4), (994, 278)), "004251": ((550, 609), (1005, 472)), "013641": ((358, 308), (1005, 246))}
FINAL = "-COMBINE_TYPE WEIGHTED -MASK_DIR masks"


def chain(folder, pattern, *options, **mask_options):
    names = sorted(real_data(folder).glob(pattern))
    call_ours(names, *options)
    result = maskmap("clipped.tab", output_dir="masks", **mask_options)
    return names, result, {frame.file[:-5]: fits.getdata(frame.mask, memmap=False) == 0 for frame in result.frames}


def one(masks, part):
    (mask,) = (mask for name, mask in masks.items() if part in name.rpartition("/")[2])
    return mask


def along(start, end):
    x, y = np.rint(np.linspace(start, end, 300)).astype(int).T - 1
    return y, x


@pytest.mark.parametrize("paper", [False, True])
def test_decam_cosmic_rays_are_masked_and_gone(paper):
    names, _, masks = chain("decam-i-cosmics", "*.fits", paper=paper)
    final, mean, median = (ours(names, how) for how in (FINAL, "-COMBINE_TYPE WEIGHTED", "-COMBINE_TYPE MEDIAN"))
    excesses = []
    for frame, hits in DECAM_HITS.items():
        image, header = fits.getdata(real_data(f"decam-i-cosmics/DEC-OBS{frame}.mini.fits"), header=True, memmap=False)
        for x, y in hits:
            near = np.s_[max(y - 3, 0) : y + 2, max(x - 3, 0) : x + 2]
            assert one(masks, frame)[near].flat[image[near].argmax()], (frame, x, y)
            u, v = np.rint(wcs_of(final.header).world_to_pixel(wcs_of(header).pixel_to_world(x - 1, y - 1))).astype(int)
            near = np.s_[v - 2 : v + 3, u - 2 : u + 3]
            excesses.append([((s.image - median.image) * np.sqrt(s.weight))[near].max() for s in (mean, final)])
    assert np.max(excesses, axis=0)[1] < 3 < 15 < np.max(excesses, axis=0)[0]
    assert any(mask[171:192, 48:69].any() for mask in masks.values()) == paper


def test_neossat_trails_arcs_and_bad_rows_are_masked():
    weights = ["-WEIGHT_TYPE", "MAP_WEIGHT", "-WEIGHT_IMAGE", real_data("neossat-comet/hotpix.weight.fits")]
    names, result, masks = chain("neossat-comet", "NEOS*.fits", weights)
    for frame, ends in TRAILS.items():
        assert ndimage.binary_erosion(one(masks, frame), border_value=1)[along(*ends)].mean() > 0.99, frame
    for frame in ("004251", "004601"):
        for ends in (((20, 280), (200, 325)), ((820, 200), (855, 120))):
            assert one(masks, frame)[along(*ends)].mean() > 0.99, frame
        assert any(frame in warning for warning in result.warnings)
    assert one(masks, "005356")[229:237].mean() > 0.9
    assert one(masks, "010811")[450:495, 650:680].sum() > 100
    assert one(masks, "011256")[along((224, 640), (242, 706))].mean() > 0.95
    assert one(masks, "011121").mean() < 0.05
    # What the masks leave of the frames with arcs must not bring a wrong sky into the stack.
    final = ours(names, weights, FINAL)
    final.header.totextfile("coadd.head", endcard=True)
    without = ours(
        [name for name in names if "3170042" not in name.name and "3170046" not in name.name], weights, FINAL
    )
    assert final.image.shape == without.image.shape
    change = ndimage.median_filter(((final.image - without.image) * np.sqrt(final.weight))[::3, ::3], 7)
    assert np.abs(change).max() < 1


def test_saao_crowded_stars_keep_their_flux():
    names, result, _ = chain("saao-bulge-seeing", "*.fits")
    assert max(frame.masked_fraction for frame in result.frames) < 0.04
    final, mean = ours(names, FINAL), ours(names, "-COMBINE_TYPE WEIGHTED")
    peaks = (mean.image == ndimage.maximum_filter(mean.image, 15)) & (mean.weight > 0.5 * mean.weight.max())
    bright = peaks & (mean.image >= np.sort(mean.image[peaks])[-100])
    disc = np.hypot(*np.mgrid[-10:11, -10:11]) <= 10
    after, before = (ndimage.convolve(stack.image.astype(float), disc)[bright] for stack in (final, mean))
    changes, tops = after / before - 1, ours(names, "-COMBINE_TYPE MAX -FSCALE_KEYWORD NONE -SUBTRACT_BACK N").image
    saturated = ndimage.maximum_filter(tops, 9) > 60_000
    near = ndimage.maximum_filter(saturated, 51)[bright]
    assert near.sum() < 45
    assert (np.abs(changes[~near]) < 0.003).mean() >= 0.9  # The others have a masked hit in their aperture, or vary.
    assert np.abs(changes[~saturated[bright]]).max() < 0.05
    assert changes[saturated[bright]].max() > 0.2


def test_spitzer_latents_leave_no_false_source():
    names, _, masks = chain("spitzer-latents", "*.fits")
    latents = np.array([(156, 138), (177, 128), (200, 134), (185, 108)]).T
    assert all(mask[latents[1], latents[0]].all() for mask in masks.values())
    final, mean = ours(names, FINAL), ours(names, "-COMBINE_TYPE WEIGHTED")
    places = [wcs_of(fits.getheader(name)).pixel_to_world(*latents) for name in names]
    x, y = np.rint(np.hstack([wcs_of(final.header).world_to_pixel(each) for each in places])).astype(int)
    before, after = (ndimage.median_filter(each.image * np.sqrt(each.weight), 5)[y, x] for each in (mean, final))
    # A few lie on real sources.
    assert np.median(after) < 0.5 < 2 < np.median(before)


@pytest.mark.parametrize("band", "gr")
def test_bok_cutouts_smaller_than_a_box_get_masks_in_their_own_layout(band):
    options = "-WEIGHT_TYPE MAP_WEIGHT -WEIGHT_SUFFIX .wht.fits"
    names, result, _ = chain("bok-90prime-tiny", f"deep2{band}*[0-9].fits", options)
    for name, frame in zip(names, result.frames, strict=True):
        assert fits.getdata(frame.mask, 1).shape == fits.getdata(name, 1).shape
    assert result.masked_fraction < 0.02
    assert ours(names, options, FINAL).weight.any()
