"""The configuration file that a command reads."""

import os

from swarpclip.formats.swarp.config import Config
from swarpclip.reporting import log

DEFAULT_FILE = "default.swarp"


def read_config(path: str | None, *, as_swarp: bool = False) -> Config:
    """The file that was named, or else the default one if the current folder has it."""
    config = Config(as_swarp=as_swarp)
    if path is not None and as_swarp and not os.path.exists(path):
        log.warning("%s: no such file; using the defaults, as SWarp does", path)
    elif path is not None or os.path.exists(DEFAULT_FILE):
        config.read(DEFAULT_FILE if path is None else path)
    return config
