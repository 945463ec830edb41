"""What the user has chosen to look for."""

from dataclasses import dataclass

from swarpclip.masking.thresholds import PAPER_FILTERS, BoxFilter

ADDITIONS = ("diffuse", "tracks", "protect_stars", "grow", "borders", "calibrate")


@dataclass(frozen=True, kw_only=True)
class MaskMethod:
    """With none of the ADDITIONS, this is the published method."""

    filters: tuple[BoxFilter, ...] = PAPER_FILTERS
    independent: bool = False
    brighter_only: bool = False  # Of two frames that disagree where there is no third.
    diffuse: bool = True
    tracks: bool = True
    protect_stars: bool = True
    grow: bool = True
    borders: bool = True
    calibrate: bool = True
    defects: bool = True

    @property
    def reads_frames(self) -> bool:
        return self.protect_stars or self.borders

    @property
    def finds_defects(self) -> bool:
        return self.defects and self.protect_stars

    @property
    def additions(self) -> list[str]:
        return [name for name in ADDITIONS if getattr(self, name)]
