"""Configurations, lists and text headers: any way of saving gives the same, and no content gives a traceback."""

import codecs
import contextlib
from pathlib import Path

import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from support import real_data
from support.frames import add_tpv, tan_header, write_noise
from swarpclip import SwarpClipError
from swarpclip.formats.swarp.config import Config, default_file
from swarpclip.formats.swarp.head import overlay, read_blocks
from swarpclip.formats.swarp.keywords import KEYWORDS
from swarpclip.formats.text import expand_inputs
from swarpclip.jobs.stack.plan.planning import make_plan

SAVINGS = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf16be without a mark": lambda text: text.encode("utf-16-be"),
    "utf32": lambda text: text.encode("utf-32"),
    "latin1": lambda text: text.encode("latin-1"),
    "tabs": lambda text: text.replace("  ", "\t").encode(),
    "no-break spaces": lambda text: text.replace("  ", "\xa0 ").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \n\n")).encode(),
    "no last line end": lambda text: text.rstrip().encode(),
}
saved = pytest.mark.parametrize("save", SAVINGS.values(), ids=SAVINGS)


def config_of(data):
    Path("c.swarp").write_bytes(data if isinstance(data, bytes) else data.encode())
    config = Config()
    config.read("c.swarp")
    return config


@saved
def test_configuration_however_saved(save, caplog):
    config = config_of(save('COMBINE_TYPE  median  # médiane\nCENTER  10:00:00, -5.5\nIMAGEOUT_NAME  "été 1.fits"\n'))
    assert [config[key] for key in ("COMBINE_TYPE", "CENTER", "IMAGEOUT_NAME")] == [
        "MEDIAN",
        ("10:00:00", "-5.5"),
        "été 1.fits",
    ]
    assert not caplog.text


@saved
def test_list_however_saved(save):
    names = ["a.fits", "nuit d'été/b 1.fits", "c.fits[1]", "d.fits", "e,f.fits"]
    Path("nuit d'été").mkdir()
    for name in names:
        Path(name.removesuffix("[1]")).touch()
    Path("l").write_bytes(save('# été\na.fits\nnuit d\'été/b 1.fits\nc.fits[1]  d.fits\n"e,f.fits"  # odd\n'))
    assert expand_inputs(["@l"]) == names


@saved
def test_head_however_saved(save):
    Path("a.head").write_bytes(save("COMMENT   Université\nCRPIX1  =  5E-2 / é\nEND     \nFLXSCALE=1.5\nEND\n"))
    assert read_blocks("a.head") == [{"CRPIX1": 0.05}, {"FLXSCALE": 1.5}]


def test_a_truncated_scamp_head_is_noticed(caplog):
    text = "HISTORY   Astrometric solution by SCAMP\nCRVAL1  = 150.25 / World coordinate\nCRVAL2  = 30.1"
    Path("a.head").write_text(text)
    with pytest.raises(SwarpClipError, match="truncated inside a card"):
        read_blocks("a.head")
    Path("a.head").write_text(text + "25 / World coordinate\n")
    assert read_blocks("a.head") == [{"CRVAL1": 150.25, "CRVAL2": 30.125}]
    assert "may be truncated" in caplog.text


def test_head_without_line_ends():
    blocks = [fits.Header({"CRPIX1": float(n)}).tostring(padding=bool(n)) for n in (1, 0, 3)]
    Path("a.head").write_text("".join(blocks))
    assert read_blocks("a.head") == [{"CRPIX1": n} for n in (1, 0, 3)]


@pytest.mark.parametrize("note", ["/ ASTROMETRY", "CRVAL1 = 10 was the pointing", "END", "Université de Genève"])
@pytest.mark.parametrize("separator", ["", "\n"])
def test_commentary_without_a_keyword_is_no_card(note, separator, caplog):
    lines = [*tan_header((9, 9)).tostring("\n", padding=False).encode().split(b"\n")]
    lines.insert(4, f"        {note}".encode().ljust(80))
    Path("a.head").write_bytes(separator.encode().join(lines))
    assert read_blocks("a.head") == [dict(fits.Header.fromstring(tan_header((9, 9)).tostring()))]
    assert not caplog.text


