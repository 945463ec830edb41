"""The paper's figure for the frames at hand: outliers on a bright star against the threshold, for several A."""

from collections.abc import Sequence
from typing import BinaryIO

import numpy as np

from swarpclip.psf.scenes import TrialStar
from swarpclip.psf.verdict import Settings, curves


def draw_curves(file: BinaryIO, kind: str, scenes: Sequence[TrialStar], settings: Settings, flux: float) -> None:
    from matplotlib.figure import Figure

    ampfracs = sorted({0.0, 0.1, 0.2, 0.3, 0.5, settings.ampfrac})
    thresholds = np.arange(1, max(6, min(max(rule.nsigma for rule in settings.rules), 12)) + 0.1, 0.25).tolist()
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    for ampfrac, counts in zip(ampfracs, curves(scenes, ampfracs, thresholds), strict=True):
        axes.plot(thresholds, counts, linewidth=3 if ampfrac == settings.ampfrac else 1.2, label=f"A = {ampfrac:g}")
    for rule in settings.rules:
        axes.plot(rule.nsigma, rule.count, "kx")
        label = "clip" if rule is settings.rules[0] or rule.box == 1 else f"{rule.box}x{rule.box}"
        axes.annotate(label, (rule.nsigma, rule.count), xytext=(4, 4), textcoords="offset points")
    axes.set_yscale("symlog", linthresh=1, linscale=0.4)
    axes.set_ylim(bottom=0)
    axes.set_xlabel("outlier threshold (sigma)")
    axes.set_ylabel("outliers of one sign in the worst frame")
    axes.set_title(f"A star of {flux:,.0f} times the sky noise; crosses mark the limits", fontsize=10)
    figure.legend(loc="outside right upper")
    figure.savefig(file, format=kind, dpi=110)
