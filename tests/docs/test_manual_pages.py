"""The manual pages are current, well formed, and name only options that exist."""

import re

import pytest

from support import ROOT, program
from support.docs import script, shell
from swarpclip.formats.swarp.keywords import KEYWORDS

TOOLS = sorted(page.stem for page in (ROOT / "man").glob("*.1"))
OPTION = re.compile(r"(?<![\w-])--[A-Za-z][\w-]*")


def source(tool):
    return re.sub(r"\\f[BIR]", "", (ROOT / "man" / f"{tool}.1").read_text()).replace(r"\-", "-")


def test_pages_are_current():
    for name, text in script("manual/generate.py")["pages"]().items():
        assert (ROOT / "man" / name).read_text() == text, f"man/{name} is out of date; run make man"


@pytest.mark.parametrize("page", sorted((ROOT / "man").glob("*.[15]")), ids=lambda page: page.name)
def test_page_is_clean_under_mandoc(page):
    assert shell(program("mandoc"), "-Tlint", page) == ""


def test_pages_hold_every_option_and_no_other():
    offered = {tool: set(OPTION.findall(re.sub(r"-\n\s+", "-", shell(tool, "--help")))) for tool in TOOLS}
    for tool in TOOLS:
        assert offered[tool] <= set(OPTION.findall(source(tool))) <= set().union(*offered.values())


def test_pages_hold_every_keyword_and_no_other():
    assert set(KEYWORDS) <= set(re.findall(r"\w+", source("swarp-clip")))
    for tool in TOOLS:
        assert set(re.findall(r" -([A-Z]+_[A-Z_]+)", source(tool))) <= set(KEYWORDS)
