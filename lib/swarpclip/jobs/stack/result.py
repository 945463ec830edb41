"""What a run of swarp-clip wrote and found."""

from dataclasses import dataclass, field, replace


@dataclass(frozen=True, kw_only=True)
class StackResult:
    """What a run wrote and found. Names are None for files that were not written."""

    image: str | None = None
    weight: str | None = None
    count: str | None = None
    rms: str | None = None
    variance: str | None = None
    noise: str | None = None
    flags: str | None = None
    psf: str | None = None
    table: str | None = None
    log: str | None = None
    resampled: list[str] = field(default_factory=list)
    masks: list[str] = field(default_factory=list)  # Those that FILTERED kept in MASK_DIR.
    combine_type: str
    width: int
    height: int
    frames: int
    frames_used: int
    covered_fraction: float = 0.0  # Of the grid: where any frame has data.
    shallow_fraction: float = 0.0  # Of that area: under three frames deep, so that no median can outvote an artifact.
    values: int = 0
    rejected: int = 0
    listed: int = 0
    emptied_pixels: int = 0  # Where every frame was rejected, or masked by FILTERED.
    masked_fraction: float = 0.0  # Of the frames' pixels, under FILTERED.
    warnings: list[str] = field(default_factory=list)


def after_filtering(final: StackResult, first: StackResult) -> StackResult:
    """The result of FILTERED, from those of its last and its first pass."""
    emptied = round((first.covered_fraction - final.covered_fraction) * final.width * final.height)
    kept = ("table", "log", "masks", "shallow_fraction", "listed", "masked_fraction")
    return replace(final, emptied_pixels=max(emptied, 0), **{name: getattr(first, name) for name in kept})
