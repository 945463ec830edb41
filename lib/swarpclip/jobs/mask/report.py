"""The text that maskmap prints."""

from collections.abc import Sequence

from swarpclip.jobs.mask.result import MaskedFrame, MaskResult
from swarpclip.masking.thresholds import BoxFilter, detectable_level, false_positive_rate
from swarpclip.reporting import counted, printable

COMPLETENESS = (0.68, 0.95, 0.99)


def threshold_rows(filters: Sequence[BoxFilter]) -> list[dict[str, object]]:
    return [
        vars(rule)
        | {"false_rate": false_positive_rate(rule)}
        | {f"level_{round(100 * share)}": detectable_level(rule, share) for share in COMPLETENESS}
        for rule in filters
    ]


def thresholds_text(filters: Sequence[BoxFilter]) -> str:
    lines = ["  box  nsigma   count  false rate  level found in 68%, 95%, 99% of boxes (sigma)"]
    form = "{:5d} {:7g} {:7d} {:11.2e}  {:.2f}, {:.2f}, {:.2f}"
    return "\n".join([*lines, *(form.format(*row.values()) for row in threshold_rows(filters))])


def _frame_line(frame: MaskedFrame) -> str:
    found = [counted(n, noun) for n, noun in ((frame.tracks, "track"), (frame.diffuse, "diffuse artifact")) if n]
    return ", ".join([f"{printable(frame.name)}: {frame.masked_fraction:.3%} masked", *found])


def summary_text(result: MaskResult, pairs: str) -> str:
    lines = [_frame_line(frame) for frame in result.frames]
    masks, first = len({frame.mask for frame in result.frames}), result.frames[0]
    lines.append(f"{counted(masks, 'mask')}, such as {first.mask}: {result.masked_fraction:.3%} masked in all")
    if first.weight:
        lines.append(f"{counted(masks, 'masked weight map')}, such as {first.weight}, for WEIGHT_TYPE MAP_WEIGHT")
    if result.two_frame_pixels or result.two_frame_pixels is None:
        area = f" (about {result.two_frame_pixels:,} output pixels)" if result.two_frame_pixels else ""
        action = "both are" if pairs == "both" else "the brighter is"
        hits = " by more than a hit" if "protect_stars" in result.additions and pairs == "both" else ""
        lines.append(f"where only two frames overlap{area}, {action} masked if they disagree{hits}")
    if result.emptied_pixels is not None:
        emptied = f"about {result.emptied_pixels:,}" if result.emptied_pixels else "no"
        lines.append(f"{emptied} output pixels are left with no data")
    lines += [f"wrote {name}" for name in (result.plot, result.regions, result.artifacts, result.bad_pixels) if name]
    return "\n".join(lines)
