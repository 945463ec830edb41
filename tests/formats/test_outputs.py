"""Outputs belong together, at whichever step their arrival is stopped."""

import itertools
import os
from pathlib import Path

import pytest

from swarpclip import SwarpClipError
from swarpclip.formats.outputs import Outputs

NAMES = ["image", "weight", "table"]


def write(text):
    with Outputs() as outputs:
        for name in NAMES:
            with outputs.open(name) as file:
                file.write(text.encode())


def contents():
    return {name: Path(name).read_text() for name in NAMES if os.path.exists(name)}


def test_no_moment_shows_old_files_beside_new_ones_or_an_image_without_the_rest(monkeypatch):
    write("old")
    seen, replace = [], os.replace
    monkeypatch.setattr(os, "replace", lambda *names: (replace(*names), seen.append(contents())))
    write("new")
    assert all(len(set(state.values())) <= 1 and ("image" not in state or len(state) == 3) for state in seen)
    assert all("weight" in state for state in seen)
    assert seen[-1] == dict.fromkeys(NAMES, "new")
    assert sorted(os.listdir()) == sorted(NAMES)


@pytest.mark.parametrize("links", [True, False])
@pytest.mark.parametrize("failing", range(5))
def test_a_failed_rename_brings_the_earlier_files_back(failing, links, monkeypatch):
    write("old")
    if not links:
        monkeypatch.setattr(os, "link", lambda *_: os.stat("no/such"))
    steps, replace = itertools.count(), os.replace
    monkeypatch.setattr(os, "replace", lambda old, new: replace(old, "no/such" if next(steps) == failing else new))
    with pytest.raises(SwarpClipError, match="cannot write"):
        write("new")
    assert contents() == dict.fromkeys(NAMES, "old")
    assert sorted(os.listdir()) == sorted(NAMES)


def test_a_scratch_folder_goes_with_its_content():
    with Outputs() as outputs:
        Path(outputs.scratch_folder("image"), "mask").touch()
    assert not os.listdir()
