"""What a release offers, as lines of text, and the files that it writes. It runs on every version since 0.1.0.

At a release, record both with that release's Python, and never again:

    cd tests && python -m support.release data/release-VERSION
"""

import contextlib
import dataclasses
import importlib
import inspect
import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits

import swarpclip
from support import run
from support.frames import tan_header
from support.psfs import gaussian_models
from swarpclip.cli import swarp_syntax

FRAMES = [f"frames/f{index}.fits" for index in range(5)]
MODELS = [f"m{index}.psf" for index in range(6)]
WIDTHS = [3.0, 3.01, 3.02, 3.3, 5.5, 5.6]  # So different that psfhomtest recommends settings and bins of seeing.
SHAPE = (72, 88)
NOISE = 10

# The stacks that are recorded, with the folder of the recorded files for {}.
STACKS = {
    "masked": "-c {}/all.swarp -WEIGHT_TYPE MAP_WEIGHT -COMBINE_TYPE WEIGHTED -MASK_DIR {}/plain "
    "-MASK_SUFFIX .mask.fits",
    "recommended": "-c {}/recommended.swarp -WEIGHT_TYPE MAP_WEIGHT",
}
COMMANDS = {
    "stack": ["swarp-clip", *FRAMES, "-WEIGHT_TYPE", "MAP_WEIGHT", "-CLIP_WRITELOG", "Y", "--json"],
    "masks": ["maskmap", "clipped.tab", "--weights", "--regions", "a.reg", "--artifacts", "a.csv", "--json"],
    "resampled": ["swarp-clip", FRAMES[0], "-COMBINE", "N", "-WRITE_XML", "N"],
    "compressed": ["swarp-clip", *FRAMES[:2], "-COMBINE_TYPE", "MEDIAN", "-TILE_COMPRESS", "Y"],
    "thresholds": ["maskmap", "--show-thresholds", "--json"],
    "unsafe": ["psfhomtest", *MODELS, "--json"],
    "safe": ["psfhomtest", *MODELS[:3]],
    "no-frame": ["swarp-clip", "absent.fits"],
    "no-table": ["maskmap", "absent.tab"],
    "no-option": ["psfhomtest", "--absent"],
}


def write_frames():
    """Write FRAMES, and return their artifacts. Whole counts from NumPy's frozen generator are the same everywhere."""
    rng = np.random.RandomState(1)
    Path("frames").mkdir(exist_ok=True)
    y, x = np.indices(SHAPE)
    artifacts = np.zeros((len(FRAMES), *SHAPE))
    artifacts[1] = 8 * NOISE * np.exp(-0.5 * ((y - 0.3 * x - 12) / 1.5) ** 2)
    for index, name in enumerate(FRAMES):
        angle, shift = rng.uniform(-4, 4), rng.uniform(-3, 3, 2)
        cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
        dx, dy = x - (SHAPE[1] - 1) / 2 - shift[0], y - (SHAPE[0] - 1) / 2 - shift[1]
        u, v = cos * dx - sin * dy, sin * dx + cos * dy
        stars = sum(
            peak * np.exp(-((u - at_u) ** 2 + (v - at_v) ** 2) / 6)
            for at_u, at_v, peak in ((-22, 16, 3000), (20, -20, 800), (6, 22, 150))
        )
        artifacts[index, rng.randint(12, 60, 3), rng.randint(12, 76, 3)] += 40 * NOISE
        scale = 1 + 0.05 * index
        image = 500 + stars / scale + artifacts[index] + NOISE * rng.standard_normal(SHAPE)
        header = tan_header(SHAPE, angle=angle, shift=shift, FLXSCALE=scale, GAIN=4.0)
        fits.writeto(name, image.round().astype("i2"), header, overwrite=True)
        fits.writeto(name.replace(".fits", ".weight.fits"), (x != 9 + index) * np.float32(2), overwrite=True)
    return artifacts


def stacked(arguments, folder):
    """The image and the weight that swarp-clip makes of FRAMES."""
    run("swarp-clip", *FRAMES, *(word.format(folder) for word in arguments.split()))
    return np.array([fits.getdata("coadd.fits"), fits.getdata("coadd.weight.fits")], "f4")


def _keywords():
    for name, keyword in swarp_syntax.KEYWORDS.items():
        yield f"keyword {name} {keyword.kind} = {keyword.default}".rstrip()
        yield from (f"keyword {name} can be {choice}" for choice in keyword.choices.split())
        if keyword.arity != "one":
            yield f"keyword {name} takes several values ({keyword.arity})"


def limits():
    """The range of each keyword that is a number."""
    numbers = [keyword for keyword in swarp_syntax.KEYWORDS.values() if keyword.kind in ("int", "float")]
    return {keyword.name: f"{keyword.low} {keyword.high}" for keyword in numbers}


