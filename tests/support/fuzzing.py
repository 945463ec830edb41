"""Mutate sound files, and hold each reader to a result or one clear error, within a cap on time and memory.

    python -m support.fuzzing [--seconds 300] [--seed 0] [READER...]

The readers feed kernels that check no bounds, so they run in a process of their own, whose death is a finding too.
A trial is fixed by its reader, the seed and its number; `--keep` names a folder for the files of those that fail.
"""

import argparse
import bz2
import contextlib
import gzip
import itertools
import json
import logging
import lzma
import os
import re
import resource
import signal
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
import zlib
from collections import Counter
from pathlib import Path

import numpy as np
from astropy.io import fits

import swarpclip
from support.frames import add_tpv, tan_header, write_field
from support.tables import write_with_tables
from swarpclip.arrays import Box
from swarpclip.formats import psfex
from swarpclip.formats.fits import damage, pixels, storage
from swarpclip.formats.fits.hdus import scan
from swarpclip.formats.suite.outlier_reader import read_table
from swarpclip.formats.swarp import head
from swarpclip.formats.wcs.lookups import with_tables
from swarpclip.formats.wcs.reading import read_astrometry
from swarpclip.geometry.astrometry import check_usable
from swarpclip.reporting import Remarks

SECONDS = 5  # Of CPU, for one trial.
MEMORY = 1 << 30  # Bytes, beyond what the process has when the trials begin.
SHAPE = (24, 300)
WILD = [
    0,
    1,
    -1,
    2,
    3,
    7,
    8,
    16,
    32,
    64,
    -32,
    -64,
    255,
    999,
    1000,
    65536,
    2**24,
    2**31 - 1,
    2**31 + 5,
    2**32,
    2**63,
    -(2**63) - 1,
]
WILD = [
    *map(str, WILD),
    "9" * 60,
    "0.5",
    "1E308",
    "-1E999",
    "1E-320",
    "T",
    "F",
    "",
    "''",
    "'x'",
    "'1PB'",
    "'1QI(3)'",
    "'0A'",
]
WILD += [
    "'999999999999E'",
    "'GZIP_2'",
    "'PLIO_1'",
    "'RICE_1'",
    "'HCOMPRESS_1'",
    "'NOCOMPRESS'",
    "'BINTABLE'",
    "'RA---ZPN'",
]


def _cards(data):
    return [match.start() for match in re.finditer(rb"[A-Z][A-Z0-9_ -]{7}= ", data)]


def _mutate_once(data, rng):
    kind, cards = rng.integers(10), _cards(data)
    at, size = int(rng.integers(len(data))), int(rng.choice([1, 2, 4, 8, 80, 600]))
    if kind < 4 and cards:
        at = int(rng.choice(cards)) + 10
        width = len(data[at : at + 70].partition(b"\n")[0])
        data[at : at + width] = str(rng.choice(WILD)).rjust(20).ljust(width).encode()[:width]
    elif kind == 4 and cards:
        at, other = rng.choice(cards, 2)
        data[at : at + 8] = data[other : other + 8] if rng.random() < 0.5 else b"COMMENT "
    elif kind == 5:
        del data[at : at + size if rng.random() < 0.3 else None]
    else:
        # Padding and blanks are most of a small file, and harmless; the start of the data holds the pointers.
        filled = np.flatnonzero(np.frombuffer(bytes(data), np.uint8) & 0xDF)
        at = int(rng.choice(filled)) if filled.size else at
        at = at // 2880 * 2880 + int(rng.integers(64)) if kind == 6 else at
        size = len(data[at : at + size])
        flipped = (np.frombuffer(bytes(data[at : at + size]), np.uint8) ^ np.uint8(1 << rng.integers(8))).tobytes()
        data[at : at + size] = [bytes(size), b"\xff" * size, rng.bytes(size), flipped][rng.integers(4)]


def mutated(whole, rng):
    data = bytearray(whole)
    for _ in range(rng.choice([1, 1, 1, 2, 4])):
        if data:
            _mutate_once(data, rng)
    return bytes(data)


