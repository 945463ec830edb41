"""Redraw the figures of docs/paper.md, and rewrite its tables."""

import io
import re
from collections.abc import Sequence
from pathlib import Path

import calculations
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from swarpclip.masking.thresholds import (
    PAPER_FILTERS,
    BoxFilter,
    detectable_level,
    false_positive_rate,
    outlier_probability,
    smallest_count,
)

DOCS = Path(__file__).resolve().parents[1]
THRESHOLD = "outlier threshold (sigma)"
SMALL, MEDIUM, LARGE = PAPER_FILTERS
Table = list[Sequence[object]]


def panel(xlabel: str, ylabel: str, **settings: object) -> Axes:
    return Figure(figsize=(5.6, 3.6), layout="constrained").add_subplot(xlabel=xlabel, ylabel=ylabel, **settings)


def save(axes: Axes, name: str) -> None:
    """With a palette, which keeps the committed files small."""
    axes.legend(fontsize=8)
    buffer = io.BytesIO()
    axes.figure.savefig(buffer, format="png", dpi=100)
    Image.open(buffer).convert("RGB").quantize(64, Image.Quantize.FASTOCTREE).save(DOCS / "figures" / f"{name}.png")


def probabilities() -> Table:
    axes = panel(THRESHOLD, "share of pixels", yscale="log", ylim=(1e-5, 1))
    fine, marks = np.linspace(0, 5, 101), np.arange(0.5, 5.1, 0.5).tolist()
    rows: Table = [("Artifact (sigma)", "High, paper's formula", "High, measured", "Low, formula", "Low, measured")]
    for colour, level in (("k", 0.0), ("C0", 0.5), ("C3", 1.0)):
        row: list[object] = [f"{level:g}"]
        for sign, found in zip((1, -1), calculations.outlier_shares(level, marks, 2_000_000), strict=True):
            label = f"artifact of {level:g} sigma" if sign > 0 else None
            curve = [outlier_probability(nsigma, sign * level) for nsigma in fine]
            axes.plot(fine, curve, "-" if sign > 0 else ":", color=colour, label=label)
            axes.plot(marks, found, "^" if sign > 0 else "v", color=colour, markersize=3)
            row += [f"{outlier_probability(2.5, sign * level):.3%}", f"{found[marks.index(2.5)]:.3%}"]
        rows.append(row)
    save(axes, "paper-probabilities")
    return rows


def _cheapest(box: int) -> list[BoxFilter]:
    counts = {nsigma: smallest_count(box, nsigma) for nsigma in (np.arange(1, 101) / 20).tolist()}
    return [BoxFilter(box, nsigma, count) for nsigma, count in counts.items() if count]


def counts() -> Table:
    axes = panel(THRESHOLD, "smallest count", yscale="log")
    rows: Table = [("Box", "Threshold", "Paper's count", "Its false-positive rate", "Smallest count")]
    for colour, rule in enumerate(PAPER_FILTERS):
        rules = _cheapest(rule.box)
        axes.step([r.nsigma for r in rules], [r.count for r in rules], where="post", label=f"{rule.box}x{rule.box}")
        axes.plot(rule.nsigma, rule.count, "x", color=f"C{colour}")
        rate = f"{false_positive_rate(rule):.1e}"
        rows.append((rule.box, rule.nsigma, rule.count, rate, smallest_count(rule.box, rule.nsigma)))
    save(axes, "paper-counts")
    return rows


def levels() -> Table:
    axes = panel(THRESHOLD, "surface brightness found (sigma)", yscale="log")
    for colour, box in enumerate((3, 10, 50)):
        rules = _cheapest(box)
        for share, style in ((0.68, "-"), (0.95, "--"), (0.99, ":")):
            label = f"{box}x{box}" if share == 0.68 else None
            found = [detectable_level(rule, share) for rule in rules]
            axes.plot([rule.nsigma for rule in rules], found, style, color=f"C{colour}", label=label)
    save(axes, "paper-levels")
    rows: Table = [("Box", "Threshold", "Count", "Paper", "68%", "95%", "99%")]
    for box, nsigma, count, stated in (
        (3, 2.0, None, "2"),
        (10, 2.5, None, "1.2 at 95%"),
        (10, 2.5, 7, "1.2 at 95%"),
        (50, 1.0, None, "about 0.25"),
        (50, 2.5, None, "0.5 at 99%"),
        (50, 2.5, 35, "0.5 at 95%"),
    ):
        rule = BoxFilter(box, nsigma, count or smallest_count(box, nsigma))
        rows.append(
            (box, nsigma, rule.count, stated, *(f"{detectable_level(rule, s):.2f}" for s in (0.68, 0.95, 0.99)))
        )
    return rows


