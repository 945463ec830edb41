"""How the files that go with a frame are named: its text header, weight map, mask and resampled copy."""

import os
import re
from collections import Counter
from collections.abc import Sequence

from swarpclip.formats.text import split_selector

MASK_SUFFIX = ".mask.fits"
MASKED_WEIGHT_SUFFIX = ".masked.weight.fits"
PRODUCT_KEY = "SWCLPROD"  # This card marks masks and weight maps that we wrote.

PACKINGS = (".fz", ".gz", ".bz2", ".xz", ".zip", ".Z")  # A .Z is not read, but is found, to be told so.

_PACKED = re.compile(rf"({'|'.join(map(re.escape, PACKINGS))})$", re.IGNORECASE)


def unpacked_name(path: str) -> str:
    return _PACKED.sub("", path)


def stem(path: str) -> str:
    """`dir/NAME` for `dir/NAME.fits`, packed or not and whatever the usual ending."""
    return os.path.splitext(unpacked_name(path))[0]


def companions(path: str, suffix: str) -> list[str]:
    """The names under which to look for a file with this suffix; the last forms are SWarp's for compressed files."""
    stems = dict.fromkeys((stem(path), os.path.splitext(path)[0]))
    return [base + suffix + packing for base in stems for packing in ("", *PACKINGS)]


def find_companion(path: str, suffix: str) -> str | None:
    return next(
        (name for name in companions(path, suffix) if name != path and os.path.exists(split_selector(name)[0])), None
    )


def _parts(path: str) -> list[str]:
    return os.path.abspath(path).split(os.sep)[1:]


def companion_paths(paths: Sequence[str], suffix: str = MASK_SUFFIX, folder: str = "") -> list[str]:
    """Where the masks or text headers of these distinct files go: beside them, or in `folder`.

    In a folder, files of the same name keep as many of their parent folders as it takes to tell them apart.
    """
    if not folder:
        return [stem(path) + suffix for path in paths]
    parts = [_parts(stem(path)) for path in paths]
    depths = [1] * len(paths)
    while True:
        tails = [os.path.join(*whole[-depth:]) for whole, depth in zip(parts, depths, strict=True)]
        uses = Counter(tails)
        clashing = [i for i, tail in enumerate(tails) if uses[tail] > 1 and depths[i] < len(parts[i])]
        if not clashing:
            return [os.path.join(folder, tail + suffix) for tail in tails]
        for index in clashing:
            depths[index] += 1


def places_in_folder(path: str, folder: str) -> list[str]:
    """Where `companion_paths` may have put this file's companions, as names of the file itself; the longest first."""
    parts = _parts(path)
    return [os.path.join(folder, *parts[start:]) for start in range(len(parts))] if folder else [path]


def find_in_folder(path: str, suffix: str, folder: str = "") -> str | None:
    """The companion that `companion_paths` gave this file, whichever other files it was listed with."""
    return next(filter(None, (find_companion(place, suffix) for place in places_in_folder(path, folder))), None)


def resampled_weight_suffix(suffix: str) -> str:
    base, dot, ending = suffix.rpartition(".")
    return f"{base}.weight.{ending}" if dot else suffix + ".weight.fits"


def resampled_stems(frames: Sequence[tuple[str, int]]) -> list[str]:
    """SWarp's names, less folder and suffix, for frames given as (path, HDU number)."""
    taken: set[str] = set()
    versions: Counter[str] = Counter()
    stems = []
    for path, hdu in frames:
        base, number = os.path.basename(stem(path)), f".{hdu:04d}" if hdu else ""
        name = base + number
        while name in taken:
            versions[base + number] += 1
            name = f"{base}_v{versions[base + number] + 1}{number}"
        taken.add(name)
        stems.append(name)
    return stems