def test_indented_cards_are_read_or_told_of(caplog):
    Path("a.head").write_text("        CRPIX1  = 5\n        CRPIX2  = 6\n        END\n")
    assert read_blocks("a.head") == [{"CRPIX1": 5, "CRPIX2": 6}]
    Path("a.head").write_text("CRPIX1  = 5\nCRPIX2  = 6\n        FLXSCALE= 2\nEND\n")
    assert read_blocks("a.head") == [{"CRPIX1": 5, "CRPIX2": 6}]
    assert "FLXSCALE is indented" in caplog.text
    Path("a.head").write_text("CRVAL1 = 1 CRVAL2 = 2 CRPIX1 = 3 CRPIX2 = 4")
    with pytest.raises(SwarpClipError, match="several cards on one line"):
        read_blocks("a.head")


@pytest.mark.parametrize("separator", ["", "\n"])
def test_a_head_cut_inside_a_number_or_before_its_second_axis_is_noticed(separator, caplog):
    header = add_tpv(tan_header((9, 9)), (9, 9))
    whole = header.tostring(separator, endcard=False, padding=False)
    Path("a.head").write_text(whole)
    read_blocks("a.head")
    assert not caplog.text
    for key, columns in (("CRPIX2", 28), ("RADESYS", 13), ("EQUINOX", 3)):
        Path("a.head").write_text(whole[: whole.index(key) + columns])
        with pytest.raises(SwarpClipError, match="truncated inside a card"):
            read_blocks("a.head")
    for key, columns in (("CD2_1", 0), ("CD2_2", 20), ("PV2_0", 0), ("PV2_9", 0)):
        caplog.clear()
        Path("a.head").write_text(whole[: whole.index(key) + columns])
        read_blocks("a.head")
        assert "may be truncated" in caplog.text


@pytest.mark.parametrize(
    ("name", "count"),
    [("decam.ahead", 62), ("theli_WFI.ahead", 8), ("galsim_scamp.head", 1), ("lco_scamp_tpv.head", 1)],
)
def test_real_heads_agree_with_astropy(name, count):
    path = real_data("scamp-heads") / name
    blocks = read_blocks(str(path))
    first = fits.Header.fromstring(path.read_text().split("\nEND")[0].encode("ascii", "replace").decode(), "\n")
    assert len(blocks) == count
    expected = {key: value for key, value in first.items() if key not in ("COMMENT", "HISTORY", "")}
    assert blocks[0] == {key.replace("RADECSYS", "RADESYS"): value for key, value in expected.items()}


def test_a_block_supersedes_only_its_own_kind_of_card():
    old = {"CTYPE1": "RA---TPV", "CD1_1": 1.0, "PV1_1": 1.0, "PV1_7": 2.0, "RADESYS": "FK4", "EQUINOX": 1950}
    assert overlay(old, {"FLXSCALE": 2}) == old | {"FLXSCALE": 2}
    assert "PV1_7" not in overlay(old, {"PV1_1": 1.1})
    assert "PV1_7" in overlay(old, {"CTYPE1": "RA---TAN", "CD1_1": 2.0})
    assert "CD1_1" not in overlay(old, {"PC1_1": 2.0})
    assert "RADECSYS" not in overlay(old, {"EQUINOX": 2000.0})
    assert "CUNIT1" not in overlay({"CUNIT1": "arcsec"}, {"CRVAL1": 1.0, "CD1_1": 2.0})
    assert not {"RADECSYS", "EQUINOX"} & set(overlay(old, {"RADESYS": "ICRS"}))


