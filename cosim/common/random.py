"""Independent random streams from one seed."""

from __future__ import annotations

import hashlib

import numpy as np


def stream(seed: int, *name: object) -> np.random.Generator:
    """The stream of the source called `name`. It depends on no other source, nor on their order."""
    digest = hashlib.sha256("/".join(map(str, (seed, *name))).encode()).digest()
    # The first 16 bytes are one big-endian number. NumPy is slow to cut it into words itself.
    return np.random.Generator(
        np.random.PCG64(np.frombuffer(digest[15::-1], "<u4").astype(np.uint32, copy=False))
    )
