"""Stars of known flux and position, placed by astropy's WCS, come out with both."""

from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import FK4, FK5, BarycentricMeanEcliptic, SkyCoord
from astropy.io import fits

from support.frames import SCALE, add_tpv, draw_stars, measure_stars, star_grid, tan_header, wcs_of, write_field
from support.swarp import assert_same_stack, assert_valid_fits, ours
from swarpclip.formats.swarp.keywords import PROJECTIONS

SHAPE = (160, 170)
FLUX = 3e6


def write_stars(name, header, positions, seed=0, fwhm=4.0, shape=SHAPE, stored=None):
    image = draw_stars(header, shape, positions, np.full(len(positions), FLUX), fwhm)
    image += np.random.default_rng(seed).normal(100, 5, shape)
    fits.writeto(name, image.astype("f4"), header if stored is None else stored, overwrite=True)
    return name


def assert_true(positions, flux=0.002, miss=0.01, **options):
    fluxes, misses = measure_stars("coadd.fits", positions, **options)
    assert np.abs(fluxes / FLUX - 1).max() < flux
    assert misses.max() < miss


@pytest.mark.parametrize("kind", ["CLIPPED", "WEIGHTED", "MEDIAN"])
def test_flux_and_position_survive_dithers_rotation_and_distortion(kind):
    field = write_field(Path(), 7, hits=0, flux=(FLUX, FLUX), distortion=0.001, rotation=30, stars=50)
    ours(field.names, "-WEIGHT_TYPE MAP_WEIGHT -FSCALASTRO_TYPE VARIABLE -COMBINE_TYPE", kind)
    assert_true(field.positions)


def test_variable_area_correction_conserves_flux_under_strong_distortion():
    header = add_tpv(tan_header(SHAPE, angle=25), SHAPE, 0.03)
    positions = star_grid(header, SHAPE, margin=20)
    write_stars("a.fits", header, positions)
    ours("a.fits -FSCALASTRO_TYPE FIXED")
    assert np.abs(measure_stars("coadd.fits", positions)[0] / FLUX - 1).max() > 0.02
    for error in (0.001, 1e-15):  # By a lattice, and computed at every pixel.
        ours("a.fits -FSCALASTRO_TYPE VARIABLE -PROJECTION_ERR", error)
        assert_true(positions)


def sip_header(**options):
    header = tan_header(SHAPE, **options)
    header.update(CTYPE1="RA---TAN-SIP", CTYPE2="DEC--TAN-SIP", A_ORDER=2, B_ORDER=2, A_2_0=2e-4, B_1_1=-2e-4)
    return header


def test_sip_is_applied():
    positions = star_grid(tan_header(SHAPE), SHAPE)
    ours(
        [write_stars(f"{n}.fits", sip_header(angle=20 + 70 * n), positions, n) for n in range(3)],
        "-FSCALASTRO_TYPE VARIABLE",
    )
    assert_true(positions)


def test_linear_pv_terms_on_tan_are_a_polynomial():
    header = tan_header(SHAPE, angle=20, PV1_0=2e-4, PV1_1=1.003, PV1_2=0.01, PV2_0=-1e-4, PV2_1=0.998, PV2_2=0.004)
    true = header.copy()
    true.update(CTYPE1="RA---TPV", CTYPE2="DEC--TPV")
    positions = star_grid(true, SHAPE)
    ours(write_stars("a.fits", true, positions, stored=header))
    assert_true(positions)


@pytest.mark.parametrize("distorted", [False, True])
def test_a_head_file_replaces_sip(distorted):
    true = tan_header(SHAPE, angle=20, shift=(3.3, 1))
    true = add_tpv(true, SHAPE, 0.0005) if distorted else true
    positions = star_grid(true, SHAPE)
    write_stars("a.fits", true, positions, stored=sip_header())
    Path("a.head").write_text(true.tostring("\n").replace("TPV", "TAN"))
    ours("a.fits")
    assert_true(positions)


@pytest.mark.parametrize(
    ("ra", "dec", "options"),
    [
        (0.001, 10, ""),
        (359.999, -60, ""),
        (0.0, 0, "-PIXELSCALE_TYPE FIT -IMAGE_SIZE 230"),
        (0.0, 5, "-CENTER_TYPE MANUAL -CENTER 23:59:59.9,5"),
        (40, 90, ""),
        (40, -89.9995, ""),
        (200, 89.99, ""),
        (200, 89.97, ""),
        (10, 89.999, "-PIXELSCALE_TYPE FIT -IMAGE_SIZE 230"),
        (10, 89.999, "-CENTER_TYPE MANUAL -CENTER 0,90"),
        (150, 30, "-CENTER_TYPE MANUAL -CENTER 150.1,30.1 -FSCALASTRO_TYPE VARIABLE"),
        *((150, 30, f"-CELESTIAL_TYPE {system}") for system in ("GALACTIC", "ECLIPTIC", "SUPERGALACTIC")),
    ],
)
def test_no_frame_is_cropped_wherever_it_is(ra, dec, options):
    headers = [tan_header(SHAPE, ra, dec, angle=25 + 40 * n, shift=(4.3 * n, 0), LONPOLE=180.0) for n in range(2)]
    positions = star_grid(headers[0], SHAPE, margin=45)
    stack = ours([write_stars(f"{n}.fits", header, positions, n) for n, header in enumerate(headers)], options)
    if "ECLIPTIC" in options:  # astropy takes ELON for equatorial.
        ecliptic = positions.transform_to(BarycentricMeanEcliptic())
        positions = SkyCoord(ecliptic.lon, ecliptic.lat)
    if "SUPERGALACTIC" in options:
        positions = SkyCoord(positions.supergalactic.sgl, positions.supergalactic.sgb)
    if "ECLIPTIC" in options or "SUPERGALACTIC" in options:
        for key, value in (("CTYPE1", "RA---TAN"), ("CTYPE2", "DEC--TAN")):
            fits.setval("coadd.fits", key, value=value)
    assert_true(positions, flux=0.004 if "FIT" in options else 0.002)
    assert max(stack.image.shape) < 300
    assert not (stack.weight[[0, -1]].any() and "MANUAL" not in options and "FIT" not in options)
    pixel_area = abs(stack.header["CD1_1"] * stack.header["CD2_2"]) / SCALE**2
    assert (stack.weight > 0).sum() * pixel_area > (SHAPE[0] - 5) * (SHAPE[1] - 5) * 1.1


