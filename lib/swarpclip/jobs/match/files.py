"""The frames with the text headers that they had, and the text headers that they get.

The solution starts from the image's header and from a text header of someone else's that is not being replaced. What
matchframes itself wrote is never read, so a second run gives the same files.
"""

import copy
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from swarpclip.errors import SwarpClipError, blaming
from swarpclip.formats import names
from swarpclip.formats.fits.cards import Card, Header
from swarpclip.formats.fits.hdus import Hdu, scan
from swarpclip.formats.outputs import Outputs, make_folder_for
from swarpclip.formats.swarp import head
from swarpclip.formats.swarp.config import Config
from swarpclip.formats.swarp.head_writer import Block, format_blocks, kept_blocks
from swarpclip.formats.text import split_selector
from swarpclip.formats.wcs.reading import WCS_KEYS, read_astrometry
from swarpclip.frames import selection
from swarpclip.frames.arguments import exposures
from swarpclip.frames.finding import find_frames
from swarpclip.frames.frame import Frame
from swarpclip.reporting import Remarks, log, some

_ASTROMETRY_KEYS = "ASTIRMS1", "ASTIRMS2", "ASTRRMS1", "ASTRRMS2", "ASTINST", "FGROUPNO"
_FLUX_KEYS = "PHOTIRMS", "PHOTRRMS", "PHOTINST", "PHOTLINK", "MAGZEROP"


@dataclass(frozen=True)
class Wishes:
    """Where the text headers go, and which parts of the solution they hold."""

    folder: str
    suffix: str
    force: bool
    astrometry: bool
    flux: bool
    flux_key: str

    def solves(self, key: str) -> bool:
        if WCS_KEYS.fullmatch(key) or key in _ASTROMETRY_KEYS:
            return self.astrometry
        return self.flux if key == self.flux_key or key in _FLUX_KEYS else key == "USEFRAME"

    def spares(self, key: str) -> bool:
        """Whether a card belongs to a part that is to be left alone."""
        return not self.solves(key) and bool(WCS_KEYS.fullmatch(key) or key == self.flux_key)


@dataclass(frozen=True)
class HeadFile:
    """The text header of one FITS file. `earlier` are the blocks that it inherits, and `places` its frames' blocks."""

    path: str
    earlier: Mapping[int, Header]
    places: Mapping[int, int]
    blocks: int
    images: int
    marked: frozenset[int]  # The HDUs that someone else has marked USEFRAME = F.


class _WithHeads(Config):
    """A configuration under which files have these text headers, or none, and no masks: those come from a stack."""

    def __init__(self, config: Config, heads: Sequence[str | None]) -> None:
        vars(self).update(copy.deepcopy(vars(config)))
        for keyword in ("HEADER_SUFFIX", "HEADER_DIR", "MASK_SUFFIX", "MASK_DIR"):
            self.set(keyword, "")
        self._values["HEADER_NAME"] = tuple(heads)


def _foreign(name: str | None) -> bool:
    try:
        return name is not None and kept_blocks(name) is None
    except SwarpClipError:
        return True


def _same(first: str | None, second: str) -> bool:
    return first is not None and os.path.realpath(first) == os.path.realpath(second)


def _targets(paths: Sequence[str], wishes: Wishes) -> dict[str, str]:
    targets = dict(zip(paths, names.companion_paths(paths, wishes.suffix, wishes.folder), strict=True))
    owners: dict[str, str] = {}
    for path, target in targets.items():
        if (owner := owners.setdefault(os.path.realpath(target), path)) != path:
            raise SwarpClipError(f"{target} would be the text header of both {owner} and {path}; give each frame once")
    if not wishes.force and (theirs := [name for name in targets.values() if os.path.isfile(name) and _foreign(name)]):
        raise SwarpClipError(
            f"{some(theirs)}: not written by matchframes; replace with --force, or keep as the starting point "
            "with -o DIR or --suffix"
        )
    return targets


def _inherited(source: str | None, target: str, wishes: Wishes) -> list[Header] | None:
    """The cards of earlier text headers that still count: those of a replaced one only for a part left alone."""
    if source and not _same(source, target):
        return kept_blocks(source) or head.read_blocks(source)
    if (wishes.astrometry and wishes.flux) or not os.path.isfile(target):
        return None
    blocks = kept_blocks(target) or head.read_blocks(target)
    return [{key: value for key, value in block.items() if wishes.spares(key)} for block in blocks]


