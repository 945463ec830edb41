"""The contact sheet: each frame's residuals, with its masks outlined by kind."""

import math
import os
import warnings
from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np

from swarpclip.formats.suite.artifacts import COLOURS
from swarpclip.jobs.mask.result import MaskedFrame
from swarpclip.jobs.mask.views import Thumbnail
from swarpclip.masking.canvas import Kind

_INCHES = 4.2
_SIGMAS = 6


def _panel(axes: Any, frame: MaskedFrame, picture: Thumbnail) -> None:
    from matplotlib import colormaps

    (height, width), step = picture.kinds.shape, picture.step
    axes.imshow(
        picture.residual, cmap=colormaps["gray_r"].with_extremes(bad="#FFF6D5"), vmin=-_SIGMAS, vmax=_SIGMAS,
        origin="lower", extent=(0.5, width * step + 0.5, 0.5, height * step + 0.5), interpolation="nearest",
    )  # fmt: skip
    x, y = ((np.arange(-1, size + 1) + 0.5) * step + 0.5 for size in (width, height))
    for kind in Kind:
        if (inside := picture.kinds == kind).any():
            axes.contour(x, y, np.pad(inside, 1), [0.5], colors=[COLOURS[kind.name.lower()]], linewidths=0.9)
    name = "".join(c if c.isprintable() else "?" for c in os.path.basename(frame.name))
    axes.set_title(f"{name[-44:]}  {frame.masked_fraction:.2%}", fontsize=9, parse_math=False)
    axes.tick_params(labelsize=7)


def draw(file: BinaryIO, kind: str, panels: Sequence[tuple[MaskedFrame, Thumbnail]], frame_count: int) -> None:
    """`kind` is png, pdf or svg."""
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    aspect = float(np.clip(np.median([p.kinds.shape[0] / p.kinds.shape[1] for _, p in panels] or [1]), 0.4, 2))
    columns = max(min(math.ceil(math.sqrt(len(panels) * aspect)), len(panels)), 1)
    rows, side = max(math.ceil(len(panels) / columns), 1), _INCHES / max(aspect, 1) ** 0.5
    with matplotlib.rc_context({"text.usetex": False}), warnings.catch_warnings(action="ignore"):
        figure = Figure(figsize=(max(columns * side, 6), rows * (side * aspect + 0.2) + 0.7), layout="constrained")
        for place, panel in enumerate(panels, 1):
            _panel(figure.add_subplot(rows, columns, place), *panel)
        shown = "" if len(panels) == frame_count else f"; {len(panels)} of {frame_count:,} frames, the most masked"
        figure.suptitle(f"Frame minus the others, darker where brighter, to {_SIGMAS} sigma{shown}", fontsize=10)
        handles = [Line2D([], [], color=colour, label=name) for name, colour in COLOURS.items()]
        figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
        figure.savefig(file, format=kind, dpi=120)
