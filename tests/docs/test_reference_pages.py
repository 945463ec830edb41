"""The pages say what the code does."""

import inspect
import re
from pathlib import Path

import pytest

import swarpclip
from support import ROOT
from support.docs import DOCS
from support.frames import write_field
from swarpclip import limits
from swarpclip.formats.swarp.keywords import SECTIONS


@pytest.mark.parametrize(
    "example", re.findall(r"```python\n(.*?)```", (DOCS / "python.md").read_text(), re.DOTALL), ids=["chain", "arrays"]
)
def test_the_python_examples_run(example):
    write_field(Path("frames"), flux=(2e4, 1e5))
    assert "assert" in example
    exec(example, {})


def test_the_public_api_is_what_its_page_lists():
    page = (DOCS / "python.md").read_text()
    for name in swarpclip.__all__:
        assert f"`{name}" in page
        assert inspect.getdoc(getattr(swarpclip, name))


def test_limits_and_idle_keywords_are_stated():
    page = (DOCS / "coming-from-swarp.md").read_text()
    for name, value in vars(limits).items():
        if name.startswith("MAX_"):
            assert (f"{value >> 20} MiB" if name.endswith("BYTES") else f"{value:,}") in page
    assert all(f"`{keyword.name}`" in page for keyword in SECTIONS["Without effect"])


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *DOCS.glob("*.md")):
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings], (
                    f"{page.name}: {anchor}"
                )
