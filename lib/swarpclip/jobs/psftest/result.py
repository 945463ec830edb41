"""What the PSF test found."""

from dataclasses import dataclass
from typing import Any, Literal

from swarpclip.masking.thresholds import BoxFilter
from swarpclip.psf.change import StarChange
from swarpclip.psf.verdict import Settings

Verdict = Literal["safe", "marginal", "unsafe"]


@dataclass(frozen=True)
class Check:
    """The clip (a box of 1) or one filter, in its worst frame.

    It is unsafe if the `outliers` of a star without noise trigger it, and marginal if they do not but its `chance` of
    being triggered with noise exceeds the accepted risk. `frames` are the files for which it is either.
    """

    rule: BoxFilter
    verdict: Verdict
    outliers: int
    chance: float
    frames: tuple[str, ...]


@dataclass(frozen=True)
class AssessedFrame:
    """One input file. Lengths are in pixels of the stack.

    `outliers` are the pixels of one sign that a bright star loses to the clip, and `peak` is its largest outlier in
    sigma. `flux_ratio` and `offset` compare its stars with the other frames'; they are 1 and 0 unless measured.
    """

    path: str
    safe: bool
    fwhm: float
    outliers: int
    peak: float
    flux_ratio: float
    offset: float


@dataclass(frozen=True)
class PsfTestResult:
    """`curve` pairs each threshold with the largest count of same-sign outliers; `frames` run from the worst down.

    `min_ampfrac` is the smallest safe A, if there is one. `recommended` are the settings to use with
    `combine_type`. That is FILTERED where A would have to exceed 0.5, unless thresholds that are safe for the paper's
    method were asked for. Each of the `seeing_bins`, given in the same case, is safe alone with the tested settings
    and `bin_ampfrac`. `star_changes` is what the tested clip does to the brightest star, and to one a tenth as bright.

    `safe` speaks only of what could be tested. It leaves out the `untested` files, the `skipped` chips of other files,
    and the position and flux of the `unplaced` files. The stars of `mismatched` files differ from the others' in those.
    """

    safe: bool
    settings: Settings
    flux: float
    risk: float
    curve: tuple[tuple[float, int], ...]
    clip: Check
    filters: tuple[Check, ...]
    frames: tuple[AssessedFrame, ...]
    untested: tuple[str, ...]
    min_ampfrac: float | None
    recommended: Settings | None
    seeing_bins: tuple[tuple[str, ...], ...]
    bin_ampfrac: float
    warnings: tuple[str, ...]
    combine_type: Literal["CLIPPED", "FILTERED"] = "CLIPPED"
    star_changes: tuple[StarChange, ...] = ()
    skipped: tuple[str, ...] = ()
    unplaced: tuple[str, ...] = ()
    mismatched: tuple[str, ...] = ()

    @property
    def complete(self) -> bool:
        """Whether every frame was compared with others in full."""
        return len(self.frames) > 1 and not (self.untested or self.skipped or self.unplaced)

    @property
    def responsible(self) -> tuple[str, ...]:
        """The files in which a bright star would be clipped or masked, the worst first."""
        return tuple(frame.path for frame in self.frames if not frame.safe)

    def summary(self) -> dict[str, Any]:
        """The object that --json prints."""
        widths = {frame.path: round(frame.fwhm, 2) for frame in self.frames}
        return {
            "safe": self.safe,
            "A": self.settings.ampfrac,
            "min_A": self.min_ampfrac,
            "flux": self.flux,
            "risk": self.risk,
            "curve": [{"nsigma": nsigma, "count": count} for nsigma, count in self.curve],
            "clip": {"nsigma": self.clip.rule.nsigma, **_outcome(self.clip)},
            "filters": [{**vars(check.rule), **_outcome(check)} for check in self.filters],
            "responsible": list(self.responsible),
            "frames": [_rounded(frame) for frame in self.frames],
            "star_changes": [_rounded(change) for change in self.star_changes],
            "complete": self.complete,
            "untested": list(self.untested),
            "skipped": list(self.skipped),
            "unplaced": list(self.unplaced),
            "mismatched": list(self.mismatched),
            "combine_type": self.combine_type,
            "recommended": self.recommended
            and {
                "A": self.recommended.ampfrac,
                "clip_sigma": self.recommended.clip_sigma,
                "filters": [dict(vars(rule)) for rule in self.recommended.filters],
            },
            "seeing_bins": [
                {"A": self.bin_ampfrac, "fwhm": [widths[paths[0]], widths[paths[-1]]], "files": list(paths)}
                for paths in self.seeing_bins
            ],
            "warnings": list(self.warnings),
        }


def _rounded(record: AssessedFrame | StarChange) -> dict[str, Any]:
    return {key: round(value, 3) if isinstance(value, float) else value for key, value in vars(record).items()}


def _outcome(check: Check) -> dict[str, Any]:
    return {
        "verdict": check.verdict,
        "outliers": check.outliers,
        "chance": round(check.chance, 4),
        "frames": list(check.frames),
    }
