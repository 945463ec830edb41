"""All that swarp-clip does, for the command and for Python."""

import os
from collections.abc import Iterable, Sequence

from swarpclip.errors import SwarpClipError
from swarpclip.formats.swarp.config import Config, nearest_keyword
from swarpclip.formats.swarp.keywords import KEYWORDS
from swarpclip.formats.text import Name, expand_inputs
from swarpclip.jobs.stack import run as stacking
from swarpclip.jobs.stack.plan.planning import is_filtered
from swarpclip.jobs.stack.result import StackResult
from swarpclip.reporting import collected_warnings, said_once


def run(arguments: Sequence[str], config: Config, command: str = "") -> StackResult:
    """Do what the configuration asks with these input files, whose @lists are expanded already."""
    with said_once(), collected_warnings() as warnings:
        if not is_filtered(config):
            return stacking.run(arguments, config, command, warnings)
        from swarpclip.jobs.filtered import mask_outliers

        return stacking.run(arguments, config, command, warnings, mask_outliers)


def stack(images: Name | Iterable[Name], *, config: Name | None = None, **keywords: object) -> StackResult:
    """Do what swarp-clip does. Keywords are its own, in either case, and outrank the configuration file `config`."""
    with collected_warnings():
        settings = Config.of(None if config is None else os.fspath(config))
        for name, value in keywords.items():
            if name.upper() not in KEYWORDS:
                raise SwarpClipError(f"unknown keyword {name}{nearest_keyword(name)}")
            settings.set(name, value)
        return run(expand_inputs(images), settings)
