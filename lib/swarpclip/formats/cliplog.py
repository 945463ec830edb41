"""Write SWarp's text log of rejected values."""

from typing import BinaryIO

import numpy as np

from swarpclip.arrays import Array


def write_lines(file: BinaryIO, rows: Array) -> None:
    """Rows with FRAME, X, Y and NSIGMA, in the order of a single-threaded SWarp: by y, then x, then frame."""
    order = np.lexsort((rows["FRAME"], rows["X"], rows["Y"]))
    columns = [rows[column][order].tolist() for column in ("FRAME", "X", "Y", "NSIGMA")]
    file.writelines(b"%4d %6d %6d %+10g\n" % line for line in zip(*columns, strict=True))
