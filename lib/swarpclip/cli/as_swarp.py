"""What callers of SWarp look for when swarp-clip is called through a link of that name."""

import contextlib
import os
import time
from collections.abc import Iterator

from swarpclip.errors import SwarpClipError, describe
from swarpclip.formats.swarp.config import Config
from swarpclip.reporting import collected_warnings
from swarpclip.version import VERSION

ERROR_STATUS, ERROR_WORD = 1, "Error"
# Some callers take the third word for the version, and others the last but one.
VERSION_LINE = f"SWarp version 2.41.5 (swarp-clip-{VERSION})"


def is_swarp(program: str) -> bool:
    return os.path.basename(program).lower() == "swarp"


@contextlib.contextmanager
def reporting_failure(config: Config, command: str) -> Iterator[None]:
    """If the block fails, replace the XML report by one with Error_Msg, which wrappers read."""
    started = time.time()
    with collected_warnings() as warnings:
        try:
            yield
        except (SwarpClipError, OSError) as error:
            if config["WRITE_XML"]:
                from swarpclip.jobs.stack.write.report import RunFacts, write_failure

                message = describe(error) if isinstance(error, OSError) else str(error)
                with contextlib.suppress(SwarpClipError, OSError):
                    write_failure(f"*Error*: {message}", config, RunFacts(command, 1, started, warnings))
            raise
