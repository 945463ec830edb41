"""Just enough VOTable 1.4 to write a report. Users' text stays text, whatever it holds."""

import math
from collections.abc import Mapping, Sequence
from html import escape

from swarpclip.reporting import printable

Cell = str | bool | int | float | tuple[float, float]


def _text(value: Cell) -> str:
    if isinstance(value, bool):
        return "T" if value else "F"
    if isinstance(value, tuple):
        return " ".join(map(_text, value))
    if isinstance(value, float):
        return repr(float(value)) if math.isfinite(value) else "NaN"
    return escape(printable(str(value)))


def _type(values: Sequence[Cell]) -> dict[str, str]:
    if isinstance(values[0], str):
        plain = all(str(value).isascii() for value in values)
        return {"datatype": "char" if plain else "unicodeChar", "arraysize": "*"}
    if isinstance(values[0], tuple):
        return {"datatype": "double", "arraysize": "2"}
    return {
        "datatype": "boolean" if isinstance(values[0], bool) else "long" if isinstance(values[0], int) else "double"
    }


def element(tag: str, attributes: Mapping[str, Cell], children: Sequence[str] = ()) -> str:
    start = tag + "".join(f' {name}="{_text(value)}"' for name, value in attributes.items())
    return "\n".join((f"<{start}>", *children, f"</{tag}>")) if children else f"<{start}/>"


def param(name: str, value: Cell) -> str:
    return element("PARAM", {"name": name, **_type([value]), "value": value})


def table(name: str, example: Mapping[str, Cell], rows: Sequence[Mapping[str, Cell]]) -> str:
    """A table whose columns have the names and types of `example`."""
    fields = [element("FIELD", {"name": key, **_type([example[key], *(row[key] for row in rows)])}) for key in example]
    lines = ["<TR>" + "".join(f"<TD>{_text(row[key])}</TD>" for key in example) + "</TR>" for row in rows]
    return element(
        "TABLE", {"ID": name, "name": name}, [*fields, element("DATA", {}, [element("TABLEDATA", {}, lines)])]
    )


def document(resource: str, style_sheet: str) -> bytes:
    lines = ['<?xml version="1.0" encoding="UTF-8"?>']
    lines += [f'<?xml-stylesheet type="text/xsl" href="{_text(style_sheet)}"?>'] if style_sheet else []
    lines.append(element("VOTABLE", {"version": "1.4", "xmlns": "http://www.ivoa.net/xml/VOTable/v1.3"}, [resource]))
    return ("\n".join(lines) + "\n").encode()
