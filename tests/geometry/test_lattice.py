import numpy as np
import pytest

from support.frames import add_tpv, tan_header, wcs_of
from swarpclip.arrays import Box
from swarpclip.formats.wcs.reading import read_astrometry
from swarpclip.geometry.lattice import Exact, Lattice, fill_positions, footprint, pixel_map

SHAPE, GRID = (300, 900), (1040, 1040)


@pytest.mark.parametrize("tolerance", [0.01, 1e-3, 1e-4])
@pytest.mark.parametrize("strength", [0.002, 0.05, -0.12])
def test_positions_meet_the_tolerance_and_none_is_invented(strength, tolerance):
    """The last distortion folds just outside the frame, but inside its rotated bounding box."""
    header, grid_header = add_tpv(tan_header(SHAPE, angle=40), SHAPE, strength), tan_header(GRID)
    frame, grid = read_astrometry(dict(header)), read_astrometry(dict(grid_header))
    box = footprint(frame, SHAPE, grid, GRID)
    mapping = pixel_map(Exact(grid, frame), box, SHAPE, tolerance)
    assert isinstance(mapping, Lattice) or tolerance < 1e-3
    box = Box(box.x0 // 8 * 8, box.y0, -(-box.x1 // 8) * 8, box.y1)
    positions = np.empty((2, *box.shape))
    fill_positions(mapping, box, positions)
    rows, columns = np.nonzero((np.abs(positions - [[[449.5]], [[149.5]]]) < [[[450]], [[150]]]).all(axis=0))
    corners = wcs_of(grid_header).world_to_pixel(wcs_of(header).pixel_to_world(*np.indices(SHAPE)[::-1] + 0.0))
    (dx_dy, dx_dx), (dy_dy, dy_dx) = np.gradient(corners[0]), np.gradient(corners[1])
    assert len(rows) == pytest.approx(np.abs(dx_dx * dy_dy - dx_dy * dy_dx).sum(), rel=3e-4)
    rows, columns = rows[::7], columns[::7]
    x, y = wcs_of(grid_header).world_to_pixel(wcs_of(header).pixel_to_world(*positions[:, rows, columns]))
    assert np.hypot(x - columns - box.x0, y - rows - box.y0).max() < tolerance


def test_a_frame_on_the_far_side_of_the_sky_has_no_footprint():
    frame, grid = (read_astrometry(dict(tan_header(SHAPE, ra, dec))) for ra, dec in ((10, 20), (190, -20)))
    assert footprint(frame, SHAPE, grid, SHAPE) == Box(0, 0, 0, 0)