def test_frames_in_different_systems_align():
    centre = SkyCoord(150 * units.deg, 30 * units.deg)
    positions = star_grid(tan_header(SHAPE), SHAPE, margin=45)
    systems = [
        (FK5(equinox="J1975"), {"RADESYS": "FK5", "EQUINOX": 1975.0}),
        (FK4(equinox="B1950"), {"RADESYS": "FK4", "EQUINOX": 1950.0}),
        (FK5(), {"RADESYS": "FK5"}),
        ("galactic", {"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"}),
    ]
    names = []
    for n, (frame, cards) in enumerate(systems):
        there = centre.transform_to(frame).spherical
        names.append(
            write_stars(
                f"{n}.fits", tan_header(SHAPE, there.lon.deg, there.lat.deg, 15 + 20 * n, **cards), positions, n
            )
        )
    for order in (names, names[::-1]):
        ours(order)
        assert_true(positions)


@pytest.mark.parametrize("code", sorted(set(PROJECTIONS.split()) - {"NONE", "TNX"}))
def test_every_projection_works_out_and_in(code):
    """One frame has no others to average out the Lanczos kernel's ripple, hence the wider tolerances."""
    header = tan_header(SHAPE, angle=20)
    positions = star_grid(header, SHAPE)
    off_the_cusp = "-CENTER_TYPE MANUAL -CENTER 150.05,30.02" if code in ("QSC", "XPH") else ""
    ours(write_stars("a.fits", header, positions), off_the_cusp, "-PROJECTION_TYPE", code)
    assert code in fits.getval("coadd.fits", "CTYPE1")
    assert_valid_fits("coadd.fits")
    assert_true(positions, flux=0.005, miss=0.03, radius=13)
    Path("coadd.fits").rename("b.fits")
    Path("coadd.weight.fits").rename("b.weight.fits")
    ours("b.fits -WEIGHT_TYPE MAP_WEIGHT")
    assert_true(positions, flux=0.01, miss=0.05, radius=13)


def test_swapped_axes_stay_swapped():
    header = tan_header(SHAPE, 30.0, 150.0, angle=20, CTYPE1="DEC--TAN", CTYPE2="RA---TAN")
    positions = star_grid(header, SHAPE)
    assert ours(write_stars("a.fits", header, positions)).header["CTYPE1"] == "DEC--TAN"
    assert_true(positions)


def test_mixed_pixel_scales_give_one_stack_in_either_order():
    fine, coarse = tan_header((400, 400), angle=20, scale=SCALE / 3), tan_header(SHAPE, angle=50)
    positions = star_grid(fine, (400, 400), spacing=100, margin=90)
    names = [
        write_stars("fine.fits", fine, positions, 1, 12.0, (400, 400)),
        write_stars("coarse.fits", coarse, positions),
    ]
    options = "-PIXELSCALE_TYPE MAX -COMBINE_TYPE WEIGHTED"
    assert_same_stack(ours(names, options), ours(names[::-1], options))
    assert_true(positions)


def test_an_all_sky_map_is_stacked_across_its_seam():
    header = tan_header((90, 180), 0.0, 0.0, scale=2.0, CTYPE1="RA---CAR", CTYPE2="DEC--CAR")
    lon, lat = np.radians(wcs_of(header).pixel_to_world_values(*np.indices((90, 180))[::-1]))
    fits.writeto("sky.fits", (5 + np.cos(lat) * np.cos(lon)).astype("f4"), header)
    grid = "-PROJECTION_TYPE AIT -CENTER_TYPE MANUAL -CENTER 120,0 -IMAGE_SIZE 170,86"
    stack = ours("sky.fits -SUBTRACT_BACK N -FSCALASTRO_TYPE NONE -RESAMPLING_TYPE BILINEAR", grid)
    lon, lat = np.radians(wcs_of(stack.header).pixel_to_world_values(*np.indices(stack.image.shape)[::-1]))
    assert (stack.weight > 0).sum() > 0.98 * np.isfinite(lon).sum()
    assert np.abs(stack.image - 5 - np.cos(lat) * np.cos(lon))[stack.weight > 0].max() < 1e-3