@pytest.mark.parametrize(
    ("line", "value"),
    [
        ("combine_type=chi-old", "CHI_OLD"),
        ("COMBINE_TYPE CHI_MEAN;", "CHI-MEAN"),
        ("BACK_SIZE 010, 0x10 30.0", (10, 16, 30)),
        ('CENTER "1.5, 2"', ("1.5", "2")),
        ("SUBTRACT_BACK yes,No,T,false", (True, False, True, False)),
        ("IMAGEOUT_NAME $PLACE/a#1_${PLACE}.fits # note", "here/a#1_here.fits"),
        ("FSCALE_DEFAULT @scales", (1.5, 0.2)),
        ("WEIGHT_IMAGE   # none", ()),
        ("CLIP_SIGMA 3\nCLIP_SIGMA 5", 5),
    ],
)
def test_swarps_syntax(line, value, monkeypatch):
    monkeypatch.setenv("PLACE", "here")
    Path("scales").write_text("1.5\n2e-1\n")
    config = config_of(line)
    assert config[config.given.pop()] == value


@pytest.mark.parametrize(
    "line",
    ["BACK_SIZE abc", "CLIP_SIGMA 3,5", "CLIP_SIGMA", "RESAMPLE maybe", "XML_NAME $UNSET_HERE", "CENTER 10 20 30"],
)
def test_bad_values_name_their_line(line):
    with pytest.raises(SwarpClipError, match=rf"c\.swarp, line 2: {line.split()[0]}: "):
        config_of(f"# first\n{line}\n")


@pytest.mark.parametrize("full", [False, True])
def test_the_printed_defaults_read_back_as_the_defaults(full, caplog):
    config = config_of(default_file(full=full))
    assert all(config.is_default(name) for name in KEYWORDS)
    assert (config.given == set(KEYWORDS)) == full
    assert not caplog.text


def clear_result_or_error(call):
    with contextlib.suppress(SwarpClipError):
        assert call() is not None


TOKENS = "0 -1 1 2 90 1e308 1e-320 1e999 nan Y N @ @l $ ${ , ; \" ' # = MANUAL FIT MOST PIXEL AIT ZPN 1:2:3 a.fits [ ]"
tokens = st.sampled_from([*TOKENS.split(), "9" * 5000])
scraps = st.lists(tokens | st.text(max_size=5), max_size=3).map(" ".join)


@settings(max_examples=400)
@given(
    st.lists(st.tuples(st.sampled_from(sorted(KEYWORDS)), scraps).map(" ".join), max_size=4).map("\n".join)
    | st.binary()
)
def test_any_configuration_gives_a_plan_or_an_error(content):
    if not Path("a.fits").exists():
        write_noise("a.fits")
    clear_result_or_error(lambda: make_plan(["a.fits"], config_of(content)))


@given(st.binary() | st.lists(scraps).map("\n".join).map(str.encode))
def test_any_list_gives_names_or_an_error(content):
    Path("l").write_bytes(content)
    clear_result_or_error(lambda: expand_inputs(["@l"]))


WCS_KEYS = [
    *add_tpv(tan_header((9, 9)), (9, 9)),
    "A_ORDER",
    "B_ORDER",
    "A_1_1",
    "PC1_1",
    "CDELT1",
    "CUNIT1",
    "LONPOLE",
    "WAT1_001",
    "NAXIS1",
    "FLXSCALE",
    "DATE-OBS",
]
card_values = (
    scraps
    | st.sampled_from(["'RA---ZPN'", "'DEC--ZPN'", "'RA---TNX'", "'DEC--TNX'", "'GLON-CAR'", "'FK4'", "T"])
    | st.floats().map(str)
)
heads = st.lists(st.tuples(st.sampled_from(WCS_KEYS), card_values).map("= ".join) | st.just("END"), max_size=5)


@settings(max_examples=400)
@given(st.sampled_from(["a.head", "coadd.head"]), heads.map("\n".join).map(str.encode) | st.binary())
def test_any_head_gives_a_plan_or_an_error(name, content):
    if not Path("a.fits").exists():
        write_noise("a.fits")
    Path(name).write_bytes(content)
    clear_result_or_error(lambda: make_plan(["a.fits"], Config()))
    Path(name).unlink()
