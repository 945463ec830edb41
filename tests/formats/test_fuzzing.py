"""A short run of the mutations that `make fuzz` goes on with."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

from support import ROOT
from swarpclip import SwarpClipError
from swarpclip.arrays import Box
from swarpclip.formats.fits.hdus import scan
from swarpclip.formats.fits.pixels import read


def test_any_mutation_gives_a_result_or_one_clear_error():
    readers = ["fits", "rice", "tiles", "head", "table", "psf"]
    command = [sys.executable, "-m", "support.fuzzing", "--trials", "150", *readers]
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests"), "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    counts = [json.loads(line) for line in done.stdout.splitlines()]
    assert [count["reader"] for count in counts if min(count["result"], count["error"]) > 20] == readers


@pytest.mark.parametrize("kind", ["RICE_1", "GZIP_1"])
@pytest.mark.parametrize("key", ["TFIELDS", "ZNAXIS", "ZNAXIS2"])
def test_a_wild_count_is_refused_at_once(kind, key, tmp_path):
    fits.CompImageHDU(np.ones((4, 4), "i2"), compression_type=kind).writeto("a.fits")
    data = (tmp_path / "a.fits").read_bytes()
    at = data.rindex(f"{key:<8}= ".encode()) + 10
    (tmp_path / "a.fits").write_bytes(data[:at] + b"2147483653".rjust(20) + data[at + 20 :])
    with pytest.raises(SwarpClipError, match=r"^a\.fits"):
        read(scan("a.fits")[1].plane, Box(0, 0, 4, 4))
