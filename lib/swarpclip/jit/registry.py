"""What the loader and the compiler share."""

from collections.abc import Callable
from typing import Any

Signature = tuple[tuple[str, int], ...]  # Each argument's type code, and its number of axes or items.

helpers: dict[Any, Callable[..., Any]] = {}  # What kernels may call, and the Python function of each.
