"""A frame's plane of flags, and which of them mark bad pixels."""

import functools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from swarpclip.arrays import Array, Box, Mask
from swarpclip.errors import SwarpClipError
from swarpclip.formats.fits import pixels
from swarpclip.formats.fits.cards import Header
from swarpclip.formats.fits.hdus import Plane
from swarpclip.reporting import some

BITS = 32
EVERY_BIT = 2**BITS - 1
_SAMPLE = 256  # Pixels a side.


@dataclass(frozen=True)
class FlagPlane:
    """`names` are by bit number, from 0. A `coded` plane holds one code in each pixel; code n counts as bit n - 1."""

    plane: Plane
    bad: int = EVERY_BIT
    names: Mapping[int, str] = field(default_factory=dict, compare=False)
    coded: bool = False

    def _values(self, box: Box) -> Array:
        plane = self.plane
        if not (8 <= plane.bitpix <= BITS and plane.bscale == 1):
            values, present = pixels.read_flags(plane, box)
            return np.where(present, values, -1).astype(np.uint32)
        stored = pixels.read_stored(plane, box)
        if plane.bzero:
            return stored.astype(np.uint32) + np.uint32(int(plane.bzero) % 2**BITS)
        return stored.view(f"u{stored.itemsize}").astype(np.uint32, copy=False)

    def read(self, box: Box) -> Array:
        """All bits, good and bad, as uint32."""
        values = self._values(box)
        if self.coded:
            return np.array([0, *(1 << bit for bit in range(BITS))], np.uint32)[np.minimum(values, BITS)]
        return values

    def flagged(self, box: Box) -> Mask:
        found: Mask = self.read(box) & np.uint32(self.bad) != 0
        return found

    def shares(self, taps: tuple[int, int]) -> tuple[float, float]:
        """In the middle of the frame, the share of bad pixels, and of the kernels of this size that meet one."""
        height, width = self.plane.shape
        box = Box(width // 2, height // 2, width // 2, height // 2).grown(_SAMPLE // 2)
        met = bad = self.flagged(box.overlap(Box.of_shape(self.plane.shape)))
        for count in taps:
            met = functools.reduce(np.logical_or, (np.roll(met, shift, axis=1) for shift in range(count))).T
        return float(bad.mean()), float(met.mean())

    def _label(self, bit: int) -> str:
        number = bit + 1 if self.coded else 1 << bit
        return f"{number} {self.names.get(bit, '')}".strip()

    def describe(self) -> str:
        """The flags that count as bad, in words."""
        bad, good = ([self._label(bit) for bit in range(BITS) if self.bad >> bit & 1 == state] for state in (1, 0))
        if len(bad) < len(good):
            return ", ".join(bad) or "none"
        return f"all but {', '.join(good)}" if good else "all"


def names_in(header: Header) -> dict[int, str]:
    """The names that a header gives to bits, as MP_NAME = number or as BITnumber = 'NAME'."""
    names = {}
    for key, value in header.items():
        if key.startswith("MP_") and type(value) is int:
            names[value] = key[3:]
        elif (match := re.fullmatch(r"(?:BIT|FLAG)_?([0-9]{1,2})", key)) and isinstance(value, str) and value.strip():
            names[int(match[1])] = "_".join(value.upper().split())
    return {bit: name for bit, name in names.items() if 0 <= bit < BITS}


def bits_named(wanted: Sequence[str], names: Mapping[int, str]) -> int:
    return sum(1 << bit for bit, name in names.items() if name in wanted)


def _bits_of(word: str, flags: FlagPlane) -> int:
    if re.fullmatch(r"[0-9]{1,10}|0X[0-9A-F]{1,8}", word):
        number = int(word, 16 if "X" in word else 10)
        if number > (BITS if flags.coded else EVERY_BIT):
            raise SwarpClipError(f"FLAG_BITS: {word} is more than {flags.plane.name} can hold")
        return 1 << number >> 1 if flags.coded else number
    if bits := bits_named([word, word.removeprefix("MP_")], flags.names):
        return bits
    known = f"it has {some(list(flags.names.values()), BITS)}" if flags.names else "give numbers, as it names none"
    raise SwarpClipError(f"FLAG_BITS: {flags.plane.name} has no flag called {word}; {known}")


def chosen_bits(words: Sequence[str], flags: FlagPlane) -> int:
    """The bits that FLAG_BITS means: values and names, or after a leading ~ all others."""
    text, bits = " ".join(words).upper(), 0
    for word in re.findall(r"[^\s+|()]+", text.removeprefix("~")):
        bits |= _bits_of(word, flags)
    return EVERY_BIT & ~bits if text.startswith("~") else bits
