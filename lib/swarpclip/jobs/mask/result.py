"""What a run of maskmap wrote and found."""

from dataclasses import dataclass, field

from swarpclip.masking.thresholds import BoxFilter


@dataclass(frozen=True, kw_only=True)
class MaskedFrame:
    """One row of the table's FRAMES; `weight` is None unless masked weights were asked for."""

    file: str
    hdu: int
    mask: str
    weight: str | None
    masked_pixels: int
    masked_fraction: float
    tracks: int
    diffuse: int
    protected_outliers: int  # Put down to the PSF or to saturation.

    @property
    def name(self) -> str:
        return f"{self.file}[{self.hdu}]" if self.hdu else self.file


@dataclass(frozen=True, kw_only=True)
class MaskResult:
    """Areas are in output pixels, estimated from one in 16; they are None for a table without binned maps."""

    table: str
    filters: tuple[BoxFilter, ...]
    additions: list[str]
    frames: list[MaskedFrame]
    masked_fraction: float
    two_frame_pixels: int | None
    emptied_pixels: int | None  # Where the masks leave no frame.
    plot: str | None = None
    regions: str | None = None
    artifacts: str | None = None
    bad_pixels: str | None = None
    warnings: list[str] = field(default_factory=list)
