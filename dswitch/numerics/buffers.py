"""Memory that is used again from step to step. Fresh pages would cost more than the pass that fills them."""

import threading
import weakref
from collections import deque
from typing import Any

import numpy as np

_SMALL = 2**16  # values, below which the allocator does as well
_THREAD = threading.local()


def scratch(name: str, size: int, dtype: Any = float) -> np.ndarray:
    """This thread's buffer of that name."""
    buffer = getattr(_THREAD, name, None)
    if buffer is None or not size <= len(buffer) <= 8 * size + _SMALL:
        setattr(_THREAD, name, buffer := np.empty(size, dtype))
    return buffer[:size]


def recycled(size: int) -> np.ndarray:
    """An empty array to keep. Its memory comes back to this thread once no view of it is left."""
    if size < _SMALL:
        return np.empty(size)
    spare = vars(_THREAD).setdefault("spare", deque(maxlen=2))
    memory = spare.pop() if spare else None
    if memory is None or not size <= len(memory) <= 1.25 * size:
        spare.clear()
        memory = np.empty(size)
    # NumPy does not look through a memoryview for the owner, so views of this array keep it alive.
    array = np.frombuffer(memory.data, count=size)
    weakref.finalize(array, spare.append, memory)
    return array
