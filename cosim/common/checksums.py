"""Cached files end with their own checksum. They hold code, so a damaged one could crash or give a wrong number."""

from __future__ import annotations

import hashlib
from pathlib import Path


def _last_line(content: bytes) -> bytes:
    """A comment to Python, and past the end to pickle."""
    return f"\n# sha256 {hashlib.sha256(content).hexdigest()}\n".encode()


def with_checksum(content: bytes) -> bytes:
    return content + _last_line(content)


def read_checked(path: str | Path) -> bytes | None:
    """What was given to `with_checksum`, or None if the file is absent or damaged."""
    try:
        stored = Path(path).read_bytes()
    except OSError:
        return None
    content = stored[: -len(_last_line(b""))]
    return content if stored == with_checksum(content) else None