def _image(dtype, shape=SHAPE):
    image = np.random.default_rng(0).normal(100, 8, shape).astype(dtype)
    image[..., 3, :], image[..., 5, 20:90] = 77, 0
    return image


def _written(*hdus):
    fits.HDUList([fits.PrimaryHDU(header=fits.Header({"NEXTEND": len(hdus)})), *hdus]).writeto(
        "sound", checksum=len(hdus) > 1, overwrite=True
    )
    return Path("sound").read_bytes()


def plain_files():
    header = add_tpv(tan_header(SHAPE), SHAPE)
    whole = _written(fits.ImageHDU(_image("u2"), header), fits.ImageHDU(_image("f4", (2, 8, 9))))
    small = _written(fits.ImageHDU(_image("f8", (8, 9)), header))
    with zipfile.ZipFile("sound.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(zipfile.ZipInfo("a.fits"), small, zipfile.ZIP_DEFLATED)
    write_with_tables("tables.fits", (8, 9))
    packed = gzip.compress(small, mtime=0), bz2.compress(small), lzma.compress(small), Path("sound.zip").read_bytes()
    return [whole, whole, small, small, Path("tables.fits").read_bytes(), *packed]


def _compressed(dtype, shape=SHAPE, **options):
    return _written(fits.CompImageHDU(_image(dtype, shape), dither_seed=1, **options))


def rice_files():
    tiles = _compressed("f4", tile_shape=(8, 70), quantize_method=2), _compressed("i2", (2, 8, 40))
    return [*map(_compressed, ("u1", "u2", "i4")), _compressed("f4", quantize_method=1), *tiles]


def other_compressed_files():
    kinds = [
        ("i2", "GZIP_1"),
        ("f4", "GZIP_2"),
        ("u1", "PLIO_1"),
        ("i2", "HCOMPRESS_1"),
        ("f4", "HCOMPRESS_1"),
        ("i2", "NOCOMPRESS"),
    ]
    return [_compressed(dtype, (20, 40), compression_type=kind) for dtype, kind in kinds]


def read_images(name):
    hdus = scan(name)
    damage.remark_on_file(name, hdus, Remarks(), sums=True)
    for hdu in (hdu for hdu in hdus if hdu.plane):
        damage.pixel_damage(hdu.plane)
        for wanted in (Box(270, 2, 290, 9), Box(0, 0, 1000, 1000), Box(3, 1, 280, 20)):
            box = wanted.overlap(Box.of_shape(hdu.plane.shape))
            assert not box.area or pixels.read(hdu.plane, box).shape == box.shape
        if "CTYPE1" in hdu.header:
            check_usable(read_astrometry(with_tables(hdu.header, hdu, hdus)), hdu.plane.shape)


def head_files():
    sip = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-5, "B_0_2": 1e-5}
    older = {"CDELT1": -1e-4, "CDELT2": 1e-4, "CROTA2": 5.0, "PC001002": 0.1, "LONGPOLE": 180.0, "PV2_1": 1.0}
    headers = (
        add_tpv(tan_header(SHAPE, FLXSCALE=1.5), SHAPE),
        tan_header(SHAPE, **sip),
        tan_header(SHAPE, **sip, **older),
    )
    return [2 * (header.tostring(end, padding=False) + end).encode() for header in headers for end in ("", "\n")]


def read_heads(name):
    for block in head.read_blocks(name):
        check_usable(read_astrometry(head.overlay(dict(tan_header(SHAPE)), block)), SHAPE)


def table_files():
    swarpclip.stack(write_field(Path("raw"), 3, (40, 48), stars=20).names, weight_type="MAP_WEIGHT", nthreads=1)
    return [Path("clipped.tab").read_bytes()]


def read_outliers(name):
    table = read_table(name)
    for index, (record, span, start) in enumerate(zip(table.frames, table.spans, table.starts, strict=True)):
        table.file.rows(index, span)
        read_astrometry(record.wcs)
        if table.file.scene and record.bins.area:
            table.file.codes(start, record.bins)
            table.file.scene_map("LEVEL", record.bins)


def make_masks(name):
    swarpclip.maskmap(name, output_dir="masks", threads=1)


