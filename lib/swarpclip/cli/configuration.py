"""The configuration file that a command reads."""

import os

from swarpclip.formats.swarp.config import Config

DEFAULT_FILE = "default.swarp"


def read_config(path: str | None) -> Config:
    """The file that was named, or else the default one if the current folder has it."""
    return Config.of(DEFAULT_FILE if path is None and os.path.exists(DEFAULT_FILE) else path)
