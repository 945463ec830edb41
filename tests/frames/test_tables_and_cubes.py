"""HST's distortion tables and the planes of cubes, through the tools."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import swarpclip
from support.frames import measure_stars, star_grid, tan_header
from support.swarp import read_stack
from support.tables import SHAPE, write_with_tables
from swarpclip.formats.suite.outlier_reader import read_table
from swarpclip.formats.wcs.reading import read_astrometry


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
def test_stars_land_where_astropy_has_them_and_the_tables_reach_maskmap():
    positions, (rows, columns) = star_grid(tan_header(SHAPE), SHAPE, margin=60), np.indices(SHAPE)
    names = [f"f{n}.fits" for n in range(3)]
    for n, name in enumerate(names):
        write_with_tables(name, angle=10.0 * n)
        with fits.open(name, mode="update") as file:
            places = zip(*WCS(file[1].header, file).world_to_pixel(positions), strict=True)
            file[1].data += sum(1e4 * np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / 6) for x, y in places)
            file[1].data += np.random.default_rng(n).normal(0, 1, SHAPE)
    arguments = [f"{name}[SCI]" for name in names]
    assert not swarpclip.stack(arguments, delete_tmpfiles=False).warnings
    assert measure_stars("coadd.fits", positions)[1].max() < 0.01
    tables = [read_astrometry(record.wcs).lookups for record in read_table("clipped.tab").frames]
    assert all(tables)
    swarpclip.stack([f"f{n}.0001.resamp.fits" for n in range(3)], resample=False, weight_type="MAP_WEIGHT")
    assert [read_astrometry(record.wcs).lookups for record in read_table("clipped.tab").frames] == tables
    swarpclip.maskmap("clipped.tab")


@pytest.mark.parametrize("selector", ["plane=2", "0,plane=Q", "*,*,2", "2", "Q"])
def test_a_plane_is_stacked_with_the_same_plane_of_its_weight_cube(selector):
    levels = np.array([10.0, 20.0, 30.0])[:, None, None]
    header = tan_header((40, 40), CTYPE3="STOKES", CRVAL3=1.0, CRPIX3=1.0, CDELT3=1.0)
    fits.writeto("a.fits", np.random.default_rng(0).normal(levels, 1, (3, 40, 40)), header)
    fits.writeto("a.weight.fits", np.ones((3, 40, 40)) / levels)
    options = {
        "weight_type": "MAP_WEIGHT",
        "rescale_weights": False,
        "subtract_back": False,
        "combine_type": "WEIGHTED",
    }
    assert not swarpclip.stack(f"a.fits[{selector}]", **options).warnings
    stack = read_stack()
    assert (np.median(stack.image), np.median(stack.weight)) == pytest.approx((20, 1 / 20), rel=0.05)
    assert stack.header["CRVAL3"] + (1 - stack.header["CRPIX3"]) * stack.header["CD3_3"] == 2


@pytest.mark.parametrize("route", ["maskmap", "two stages", "FILTERED"])
def test_each_plane_of_a_cube_gets_its_own_mask(route):
    cube = np.random.default_rng(0).normal(100, 5, (5, 64, 64)).astype("f4")
    cube[2, 30:34, 20:24] += 500
    fits.writeto("a.fits", cube, tan_header((64, 64)))
    fits.writeto("a.weight.fits", np.ones_like(cube) * np.arange(1, 6)[:, None, None])
    planes, options = [f"a.fits[plane={n}]" for n in (2, 3, 4, 5)], {"weight_type": "MAP_WEIGHT"}
    if route == "FILTERED":
        result = swarpclip.stack(planes, combine_type="FILTERED", countout_name="count.fits", **options)
    else:
        made = swarpclip.stack(planes, delete_tmpfiles=False, **options)
        if route == "two stages":
            swarpclip.stack(made.resampled, resample=False, **options)
        swarpclip.maskmap("clipped.tab", weights=True, compress=route == "two stages")
        assert fits.getdata("a.masked.weight.fits")[1:, 31, 21].tolist() == [2, 0, 4, 5]
        options |= {"mask_suffix": ".mask.fits", "combine_type": "WEIGHTED"}
        result = swarpclip.stack(planes, countout_name="count.fits", **options)
    assert not result.warnings
    assert read_stack().image.max() < 15
    assert np.unique(fits.getdata("count.fits")[10:-10, 10:-10]).tolist() == [3, 4]
