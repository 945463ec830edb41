"""PSFEx's .psf files: one binary table for each chip, whose column PSF_MASK holds a polynomial of images."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from swarpclip.arrays import Array
from swarpclip.errors import SwarpClipError, blaming
from swarpclip.formats.fits.bintable import columns, padding, table_header
from swarpclip.formats.fits.cards import Card, Header, integer, number, optional_number, word
from swarpclip.formats.fits.hdus import Hdu, scan
from swarpclip.formats.fits.storage import opened
from swarpclip.formats.text import split_selector
from swarpclip.psf.model import PsfModel, Variable, exponents
from swarpclip.reporting import log

MAX_VARIABLES = 16
MAX_SIDE = 2048
_POSITION = re.compile(r"([XY])[A-Z]*_(IMAGE|WORLD|FOCAL|MAMA)(_DBL)?|([XY])")


def _has_model(header: Header) -> bool:
    return any(key.startswith("TTYPE") and word(header, key) == "PSF_MASK" for key in header)


def _planes(header: Header, row: bytes, name: str) -> Array:
    """PSF_MASK as [term, y, x]."""
    column = next((column for column in columns(header) if column.name == name), None)
    if column is None or column.letter not in "ED":
        raise SwarpClipError("the column PSF_MASK does not hold floating-point numbers")
    repeat = column.repeat
    if column.start + column.size > len(row):
        raise SwarpClipError("the table is shorter than its column PSF_MASK")
    axes = [int(size) for size in re.findall(r"\d{1,9}", word(header, f"TDIM{column.number}"))]
    if len(axes) < 2:
        axes = [integer(header, "PSFAXIS1"), integer(header, "PSFAXIS2")]
    width, height = axes[:2]
    if not (3 <= width <= MAX_SIDE and 3 <= height <= MAX_SIDE):
        raise SwarpClipError(f"the model is {width}x{height}; its sides must be 3 to {MAX_SIDE} pixels")
    if repeat == 0 or repeat % (width * height):
        raise SwarpClipError(f"the {repeat} values of PSF_MASK do not make images of {width}x{height}")
    return np.frombuffer(row, ">f4" if column.letter == "E" else ">f8", repeat, column.start).reshape(-1, height, width)


def _variable(header: Header, index: int) -> Variable:
    name = word(header, f"POLNAME{index}", "XY"[index - 1] if index <= 2 else f"variable {index}")
    middle, span = (optional_number(header, f"{key}{index}") for key in ("POLZERO", "POLSCAL"))
    if middle is None or span is None:
        raise SwarpClipError(f"the card POLZERO{index} or POLSCAL{index} is missing")
    if max(abs(middle), abs(span)) > 1e30:
        raise SwarpClipError(f"the card POLZERO{index} or POLSCAL{index} is out of range")
    # A variable that was the same for all stars says nothing about other values.
    match = _POSITION.fullmatch(name) if abs(span) > 1e-30 else None
    return Variable(name, "XY".index(match[1] or match[4]) if match else None, middle, span)


def _polynomial(header: Header, terms: int) -> tuple[tuple[Variable, ...], list[tuple[int, ...]]]:
    """The variables and their powers in each term. Reduced headers lack the counts, and may lack the groups."""
    present = sum(f"POLZERO{index}" in header for index in range(1, MAX_VARIABLES + 1))
    count = integer(header, "POLNAXIS", present)
    if not 0 <= count <= MAX_VARIABLES:
        raise SwarpClipError(f"POLNAXIS is {count}; it must be 0 to {MAX_VARIABLES}")
    groups = [integer(header, f"POLGRP{index}", 1) for index in range(1, count + 1)]
    if not all(1 <= group <= MAX_VARIABLES for group in groups):
        raise SwarpClipError(f"the POLGRP cards must be 1 to {MAX_VARIABLES}")
    degrees = [integer(header, f"POLDEG{g}") if g in groups else 0 for g in range(1, max(groups, default=0) + 1)]
    powers = exponents([group - 1 for group in groups], degrees, terms + 1)
    if len(powers) != terms:
        raise SwarpClipError(f"the POLDEG and POLGRP cards do not fit the {terms} images in PSF_MASK")
    if terms == 1:
        return (), [()]
    return tuple(_variable(header, index) for index in range(1, count + 1)), powers


def model_in(header: Header, row: bytes, column: str = "PSF_MASK") -> PsfModel | None:
    if "PSF_SAMP" not in header:
        raise SwarpClipError("the card PSF_SAMP is missing")
    if header.get("ACCEPTED") == 0 or (sampling := number(header, "PSF_SAMP", 0)) == 0:
        return None
    if not 0.01 <= sampling <= 100:
        raise SwarpClipError(f"PSF_SAMP is {sampling:g}; it must lie between 0.01 and 100")
    planes = _planes(header, row, column)
    with np.errstate(invalid="ignore"):
        if not planes.any():
            return None
        if not (np.abs(planes) < 1e30).all():
            raise SwarpClipError("the model holds NaN or infinite values; fit it again")
    variables, powers = _polynomial(header, len(planes))
    return PsfModel(planes.astype(float), sampling, variables, tuple(powers))


def row_of(path: str, table: Hdu) -> bytes:
    if len(table.axes) != 2 or table.axes[1] != 1:
        raise SwarpClipError("the table of a PSFEx model must have exactly one row")
    with opened(path) as content:
        return content.read(table.offset, table.axes[0])


def is_model(name: str) -> bool:
    """Whether a file holds PSFEx models, whatever it is called."""
    return any(_has_model(hdu.header) for hdu in scan(split_selector(name)[0]))


def read_models(name: str) -> list[PsfModel | None]:
    """The model of each chip in order, or of chip n for `file[n]`; None where PSFEx found no stars."""
    path, selector = split_selector(name)
    tables = {str(chip): hdu for chip, hdu in enumerate((hdu for hdu in scan(path) if _has_model(hdu.header)), 1)}
    if not tables:
        raise SwarpClipError(f"{path}: not a PSFEx model: no table has the column PSF_MASK")
    if selector and selector not in tables:
        raise SwarpClipError(f"{name}: no such chip; they are numbered 1 to {len(tables)}")
    models = []
    for chip in [selector] if selector else tables:
        with blaming(f"{path}[{chip}]" if len(tables) > 1 else path):
            models.append(model_in(tables[chip].header, row_of(path, tables[chip])))
    return models


def in_pixels(model: PsfModel, name: str) -> PsfModel:
    """The model with only its positions in pixels left to vary, which are all that a place on an image gives."""
    held = [v.name for v in model.variables if not re.fullmatch(r"[XY]([A-Z]*_IMAGE(_DBL)?)?", v.name)]
    if held:
        log.warning(
            "%s: the model's dependence on %s is left out; fit it in X_IMAGE and Y_IMAGE", name, ", ".join(held)
        )
    return replace(model, variables=tuple(replace(v, axis=None) if v.name in held else v for v in model.variables))


def _polynomial_cards(model: PsfModel) -> list[Card]:
    """Variables are in one group if no term has the highest powers of both."""
    powers = np.array(model.exponents, int).reshape(len(model.exponents), -1)
    highest, leaders, made = powers.max(axis=0), list[int](), [Card("POLNAXIS", len(model.variables))]
    for index, variable in enumerate(model.variables):
        top = powers[:, index] == highest[index]
        shared = (i for i in leaders if highest[i] == highest[index] and not powers[top, i].any())
        if (leader := next(shared, index)) == index:
            leaders.append(index)
        name = variable.name if variable.axis is not None or not _POSITION.fullmatch(variable.name) else "HELD"
        facts: Header = {"GRP": leaders.index(leader) + 1, "NAME": name, "ZERO": variable.middle, "SCAL": variable.span}
        made += [Card(f"POL{key}{index + 1}", value) for key, value in facts.items()]
    degrees = [Card(f"POLDEG{group}", int(highest[leader])) for group, leader in enumerate(leaders, 1)]
    return [*made, Card("POLNGRP", len(leaders)), *degrees]


def model_table(
    model: PsfModel,
    facts: Iterable[Card],
    *,
    name: str = "PSF_DATA",
    column: str = "PSF_MASK",
    texts: Mapping[str, bytes] | None = None,
) -> bytes:
    """A whole extension, with `texts` as further columns."""
    (terms, height, width), texts = model.planes.shape, texts or {}
    row = np.dtype([(column, ">f4", model.planes.shape), *((key, f"S{len(text)}") for key, text in texts.items())])
    made = [Card("TDIM1", f"({width}, {height}, {terms})"), *facts, *_polynomial_cards(model)]
    made += [Card("PSF_SAMP", model.sampling, "[pixel] Between samples"), Card("PSFNAXIS", 3)]
    made += [Card(f"PSFAXIS{axis}", length) for axis, length in enumerate((width, height, terms), 1)]
    data = model.planes.astype(">f4").tobytes() + b"".join(texts.values())
    return table_header(name, row, 1, {}, made) + data + padding(len(data))
