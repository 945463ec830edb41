"""Work arrays that each thread reuses: fresh memory for every tile would cost more in page faults than in work."""

import math
import threading
from typing import Any

import numpy as np

from swarpclip.arrays import Array

_SLACK = 256  # Bytes after each array, into which a kernel's last eight-lane load may reach.
_local = threading.local()


def work_array(name: str, shape: tuple[int, ...], dtype: Any = np.float32) -> Array:
    """An array with stale content, valid until this thread next asks for `name`."""
    last = _local.__dict__.get(name)
    if last is not None and last[1].shape == shape and last[1].dtype == dtype:
        return last[1]
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = None if last is None else last[0]
    if memory is None or memory.size < size + _SLACK:
        fresh = np.zeros(size + size // 8 + _SLACK + 64, np.uint8)
        memory = fresh[-fresh.ctypes.data % 64 :]
    array = memory[:size].view(dtype).reshape(shape)
    _local.__dict__[name] = memory, array
    return array


def release() -> None:
    """Free this thread's work arrays."""
    _local.__dict__.clear()
