"""A scenario's keys as the text of its file."""

from __future__ import annotations

from typing import Any

import tomlkit

_HEADING = "# Saved from cosim explore. `cosim run` on this file gives the same curves.\n"


def as_toml(keys: dict[str, Any]) -> str:
    return _HEADING + tomlkit.dumps({key: _section(value) for key, value in keys.items()})


def _section(value: Any) -> Any:
    if isinstance(value, list):
        return [_section(part) for part in value]
    return {key: _inline(part) for key, part in value.items()} if isinstance(value, dict) else value


def _inline(value: Any) -> Any:
    """A table with a heading would be moved after its neighbours, and overrides act in order."""
    if isinstance(value, list):
        array = tomlkit.array()
        array.extend(map(_inline, value))
        return array
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update({key: _inline(part) for key, part in value.items()})
        return table
    return value