def psf_files():
    y, x = np.ogrid[-7:8, -7:8]
    planes = np.exp(-(x * x + y * y) / 8) * np.array([1, 0.01, 0.02])[:, None, None]
    column = fits.Column("PSF_MASK", f"{planes.size}E", dim="(15,15,3)", array=planes[None])
    cards = {"PSF_SAMP": 1.0, "POLNAXIS": 2, "POLNGRP": 1, "POLDEG1": 1, "ACCEPTED": 50}
    for n, name in ((1, "X_IMAGE"), (2, "Y_IMAGE")):
        cards |= {f"POLNAME{n}": name, f"POLGRP{n}": 1, f"POLZERO{n}": 500.0, f"POLSCAL{n}": 1000.0}
    return [_written(fits.BinTableHDU.from_columns([column], fits.Header(cards)))]


READERS = {
    "fits": (plain_files, read_images),
    "rice": (rice_files, read_images),
    "tiles": (other_compressed_files, read_images),
    "head": (head_files, read_heads),
    "table": (table_files, read_outliers),
    "maskmap": (table_files, make_masks),
    "psf": (psf_files, psfex.read_models),
}


class _TooSlowError(BaseException):
    pass


def _too_slow(*_):
    raise _TooSlowError


def _outcome(read, data):
    Path("mutant").write_bytes(data)
    signal.setitimer(signal.ITIMER_PROF, SECONDS)
    # A kernel that never returns lets no handler run, so the system ends the process a little later.
    limit = resource.getrlimit(resource.RLIMIT_CPU)[1]
    resource.setrlimit(resource.RLIMIT_CPU, (int(time.process_time()) + 3 * SECONDS, limit))
    try:
        read("mutant")
    except swarpclip.SwarpClipError as error:
        return "error" if 0 < len(str(error)) < 1000 else f"unclear error: {error}"
    except (Exception, _TooSlowError):
        return traceback.format_exc(limit=-3)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        resource.setrlimit(resource.RLIMIT_CPU, (limit, limit))
        storage.release()
    return "result"


def _cap_memory():
    with contextlib.suppress(OSError):
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + MEMORY, resource.getrlimit(resource.RLIMIT_AS)[1]))


def fuzz(reader, seed, trials, seconds, keep):
    """The counts of results, errors and faults. Each fault is described on stderr."""
    make, read = READERS[reader]
    sound, counts, end = make(), Counter(result=0, error=0, fault=0), time.process_time() + seconds
    for data in sound:
        Path("mutant").write_bytes(data)
        read("mutant")
    _cap_memory()
    for trial in itertools.takewhile(lambda _: time.process_time() < end, range(trials)):
        rng = np.random.default_rng([zlib.crc32(reader.encode()), seed, trial])
        data = mutated(sound[trial % len(sound)], rng)
        if keep:
            (keep / "last").write_bytes(data)
        if (outcome := _outcome(read, data)) not in counts:
            print(f"{reader}, seed {seed}, trial {trial}: {outcome}", file=sys.stderr)
            if keep:
                (keep / f"{reader}-{seed}-{trial}").write_bytes(data)
        counts[outcome if outcome in counts else "fault"] += 1
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("readers", nargs="*", help=f"of {', '.join(READERS)}; by default all")
    parser.add_argument("--seconds", type=float, default=300, help="of CPU, shared among the readers")
    parser.add_argument("--trials", type=int, default=10**9, help="at most, for each reader")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=lambda name: Path(name).resolve())
    options = parser.parse_args()
    readers, faults = options.readers or list(READERS), 0
    logging.getLogger("swarpclip").addHandler(logging.NullHandler())
    warnings.simplefilter("error", RuntimeWarning)  # It would reach the user as a line of Python.
    signal.signal(signal.SIGPROF, _too_slow)
    if options.keep:
        os.makedirs(options.keep, exist_ok=True)
    for reader in readers:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            counts = fuzz(reader, options.seed, options.trials, options.seconds / len(readers), options.keep)
        print(json.dumps({"reader": reader, **counts}), flush=True)
        faults += counts["fault"]
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
