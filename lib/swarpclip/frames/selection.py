"""Which images of a file are meant, and which images or text headers of other files go with them."""

import re
from collections.abc import Sequence

from swarpclip.errors import SwarpClipError
from swarpclip.formats.fits import cards, cubes
from swarpclip.formats.fits.cards import Header
from swarpclip.formats.fits.hdus import Hdu
from swarpclip.reporting import counted

_NOT_SKY = re.compile(
    r"(?:^|[^A-Z])(?:MASKS?|MSK|BPM|DQ|DQMASK|QUAL(?:ITY)?|FLAGS?|FLG|I?VAR|INVVAR|VARIANCE|ERR|ERRORS?|RMS|SIGMA|UNC"
    r"|UNCERT(?:AINTY)?|STAT|NOISE|WHT|WGT|WT|WTMAP|WEIGHTS?|CTX|CON|SAMP|TIME|AREA|EXPMAP|WCSDVARR|D2IMARR|PSFIMAGE)"
    r"(?:$|[^A-Z])"
)


def images_of(hdus: Sequence[Hdu]) -> list[Hdu]:
    return [hdu for hdu in hdus if hdu.plane]


def kind_of(hdu: Hdu) -> str:
    return cards.word(hdu.header, "EXTTYPE") or hdu.name


def is_auxiliary(hdu: Hdu) -> bool:
    """Whether its name says that an image is a mask, a variance or the like."""
    return any(_NOT_SKY.search(name) for name in (kind_of(hdu), hdu.name))


def is_lookup_table(hdu: Hdu) -> bool:
    """Whether an image is part of another's WCS."""
    return hdu.name in ("WCSDVARR", "D2IMARR")


def select(path: str, hdus: Sequence[Hdu], selector: str) -> list[Hdu]:
    """The images that `path[selector]` means: a number, a name or NAME,VERSION; all of them without one.

    A last part `plane=3` chooses a plane of each cube. In a file of one cube, so does a selector that names no HDU.
    """
    selector, choice = cubes.split_plane(selector)
    if choice:
        found = select(path, hdus, selector)
        sky = [hdu for hdu in found if selector or not is_auxiliary(hdu)]
        return [cubes.choose_plane(hdu, choice) for hdu in sky or found]
    images = images_of(hdus)
    if not images:
        raise SwarpClipError(f"{path}: there is no image in it")
    name, _, version = (part.strip() for part in selector.upper().partition(","))
    if not selector:
        return images
    if re.fullmatch(r"[0-9]{1,9}", selector):
        chosen = [hdu for hdu in images if hdu.number == int(selector)]
    else:
        chosen = [
            hdu
            for hdu in images
            if name in (hdu.name, kind_of(hdu), "PRIMARY" if hdu.number == 0 else None)
            and version in ("", cards.word(hdu.header, "EXTVER", "1"))
        ]
    if not chosen and len(images) == 1 and cubes.depth(images[0]) > 1:
        return [cubes.choose_plane(images[0], selector)]
    if not chosen:
        known = ", ".join(f"{hdu.number} {kind_of(hdu)}".strip() for hdu in images[:8])
        raise SwarpClipError(f"{path}: no image is HDU [{selector}]; it has {known}{', ...' * (len(images) > 8)}")
    return chosen


def image_groups(chosen: Sequence[Hdu], hdus: Sequence[Hdu]) -> list[list[int]]:
    """Sets of a file's images, by HDU number, that another file might have one item for each of."""
    images, wanted = images_of(hdus), {hdu.number for hdu in chosen}
    groups = (images, [hdu for hdu in images if not is_auxiliary(hdu)])
    numbers = [[hdu.number for hdu in group] for group in groups]
    return [group for group in numbers if wanted <= set(group)]


def pair_images(chosen: Sequence[Hdu], hdus: Sequence[Hdu], offered: Sequence[Hdu], name: str) -> list[Hdu]:
    """For each chosen image of a file, its partner among those `offered` by the file called `name`.

    A partner that is a cube gives the same plane as the image's own.
    """
    return [
        cubes.choose_plane(other, str(own.plane.layer + 1)) if own.plane and cubes.depth(other) > 1 else other
        for own, other in zip(chosen, _partner_hdus(chosen, hdus, offered, name), strict=True)
    ]


def _partner_hdus(chosen: Sequence[Hdu], hdus: Sequence[Hdu], offered: Sequence[Hdu], name: str) -> list[Hdu]:
    by_name = {hdu.name: hdu for hdu in offered}
    own_names = [hdu.name for hdu in images_of(hdus)]
    unique = len(by_name) == len(offered) and len(set(own_names)) == len(own_names)
    if unique and all(hdu.name and hdu.name in by_name for hdu in chosen):
        return [by_name[hdu.name] for hdu in chosen]
    for group in (*image_groups(chosen, hdus), [hdu.number for hdu in chosen]):
        if len(group) == len(offered):
            return [offered[group.index(hdu.number)] for hdu in chosen]
    by_number = {hdu.number: hdu for hdu in offered}
    if all(hdu.number in by_number for hdu in chosen):
        return [by_number[hdu.number] for hdu in chosen]
    if len(offered) == 1 and name.endswith("]"):
        return [offered[0]] * len(chosen)
    raise SwarpClipError(f"{name} has {counted(len(offered), 'image')} for {counted(len(chosen), 'frame')}")


def pair_blocks(chosen: Sequence[Hdu], hdus: Sequence[Hdu], blocks: Sequence[Header], name: str) -> list[Header]:
    """For each chosen image, its block of the text header called `name`."""
    for group in image_groups(chosen, hdus):
        if len(group) == len(blocks):
            return [blocks[group.index(hdu.number)] for hdu in chosen]
    places = [max(hdu.number, 1) - 1 for hdu in chosen]  # SWarp's rule.
    if max(places) >= len(blocks) or len(set(places)) < len(places):
        needed = counted(len(image_groups(chosen, hdus)[-1]), "image")
        raise SwarpClipError(f"{name} has {counted(len(blocks), 'block')} for {needed}; each needs one, closed by END")
    return [blocks[place] for place in places]
