"""Reading users' text files, whatever program saved them."""

from __future__ import annotations

import io
import re
import stat
import tomllib
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from cosim.errors import InputError, suggest

MAX_TEXT_BYTES = 10_000_000

_UNICODE = (
    "ascii",
    "utf-8",
    "utf-8-sig",
    "utf-16",
    "utf-16-le",
    "utf-16-be",
    "utf-32",
    "utf-32-le",
    "utf-32-be",
)
# A file of numbers has too few words to show its script: given the choice, chardet takes most Western ones for others.
_OF_DATA = ("cp1252",)
_OF_WORDS = (*_OF_DATA, "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp932", "cp949", "gb18030", "big5")
_END_MARK = "\x1a"  # with which old Windows programs end a file


class GuessedEncoding(UserWarning):
    pass


def _encoding(path: Path, data: bytes, code_pages: Sequence[str] = _OF_DATA) -> str:
    import chardet

    found = chardet.detect(
        data.rstrip(_END_MARK.encode()),
        max_bytes=len(data) + 1,
        include_encodings=(*_UNICODE, *code_pages),
        compat_names=False,
    )
    if not (encoding := found["encoding"]):
        raise InputError(
            f"{path} looks like a binary file ({found['mime_type']}), not plain text. "
            "Save it as plain text (a table as CSV). If it is text, save it as UTF-8 with a byte-order mark."
        )
    if encoding not in _UNICODE:
        message = f"{path} is not UTF-8, and was read as {encoding}. If a name looks wrong, save it as UTF-8."
        warnings.warn(message, GuessedEncoding, stacklevel=1)
    return encoding


def decode(path: Path, data: bytes, code_pages: Sequence[str] = _OF_DATA) -> str:
    """The text of a file, or of a part of one, with every line ending as a newline."""
    stream = io.TextIOWrapper(io.BytesIO(data), _encoding(path, data, code_pages), "replace")
    return stream.read().lstrip("\ufeff").rstrip(_END_MARK)


@contextmanager
def open_text(path: Path, limit: int = MAX_TEXT_BYTES) -> Iterator[TextIO]:
    """The decoded file, with every line ending as a newline. `limit` is in bytes."""
    encoding = _encoding(path, read_bytes(path, limit))
    with _reading(path, limit), path.open(encoding=encoding, errors="replace") as stream:
        yield stream


def read_bytes(path: Path, limit: int) -> bytes:
    with _reading(path, limit):
        return path.read_bytes()


def check_workbook(path: Path, limit: int) -> None:
    """`limit` is for its unpacked size."""
    try:
        with _reading(path, limit), zipfile.ZipFile(path) as book:
            if sum(part.file_size for part in book.infolist()) > limit:
                raise InputError(f"{path} unpacks to over {limit / 1e6:g} MB, which is the limit.")
    except zipfile.BadZipFile:
        raise InputError(
            f"{path} is not a workbook, or is cut short or has a password. Save it again."
        ) from None


@contextmanager
def _reading(path: Path, limit: int) -> Iterator[None]:
    try:
        _check_file(path, limit)
        yield
    except FileNotFoundError:
        similar = suggest(path.name, (other.name for other in path.parent.glob("*")))
        advice = similar if similar.endswith("?") else "Check the name and the folder."
        raise InputError(f"{path}: there is no such file. {advice}") from None
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. Check the path, and close any program that holds it."
        ) from None


def _check_file(path: Path, limit: int) -> None:
    try:
        status = path.stat()
    except ValueError:
        raise InputError(f"{str(path)!r} is not a valid file name.") from None
    if stat.S_ISDIR(status.st_mode):
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"{path} is a pipe or a device. Save the text to a file and give its name.")
    if status.st_size > limit:
        raise InputError(
            f"{path} holds {status.st_size / 1e6:,.1f} MB, over the limit of {limit / 1e6:,g} MB. "
            "Check that it is the right file, or shorten it."
        )


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    return decode(path, read_bytes(path, limit))


def read_toml(path: Path) -> dict[str, Any]:
    text = decode(path, read_bytes(path, MAX_TEXT_BYTES), _OF_WORDS)
    try:
        values = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_syntax_message(path, text, str(error))) from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: a value is nested too deeply or has too many digits.") from None
    _refuse_escaped_paths(path, text)
    return values


_BACKSLASH_HINT = "In double quotes a backslash is an escape: write a path with / or in 'single quotes'."
_HINTS = (
    (r"[“”„‘’«»]", 'Replace the curly quotes with straight ones (").'),
    (r'"[^"]*\\', _BACKSLASH_HINT),
    (r"[\u00a0\u202f\u200b\ufeff]", "The line holds a non-breaking or invisible space: type it again."),
    (r"[−–—]\s*\d", "Replace the dash with a plain minus sign (-)."),
    (r"=\s*[+-]?\d+,\d", "Write decimals with a point, and a list in [brackets]."),
    (r"=\s*[+-]?(\.\d|\d+\.(?!\d))", "A decimal point needs a digit on each side, as in 0.5."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*(?!true|false)([A-Za-z]|\d+-\d)", 'Text needs quotes, as in case = "ieee39".'),
    (r"^\s*\w+\s*:", "Write key = value."),
)


def _syntax_message(path: Path, text: str, message: str) -> str:
    lines = text.rstrip("\n").split("\n")
    found = re.search(r"\(at line (\d+), column (\d+)\)$", message)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1].strip(" \t")[:200]
    place = f"line {number}, column {found[2]}" if found else f"line {number}"
    cause = message.rpartition(" (at ")[0] or message
    hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), "")
    if cause.startswith(("Cannot overwrite", "Cannot declare")):
        hint = "Give each key once. A table that repeats takes double brackets, as in [[events]]."
    return f"{path}, {place}: not valid TOML ({cause:.200}): {line!r:.100}. {hint}".rstrip()


def _refuse_escaped_paths(path: Path, text: str) -> None:
    r"""Valid TOML can still be a mistake: "cases\new" holds a line break, not a folder."""
    for number, line in enumerate(text.split("\n"), 1):
        if re.match(r'\s*(case|dynamics|overrides)\s*=\s*"(?:[^"\\]|\\\\)*+\\[btnfr]', line):
            raise InputError(f"{path}, line {number}: {_BACKSLASH_HINT}")
