"""The versions and settings of Numba and llvmlite, which decide a kernel's code; found without importing Numba."""

import functools
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import PathFinder
from typing import Any

_CONFIG_FILE = ".numba_config.yaml"  # Numba reads it from the working folder.
# Every other variable counts, so that one that a later Numba adds cannot be missed.
_WITHOUT_EFFECT = ("NUMBA_CACHE_", "NUMBA_CUDA_", "NUMBA_DISABLE_JIT", "NUMBA_NUM_THREADS", "NUMBA_THREADING_")
_FULL_OPTIMISATION = 3


def _text(path: str) -> str:
    try:
        with open(path, encoding="latin-1") as file:
            return file.read()
    except OSError:
        return ""


def _version(package: str) -> str:
    """The text of the package's version file; asking importlib.metadata takes a hundred times as long."""
    spec = PathFinder.find_spec(package)
    if spec and spec.origin and (text := _text(os.path.join(os.path.dirname(spec.origin), "_version.py"))):
        return text
    from importlib.metadata import version

    return version(package)


def _settings() -> str:
    names = (name for name in os.environ if name.startswith(("NUMBA_", "LLVMLITE_")))
    variables = [f"{name}={os.environ[name]}\n" for name in sorted(names) if not name.startswith(_WITHOUT_EFFECT)]
    return "".join(variables) + _text(_CONFIG_FILE)


@functools.cache
def identity() -> tuple[str, str, str]:
    """Numba's version, llvmlite's, and their settings when the first kernel was loaded."""
    return _version("numba"), _version("llvmlite"), _settings()


def is_as_identified() -> bool:
    """Whether code compiled just now may be kept under `identity`; the calling program may have retuned Numba."""
    settings = identity()[2]
    level = getattr(sys.modules["numba"].config, "OPT", _FULL_OPTIMISATION)
    return settings == _settings() and (level == _FULL_OPTIMISATION or "OPT" in settings.upper())


@contextmanager
def configured(**settings: Any) -> Iterator[None]:
    """Give Numba these settings for a while."""
    from numba import config

    before = {name: getattr(config, name, None) for name in settings}
    vars(config).update(settings)
    try:
        yield
    finally:
        vars(config).update(before)
