"""Co-addition of astronomical images with artifact removal.

The names in `__all__` are the public API (docs/python.md), and keep working from release to release. Everything in
the subpackages is internal. They are imported on first use, so that the tools start quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from swarpclip.errors import SwarpClipError
from swarpclip.version import VERSION

if TYPE_CHECKING:
    from swarpclip.jobs.coadd import stack
    from swarpclip.jobs.mask.result import MaskResult
    from swarpclip.jobs.mask.run import maskmap
    from swarpclip.jobs.match.result import MatchResult
    from swarpclip.jobs.match.run import matchframes
    from swarpclip.jobs.psf_files import Psf, read_psfex, read_stack_psf
    from swarpclip.jobs.psftest.result import PsfTestResult
    from swarpclip.jobs.psftest.run import psfhomtest
    from swarpclip.jobs.stack.result import StackResult
    from swarpclip.stacking.in_memory import ClipResult, clip

__version__ = VERSION
__all__ = [
    "ClipResult",
    "MaskResult",
    "MatchResult",
    "Psf",
    "PsfTestResult",
    "StackResult",
    "SwarpClipError",
    "clip",
    "maskmap",
    "matchframes",
    "psfhomtest",
    "read_psfex",
    "read_stack_psf",
    "stack",
]

_HOMES = {
    "jobs.coadd": ("stack",),
    "jobs.mask.result": ("MaskResult",),
    "jobs.mask.run": ("maskmap",),
    "jobs.match.result": ("MatchResult",),
    "jobs.match.run": ("matchframes",),
    "jobs.psf_files": ("Psf", "read_psfex", "read_stack_psf"),
    "jobs.psftest.result": ("PsfTestResult",),
    "jobs.psftest.run": ("psfhomtest",),
    "jobs.stack.result": ("StackResult",),
    "stacking.in_memory": ("clip", "ClipResult"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
