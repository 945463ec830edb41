"""Real exposures, headers and pipelines' configurations."""

from pathlib import Path

import galsim
import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits

from support import real_data
from support.frames import draw_stars, measure_stars, tan_header, wcs_of, write_field
from support.swarp import assert_same_grid, assert_valid_fits, call_ours, ours, swarp
from swarpclip import SwarpClipError
from swarpclip.formats.wcs import distortions

pytestmark = pytest.mark.slow

CONFIGS = {
    "7dt": "-CENTER 150,30 -IMAGE_SIZE 200",
    "mirar_winter": "-CENTER 150,30 -PIXEL_SCALE 0.3",
    **dict.fromkeys(["blackgem_zogy", "des_sn_stacks", "legacypipe_ztfcoadd", "pp_vatt4k", "wtg_theli_coadd"], ""),
    **dict.fromkeys(["ztf_zuds_coadd", "ztf_zuds_mask"], ""),
}


@pytest.mark.parametrize(("name", "options"), CONFIGS.items(), ids=CONFIGS)
def test_a_pipelines_configuration_runs_unedited(name, options):
    config = real_data("swarp-configs") / f"{name}.swarp"
    names = write_field(Path(), 3, hits=0).names
    result = call_ours(names, "-c", config, options)
    assert not any("unknown keyword" in warning for warning in result.warnings)
    assert_valid_fits(*result.resampled, *filter(None, (result.image, result.weight, result.table)))
    assert len(result.resampled) == (3 if name in ("mirar_winter", "wtg_theli_coadd") else 0)
    if result.image and "mask" not in name:
        mine, theirs = ours(names, "-c", config, options), swarp(names, "-c", config, options)
        assert_same_grid(mine.header, theirs.header)
        both = (mine.weight > 0) & (theirs.weight > 0)
        assert np.median(np.abs(mine.image - theirs.image)[both] * np.sqrt(mine.weight[both])) < (
            1 if "vatt" in name else 0.01
        )


@pytest.mark.parametrize(
    ("pattern", "options"),
    [
        ("decam-i-cosmics/*.fits", ""),
        ("saao-bulge-seeing/*.fits", ""),
        ("neossat-comet/NEOS*.fits", "-WEIGHT_TYPE MAP_WEIGHT -WEIGHT_IMAGE {}/hotpix.weight.fits"),
        ("bok-90prime-tiny/deep2g*ccd?.fits", "-WEIGHT_TYPE MAP_WEIGHT -WEIGHT_SUFFIX .wht.fits"),
    ],
)
def test_real_exposures_stack_as_in_swarp(pattern, options):
    folder = real_data(pattern.split("/")[0])
    arguments = sorted(folder.parent.glob(pattern)), options.format(folder), "-COMBINE_TYPE WEIGHTED"
    mine, theirs = ours(*arguments), swarp(*arguments)
    assert_same_grid(mine.header, theirs.header)
    both = (mine.weight > 0) & (theirs.weight > 0)
    assert both.sum() > 0.995 * (theirs.weight > 0).sum()
    assert np.percentile(np.abs(mine.weight[both] / theirs.weight[both] - 1), 95) < 0.04
    assert np.percentile(np.abs(mine.image - theirs.image)[both] * np.sqrt(theirs.weight[both]), 95) < 0.05


def zpx_positions(header, x, y):
    """IRAF's definition written out: a polynomial correction in the plane, then ZPN by wcslib."""
    u, v = x + 1 - header["CRPIX1"], y + 1 - header["CRPIX2"]
    xi, eta = (header[f"CD{i}_1"] * u + header[f"CD{i}_2"] * v for i in (1, 2))
    terms = np.array([xi**0, xi, xi**2, eta, xi * eta, eta**2])
    lng, lat = (distortions.iraf_attributes(dict(header), axis)[key] for axis, key in ((1, "lngcor"), (2, "latcor")))
    shifts = [np.array(text.strip('" ').split()[8:], float) @ terms for text in (lng, lat)]
    plane = fits.Header({"CTYPE1": "RA---ZPN", "CTYPE2": "DEC--ZPN", "PV2_1": 1.0, "PV2_3": 337.74, "PV2_5": 632052.0})
    plane.update(CRVAL1=header["CRVAL1"], CRVAL2=header["CRVAL2"], RADESYS="FK5")
    return wcs_of(plane).pixel_to_world(xi + shifts[0] - 1, eta + shifts[1] - 1)


SAMPLES = [
    *(f"galsim_{kind}.fits" for kind in ("1904-66_ZPN", "sipsample", "tanpv", "tnx", "tpv", "zpx")),
    "NEOS_SCI_2023311010022.fits.gz",
    "cutout_calexp-0941420_23.fits",
    "cutout_c4d_200306_000415_ori.fits.fz",
    "decam-cp-ooi-oow-ood/c4d_150110_053718_ooi_z_ls9.S4.fits",
    "decam-cp-ooi-oow-ood/c4d_181214_050844_ooi_g_ls9.S9.fits",
]


@pytest.mark.filterwarnings("ignore::astropy.io.fits.verify.VerifyWarning")
@pytest.mark.parametrize("name", SAMPLES)
def test_stars_drawn_under_a_real_header_land_where_an_independent_reader_says(name):
    path = real_data("wcs-samples") / name
    hdu = int("cutout" in name or "decam" in name)
    assert ours([f"{path}[{hdu}]"]).weight.any()
    with fits.open(path) as file:
        header, shape = file[hdu].header.copy(), file[hdu].shape
    x, y = np.array([0.25, 0.5, 0.75, 0.27]) * shape[1], np.array([0.25, 0.52, 0.7, 0.74]) * shape[0]
    in_degrees = header.copy()
    in_degrees.update(CUNIT1="deg", CUNIT2="deg")  # astropy refuses "degrees".
    if "tnx" in name:
        positions = SkyCoord(
            *galsim.GSFitsWCS(header=header).xyToradec(x + 1, y + 1, units="deg") * units.deg, frame="fk5"
        )
    else:
        positions = zpx_positions(header, x, y) if "zpx" in name else wcs_of(in_degrees).pixel_to_world(x, y)
    plain = tan_header(shape)
    image = draw_stars(plain, shape, wcs_of(plain).pixel_to_world(x, y), np.full(4, 1e6), 4.0)
    header.strip()
    for key in ("BSCALE", "BZERO", "BLANK"):
        header.remove(key, ignore_missing=True)
    fits.writeto("stars.fits", image, header, output_verify="ignore")
    ours("stars.fits -SUBTRACT_BACK N -FSCALASTRO_TYPE VARIABLE -PIXELSCALE_TYPE MIN")
    fluxes, misses = measure_stars("coadd.fits", positions)
    assert misses.max() < 0.03  # One frame alone shows the Lanczos kernel's bias of up to 0.02 pixel on each axis.
    np.testing.assert_allclose(fluxes, 1e6, rtol=0.006)


def test_whole_files_of_many_planes():
    folder = real_data("wcs-samples")
    assert call_ours(folder / "cutout_calexp-0941420_23.fits").frames == 1
    with pytest.raises(SwarpClipError, match="there is no image in it"):
        call_ours(folder / "DECam_00154912_12_header.fits")
    result = call_ours(folder / "cutout_c4d_200306_000415_ori.fits.fz", "-HEADER_ONLY Y")
    assert result.frames == 70
