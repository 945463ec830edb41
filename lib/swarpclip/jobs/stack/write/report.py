"""The XML report: a VOTable with the names that SWarp's has."""

import os
import re
import sys
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from swarpclip.formats.outputs import Outputs
from swarpclip.formats.swarp.config import Config
from swarpclip.formats.swarp.keywords import KEYWORDS
from swarpclip.formats.swarp.votable import Cell, document, element, param, table
from swarpclip.frames.frame import Frame
from swarpclip.geometry.astrometry import centre_of
from swarpclip.jobs.stack.calibrate.calibration import Calibration
from swarpclip.jobs.stack.calibrate.layers import resampled_gain
from swarpclip.jobs.stack.plan.planning import Plan
from swarpclip.jobs.stack.write.headers import Depth
from swarpclip.version import VERSION

_CAPITALS = re.compile(
    r"(?<=[a-z])(out|pixels|size|thresh|files|info|astro|lev)|(?<=pixel)scale|(?<=^f)scal|(?<=^v)mem"
)


@dataclass(frozen=True)
class RunFacts:
    command: str
    threads: int
    started: float
    warnings: Sequence[str]


def _spelling(keyword: str) -> str:
    """IMAGEOUT_NAME as ImageOut_Name."""
    parts = _CAPITALS.sub(lambda match: match[0].capitalize(), keyword.lower()).split("_")
    return "_".join(part[0].upper() + part[1:] for part in parts)


def _frame_row(index: int, frame: Frame, done: Calibration) -> dict[str, Cell]:
    options, astrometry, centre = frame.options, frame.astrometry, centre_of(frame.shape)
    position = astrometry.to_world(np.array(centre[0]), np.array(centre[1]))
    return {
        "Frame_Index": index + 1,
        "Image_Name": frame.file,
        "Weight_Name": re.sub(r"\[\d+\]$", "", frame.weight.name) if frame.weight else "",
        "External_Header": frame.head is not None,
        "Image_Ident": str(frame.cards.get("OBJECT", "")),
        "Extension": frame.image.hdu,
        "Used": done.reader is not None,
        "Background_Mean": done.sky,
        "Background_StDev": done.sigma,
        "Subtract_Back": options.subtract_sky,
        "Back_Type": options.sky_type,
        "Back_Size": options.mesh_size,
        "Back_FilterSize": options.filter_size,
        "Back_Default": options.sky_default,
        "Weight_Type": options.weight_type,
        "Rescale_Weights": options.rescale_weights,
        "Weight_Thresh": options.weight_threshold or 0.0,
        "Weight_Scaling": done.map_factor,
        "Interpolate": options.interpolate,
        "Gain": resampled_gain(frame, done),
        "Saturation": frame.saturation,
        "ExpTime": frame.exposure,
        "Photometric_Flux_Scaling": frame.flux_scale,
        "Astrometric_Flux_Scaling": done.placement.area_factor,
        "Field_Coordinates": (float(position[0]), float(position[1])),
        "Pixel_Scale": astrometry.pixel_scale(*centre) * (3600 if astrometry.system else 1),
        "ObsDate": float("nan") if frame.start is None else 2000 + (frame.start - 51544.5) / 365.25,
        "Equinox": astrometry.system.equinox if astrometry.system else float("nan"),
        "COOSYS": astrometry.system.frame if astrometry.system else "",
    }


def _params(values: Mapping[str, Cell]) -> list[str]:
    return [param(name, value) for name, value in values.items()]


def _report(config: Config, facts: RunFacts, outcome: Mapping[str, Cell], tables: Sequence[str]) -> str:
    now = time.gmtime()
    stamp: dict[str, Cell] = {"Date": time.strftime("%Y-%m-%d", now), "Time": time.strftime("%H:%M:%S", now)}
    run: dict[str, Cell] = {"Software": "swarp-clip", "Version": VERSION, "NThreads": facts.threads, **stamp}
    run |= {"Duration": round(time.time() - facts.started, 3), "Image_Name": config["IMAGEOUT_NAME"]}
    run |= {"Weight_Name": config["WEIGHTOUT_NAME"], **outcome}
    settings: dict[str, Cell] = {"Command_Line": facts.command, "Prefs_Name": " ".join(config.files)}
    for name, keyword in KEYWORDS.items():
        settings[_spelling(name)] = config[name] if keyword.arity == "one" else config.text(name)
    content = [
        *_params(run),
        *tables,
        table("Warnings", {**stamp, "Msg": ""}, [{**stamp, "Msg": message} for message in facts.warnings]),
        element("RESOURCE", {"ID": "Config", "name": "Config"}, _params(settings)),
    ]
    metadata = element("RESOURCE", {"ID": "MetaData", "name": "MetaData"}, content)
    return element("RESOURCE", {"ID": "SWarp", "name": config["IMAGEOUT_NAME"]}, [metadata])


def xml_report(plan: Plan, calibrations: Sequence[Calibration], depth: Depth, facts: RunFacts) -> str:
    frames = [_frame_row(index, *pair) for index, pair in enumerate(zip(plan.frames, calibrations, strict=True))]
    outcome: dict[str, Cell] = {"NOverlap_Max": depth.frames, "ExpTime_Max": depth.exposure, "Gain_Max": depth.gain}
    return _report(plan.config, facts, outcome, [table("Input_Image_Data", frames[0], frames)])


def write_report(report: str, config: Config, outputs: Outputs) -> None:
    content = document(report, config["XSL_URL"])
    if config["XML_NAME"] == "STDOUT":
        sys.stdout.buffer.write(content)
    else:
        with outputs.open(config["XML_NAME"]) as file:
            file.write(content)


def write_failure(message: str, config: Config, facts: RunFacts) -> None:
    """The inputs may not be known yet, so nothing but an empty file or an earlier report is replaced."""
    if os.path.isfile(config["XML_NAME"]):
        with open(config["XML_NAME"], "rb") as file:
            if file.read(5) not in (b"", b"<?xml"):
                return
    with Outputs() as outputs:
        write_report(_report(config, facts, {"Error_Msg": message}, []), config, outputs)
