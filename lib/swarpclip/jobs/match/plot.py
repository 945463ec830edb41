"""The table of frames as a picture: one panel for each column."""

import math
from collections.abc import Sequence
from typing import BinaryIO

from swarpclip.jobs.match.result import MatchedFrame
from swarpclip.reporting import printable

_MOST_LABELS = 40


def _columns(frame: MatchedFrame) -> dict[str, float | None]:
    return {
        "stars": frame.stars,
        "shift (px)": frame.shift and math.hypot(*frame.shift),
        "residual (px)": frame.residual,
        "FWHM (px)": frame.fwhm,
        "flux scale": frame.flux_scale,
        "sky": frame.sky,
    }


def draw_frames(file: BinaryIO, kind: str, frames: Sequence[MatchedFrame]) -> None:
    from matplotlib.figure import Figure

    rows, numbers, labelled = (
        [_columns(frame) for frame in frames],
        range(1, len(frames) + 1),
        len(frames) <= _MOST_LABELS,
    )
    figure = Figure(figsize=(12, 1.8 + 0.22 * min(len(frames), _MOST_LABELS)), layout="constrained")
    panels = figure.subplots(1, len(rows[0]), sharey=True)
    out = [number for number, frame in zip(numbers, frames, strict=True) if not frame.used]
    for axes, title in zip(panels, rows[0], strict=True):
        axes.plot([math.nan if row[title] is None else row[title] for row in rows], numbers, "o", markersize=4)
        axes.set_title(title, fontsize=10)
        axes.grid(alpha=0.3)
        axes.locator_params(axis="x", nbins=3)
        axes.ticklabel_format(axis="x", useOffset=False)
        for number in out:
            axes.axhspan(number - 0.5, number + 0.5, color="tab:red", alpha=0.15, linewidth=0)
    panels[0].set_ylim(len(frames) + 0.5, 0.5)
    if labelled:
        labels = [printable(f.name)[-36:] + (f" ({f.reason.partition(':')[0]})" if f.reason else "") for f in frames]
        panels[0].set_yticks(numbers, labels, fontsize=8, parse_math=False)
    else:
        panels[0].set_ylabel("frame")
    figure.suptitle(f"{len(frames) - len(out)} of {len(frames)} frames matched" + "; red ones are left out" * bool(out))
    figure.savefig(file, format=kind, dpi=100)
