"""The script behind make completeness, on one small field."""

from pathlib import Path

from support.docs import script
from swarpclip.simulate import Scene


def test_the_script_measures_both_methods_and_draws_them():
    names = script("completeness.py")
    found = names["measure"](
        Scene(frames=5, shape=(450, 450), tracks=0.7, track_frames=(0,), seeing_scatter=0.1), range(1)
    )
    assert found["masked"][0] < 0.5 < 0.9 < found["masked"][1]
    assert found["cores"][1] < 0.02 < found["cores"][0]
    assert found["flux"][1] < found["flux"][0]
    curves = {(kind, level): found for kind, levels in names["LEVELS"].items() for level in levels}
    names["draw"](curves, Path("figure.png"))
    assert Path("figure.png").read_bytes().startswith(b"\x89PNG")