def _flags():
    for name, (spellings, _) in swarp_syntax.SWITCHES.items():
        yield from (f"flag swarp-clip {spelling} ({name})" for spelling in spellings)
    for tool in ("maskmap", "psfhomtest"):
        for option in importlib.import_module(f"swarpclip.tools.{tool}").command.params:
            for spelling in (word for word in option.opts + option.secondary_opts if word.startswith("-")):
                flag = f"flag {tool} {spelling}"
                yield flag if option.is_flag else f"{flag} VALUE"
                yield from (f"{flag} can be {choice}" for choice in getattr(option.type, "choices", ()))
                if not option.is_flag and isinstance(option.default, str | float | int):
                    yield f"{flag} = {option.default}"
                if isinstance(option.flag_value, str):
                    yield f"{flag} alone = {option.flag_value}"


def _functions():
    for name in swarpclip.__all__:
        value = getattr(swarpclip, name)
        yield f"name {name} {'class' if inspect.isclass(value) else 'function'}"
        if inspect.isfunction(value):
            parameters = inspect.signature(value).parameters.values()
            required = [p.name for p in parameters if p.default is p.empty and p.kind is not p.VAR_KEYWORD]
            yield f"function {name} needs only {' '.join(required)}"
            for place, p in enumerate(parameters):
                yield f"function {name} {'**' if p.kind is p.VAR_KEYWORD else p.name}"
                if p.kind is p.POSITIONAL_OR_KEYWORD:
                    yield f"function {name} {p.name} is argument {place}"
                if p.default is not p.empty:
                    yield f"function {name} {p.name} = {p.default!r}"


def _shape(path, value):
    """The path of everything in a result or a JSON object, and its kind unless it is None."""
    yield path
    if dataclasses.is_dataclass(value):
        value = {name: getattr(value, name) for name in dir(value) if not name.startswith("_")}
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _shape(f"{path}.{name}", inner)
    elif isinstance(value, list | tuple):
        yield f"{path} is a {type(value).__name__}"
        for inner in value:
            if not isinstance(inner, str):  # Lists of names and warnings may come out empty.
                yield from _shape(f"{path}[]", inner)
    elif isinstance(value, np.ndarray):
        yield f"{path} is an array of {value.dtype}"
    elif value is not None:
        yield f"{path} is a {next(k.__name__ for k in (bool, int, float, str, type(value)) if isinstance(value, k))}"


def _runs():
    for label, command in COMMANDS.items():
        before = set(Path().rglob("*"))
        done = run(*command, status=None)
        yield f"run {label} exits with {done.returncode}"
        yield from (f"run {label} writes {path}" for path in set(Path().rglob("*")) - before)
        if "--json" in command:
            yield from _shape(f"json {label}", json.loads(done.stdout))


def _results():
    for result in (
        swarpclip.stack(FRAMES),
        swarpclip.maskmap("clipped.tab"),
        swarpclip.psfhomtest(MODELS),
        swarpclip.clip(np.ones((3, 2, 2)), 1),
    ):
        assert isinstance(result, getattr(swarpclip, type(result).__name__))
        yield from _shape(f"result {type(result).__name__}", result)


def offer():
    """Everything that a script can rely on. It writes into the working folder."""
    write_frames()
    gaussian_models(WIDTHS)
    return {line for part in (_keywords, _flags, _functions, _runs, _results) for line in part()}


def record(folder):
    folder.mkdir(exist_ok=True)
    (folder / "offer.txt").write_text("".join(f"{line}\n" for line in sorted(offer())))
    (folder / "limits.json").write_text(json.dumps(limits(), indent=0) + "\n")
    (folder / "all.swarp").write_text(run("swarp-clip", "-dd").stdout)
    run("psfhomtest", *MODELS, "--write-config", "recommended.swarp", status=1)
    run("swarp-clip", *FRAMES, "-WEIGHT_TYPE", "MAP_WEIGHT")
    for name, options in (("plain", []), ("compressed", ["--compress"]), ("paper", ["--paper", "--compress"])):
        run("maskmap", "clipped.tab", "-o", name, *options)
        shutil.copytree(name, folder / name, dirs_exist_ok=True)
    shutil.copy("recommended.swarp", folder)
    here = bytes(Path.cwd())  # The table names its frames' absolute paths too.
    neutral = Path("clipped.tab").read_bytes().replace(here, b"/data/survey".ljust(len(here), b"0"))
    (folder / "clipped.tab").write_bytes(neutral)
    filters = run("maskmap", "--show-thresholds", "--json", "-c", "recommended.swarp").stdout
    (folder / "recommended.json").write_text(filters)
    frames = np.array([fits.getdata(name).sum() for name in FRAMES])
    np.savez_compressed(folder / "pixels", sums=frames, **{name: stacked(how, folder) for name, how in STACKS.items()})


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        record(target)