def variance() -> Table:
    axes = panel("clipping threshold (sigma)", "excess variance", yscale="log", ylim=(3e-4, 2))
    thresholds, shown = np.arange(1, 4.6, 0.5).tolist(), (2, 2.5, 3, 3.5, 4)
    rows: Table = [("Frames", *(f"{nsigma:g} sigma" for nsigma in shown), "Median stack")]
    for frames in (3, 5, 9, 20):
        excess, median = calculations.excess_variance(frames, thresholds, 2_000_000)
        axes.plot(thresholds, excess, ".-", label=f"{frames} frames")
        rows.append((frames, *(f"{excess[thresholds.index(nsigma)]:.3f}" for nsigma in shown), f"{median:.2f}"))
    axes.axhline(np.pi / 2 - 1, color="k", linewidth=0.8, label="median of many frames")
    save(axes, "paper-variance")
    return rows


def stars() -> Table:
    axes = panel(THRESHOLD, "outliers of one sign in the worst frame")
    ampfracs, thresholds = (0, 0.1, 0.2, 0.3), np.arange(1, 8.1, 0.5).tolist()
    rows: Table = [("Scatter", "A", "Outliers at 2.5 sigma", "At 4 sigma", "At 5 sigma", "Draws with none at 5 sigma")]
    places = [thresholds.index(nsigma) for nsigma in (2.5, 4, 5)]
    for scatter, style in ((0.05, "-"), (0.025, "--")):
        found = calculations.star_outliers(scatter, ampfracs, thresholds, 200).swapaxes(0, 1)
        for colour, (ampfrac, draws) in enumerate(zip(ampfracs, found, strict=True)):
            low, middle, high = np.percentile(draws, (16, 50, 84), axis=0)
            axes.plot(thresholds, middle, style, color=f"C{colour}", label=f"A = {ampfrac:g}" if style == "-" else None)
            cells = [f"{middle[at]:.0f} ({low[at]:.0f} to {high[at]:.0f})" for at in places]
            rows.append((scatter, f"{ampfrac:g}", *cells, f"{np.mean(draws[:, places[-1]] == 0):.0%}"))
    save(axes, "paper-stars")
    return rows


def _completeness(kind: str, at: Sequence[float], schemes: dict[str, tuple[str, BoxFilter]]) -> Table:
    axes = panel("surface brightness (sigma)", "share of the flux masked", ylim=(-0.02, 1.02))
    found = np.array([calculations.completeness(kind, level, list(schemes.values()), seeds=2) for level in at]).T
    rows: Table = [("Surface brightness (sigma)", *(f"{level:g}" for level in at))]
    for label, shares in zip(schemes, found, strict=True):
        axes.plot(at, shares, ".-", label=label)
        rows.append((label, *(f"{share:.1%}" for share in shares)))
    save(axes, f"paper-{kind.replace('_', '-')}")
    return rows


def cosmic_rays() -> Table:
    schemes = {
        "3x3, 1 beyond 4.5, no interpolation": ("NEAREST", SMALL),
        "3x3, 1 beyond 4.5": ("LANCZOS3", SMALL),
        "3x3, 2 beyond 3": ("LANCZOS3", BoxFilter(3, 3.0, 2)),
        "4x4, 2 beyond 3.5": ("LANCZOS3", BoxFilter(4, 3.5, 2)),
    }
    return _completeness("cosmic_rays", (2, 3, 4, 5, 6, 7, 8, 10), schemes)


def tracks() -> Table:
    schemes = {"No interpolation": ("NEAREST", MEDIUM), "Lanczos-3": ("LANCZOS3", MEDIUM)}
    return _completeness("tracks", (0.5, 1, 1.5, 2, 2.5, 3), schemes)


def ghosts() -> Table:
    kernels = {"No interpolation": "NEAREST", "Lanczos-3": "LANCZOS3", "Lanczos-3, measured sky": "LANCZOS3+mesh"}
    schemes = {label: (kernel, LARGE) for label, kernel in kernels.items()}
    return _completeness("ghosts", (0.25, 0.375, 0.5, 0.625, 0.75, 1), schemes)


def main() -> None:
    page = DOCS / "paper.md"
    for experiment in (probabilities, counts, levels, variance, stars, cosmic_rays, tracks, ghosts):
        head, *body = experiment()
        table = "".join(f"| {' | '.join(map(str, row))} |\n" for row in (head, ["---"] * len(head), *body))
        print(f"{experiment.__name__}\n{table}", flush=True)
        text, found = re.subn(rf"(<!-- {experiment.__name__} -->\n\n)(\|.*\n)+", rf"\g<1>{table}", page.read_text())
        if found != 1:
            raise SystemExit(f"{page}: no table follows <!-- {experiment.__name__} -->")
        page.write_text(text)
    print(f"Figures and tables: {page}")


if __name__ == "__main__":
    main()
