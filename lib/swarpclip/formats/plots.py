"""The file formats of plots."""

import importlib.util
import os

from swarpclip.errors import SwarpClipError


def plot_format(path: str) -> str:
    """The format that a name asks for; called early, so that a plot that cannot be made stops the run at once."""
    kind = os.path.splitext(path)[1][1:].lower()
    if kind not in ("png", "pdf", "svg"):
        raise SwarpClipError(f"cannot write {path}: a plot's name must end in .png, .pdf or .svg")
    if importlib.util.find_spec("matplotlib") is None:
        raise SwarpClipError(f"cannot write {path}: a plot needs matplotlib; install swarp-clip with the extra [plot]")
    return kind