def _layout(path: str, hdus: Sequence[Hdu], chosen: Sequence[Hdu]) -> tuple[dict[int, int], int]:
    """Each image's block, and the number of blocks: where SWarp looks for them, if that can tell them apart."""
    images = selection.images_of(hdus)
    sky = [hdu for hdu in images if hdu in chosen or not selection.is_auxiliary(hdu)]
    places = {hdu.number: max(hdu.number, 1) - 1 for hdu in sky}
    if len(set(places.values())) < len(sky):
        log.warning("%s: plain SWarp would give its first two images the same text header; split the file for it", path)
        return {hdu.number: place for place, hdu in enumerate(images)}, len(images)
    count = max(places.values()) + 1
    # Readers pair blocks with images in order when the two are equal in number.
    while [b["AT"] for b in selection.pair_blocks(sky, hdus, [{"AT": n} for n in range(count)], path)] != [
        *places.values()
    ]:
        count += 1
    return places, count


def _head_file(path: str, target: str, source: str | None, frames: Sequence[Frame], wishes: Wishes) -> HeadFile:
    hdus, numbers = scan(path), {frame.image.hdu for frame in frames}
    chosen = [hdu for hdu in hdus if hdu.number in numbers]
    places, count = _layout(path, hdus, chosen)
    earlier: dict[int, Header] = {}
    if blocks := _inherited(source, target, wishes):
        sky = [hdu for hdu in hdus if hdu.number in places]
        paired = selection.pair_blocks(sky, hdus, blocks, source or target)
        earlier = {hdu.number: block for hdu, block in zip(sky, paired, strict=True)}
    headers = {hdu.number: hdus[0].header | hdu.header | earlier.get(hdu.number, {}) for hdu in chosen}
    marked = frozenset(number for number, header in headers.items() if header.get("USEFRAME") is False)
    return HeadFile(target, earlier, places, count, len(places), marked)


def _with_kept_wcs(frame: Frame, file: HeadFile) -> Frame:
    block = file.earlier.get(frame.image.hdu, {})
    if frame.head or not any(map(WCS_KEYS.fullmatch, block)):
        return frame
    with blaming(file.path):
        return replace(frame, astrometry=read_astrometry(head.overlay(frame.astrometry.cards, block)))


def find_inputs(arguments: Sequence[str], config: Config, wishes: Wishes) -> tuple[list[Frame], dict[str, HeadFile]]:
    """The frames, and the text header of each of their files."""
    if stacks := [name for name in arguments if _same(name, config["IMAGEOUT_NAME"])]:
        log.warning("leaving out %s, which is the stack's name: its text header would fix the stack's grid", stacks[0])
    kept = exposures([name for name in arguments if name not in stacks], config, Remarks())
    paths = [split_selector(argument)[0] for argument in kept]
    targets = _targets(list(dict.fromkeys(paths)), wishes)
    suffix = config["HEADER_SUFFIX"]
    sources = [
        config.nth("HEADER_NAME", index)
        or (suffix and config["HEADER_DIR"] and names.find_in_folder(path, suffix, config["HEADER_DIR"]))
        or (suffix and names.find_companion(path, suffix))
        or None
        for index, path in enumerate(paths)
    ]
    for index, path in enumerate(paths):  # In HEADER_DIR, a text header that is replaced must not hide the frame's own.
        if _same(sources[index], targets[path]) and suffix:
            sources[index] = names.find_companion(path, suffix)
    read = [
        name if _foreign(name) and not _same(name, targets[path]) else ""
        for name, path in zip(sources, paths, strict=True)
    ]
    frames = find_frames(kept, _WithHeads(config, read), marked_too=True)
    by_file: dict[str, list[Frame]] = {}
    for frame in frames:
        if any(other.image.hdu == frame.image.hdu for other in by_file.setdefault(frame.file, [])):
            cube = "=" in frame.selector
            advice = "planes of a cube would share one text header, so split it" if cube else "give each frame once"
            raise SwarpClipError(f"{frame.name}: listed more than once; {advice}")
        by_file[frame.file].append(frame)
    files = {
        path: _head_file(path, targets[path], sources[own[0].file_index], own, wishes) for path, own in by_file.items()
    }
    return [_with_kept_wcs(frame, files[frame.file]) for frame in frames], files


def reserve(outputs: Outputs, files: Mapping[str, HeadFile]) -> None:
    for file in files.values():
        make_folder_for(file.path)
        if not os.access(os.path.dirname(file.path) or ".", os.W_OK):
            raise SwarpClipError(
                f"cannot write {file.path}: the folder is read-only; choose another with -o DIR, and stack with "
                "-HEADER_DIR DIR"
            )
        outputs.reserve(file.path)


def write(outputs: Outputs, file: HeadFile, solved: Mapping[int, Sequence[Card]], wishes: Wishes) -> None:
    """`solved` are the cards for each HDU that was matched or left out."""
    blocks = [Block([], {})] * file.blocks
    for number, place in file.places.items():
        kept = file.earlier.get(number, {})
        if number in solved:
            kept = {key: value for key, value in kept.items() if not wishes.solves(key)}
        blocks[place] = Block(solved.get(number, []), kept)
    with outputs.open(file.path) as output:
        output.write(format_blocks(blocks))
