"""Which of the files named on the command line are exposures."""

import os
from collections import Counter
from collections.abc import Sequence

from swarpclip.errors import SwarpClipError
from swarpclip.formats import names
from swarpclip.formats.swarp.config import Config
from swarpclip.formats.swarp.keywords import KEYWORDS
from swarpclip.formats.text import split_selector
from swarpclip.frames.conventions import pipeline_companions
from swarpclip.limits import MAX_FRAMES
from swarpclip.reporting import Remarks, counted, log, some

_USUAL_SUFFIXES = (".weight.fits", ".wht.fits", names.MASK_SUFFIX)


def _without_companions(arguments: Sequence[str], config: Config) -> list[str]:
    """Leave out the weight maps and masks that a glob has caught, unless there is nothing else."""
    paths = [os.path.abspath(split_selector(argument)[0]) for argument in arguments]
    suffixes = (config[keyword] for keyword in ("WEIGHT_SUFFIX", "MASK_SUFFIX", "FLAG_SUFFIX"))
    chosen = [split_selector(suffix)[0] for suffix in suffixes if suffix]
    partners = {name for path in paths for suffix in chosen for name in names.companions(path, suffix) if name != path}
    partners |= {os.path.abspath(name) for name in config["WEIGHT_IMAGE"] if not split_selector(name)[1]}
    if "AUTO" in config["WEIGHT_TYPE"]:
        partners |= {name for path in paths for name in pipeline_companions(path)}
    endings = (*_USUAL_SUFFIXES, *(suffix for suffix in chosen if names.stem("x" + suffix) != "x"))
    for rule in (lambda path: path in partners or names.unpacked_name(path).endswith(endings), partners.__contains__):
        kept = [argument for argument, path in zip(arguments, paths, strict=True) if not rule(path)]
        if kept:
            if dropped := [argument for argument, path in zip(arguments, paths, strict=True) if rule(path)]:
                log.info("leaving out %s: %s", counted(len(dropped), "weight map or mask file"), some(dropped))
            return kept
    return list(arguments)


def _check_lists(count: int, config: Config) -> None:
    for name in (name for name, keyword in KEYWORDS.items() if keyword.arity == "file"):
        given = len(config[name])
        unused = name == "WEIGHT_IMAGE" and "MAP_" not in config.text("WEIGHT_TYPE")
        if given > 1 and given != count and not unused:
            message = f"{name} has {given} values for {counted(count, 'input file')}"
            if KEYWORDS[name].kind == "text":
                raise SwarpClipError(f"{message}; give one for all, or one for each")
            log.warning("%s; %s", message, "the last is repeated" if given < count else "the rest are not used")


def exposures(arguments: Sequence[str], config: Config, remarks: Remarks) -> list[str]:
    """The arguments that name exposures, in order."""
    if not arguments:
        raise SwarpClipError("no input images; see --help")
    kept = _without_companions(arguments, config)
    if len(kept) > MAX_FRAMES:
        raise SwarpClipError(f"{len(kept):,} inputs are more than the limit of {MAX_FRAMES:,} frames")
    _check_lists(len(kept), config)
    real = [os.path.realpath(argument) for argument in kept]
    uses = Counter(real)
    for argument, path in zip(kept, real, strict=True):
        if uses[path] > 1:
            remarks.warn(argument, "listed more than once; it counts each time, and its artifacts outvote the others")
    return kept
