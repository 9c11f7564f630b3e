"""Reading text and TOML as editors save them."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from dswitch.errors import InputError

MAX_FILE_BYTES = 1 << 20

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding(data: bytes) -> str:
    """By the byte-order mark. Without one, UTF-16 shows itself by the zeros in its ASCII characters."""
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    if data.count(0) * 4 > len(data):
        return "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    return "utf-8"


def _decode(data: bytes, path: Path) -> str:
    try:
        return data.decode(_encoding(data))
    except UnicodeDecodeError as error:
        # In a legacy code page, accents in comments are harmless; anywhere else they are ambiguous.
        for number, line in enumerate(data.splitlines(), 1):
            if b"\0" in line or not line.partition(b"#")[0].isascii():
                raise InputError(
                    f"{path}, line {number}: not UTF-8 or UTF-16 text. Save the file as UTF-8."
                ) from error
        return data.decode("ascii", errors="replace")


def unreadable(path: object, error: Exception) -> InputError:
    """The error for a file that could not be opened or read."""
    cause = getattr(error, "strerror", None) or error
    return InputError(f"{path}: cannot read the file ({cause}). Check its name and folder.")


def read_text(path: Path, limit: int, advice: str = "") -> str:
    """A file's text with plain line ends. `advice` ends the message for a file of over `limit` bytes."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise unreadable(path, error) from error
    if len(data) > limit:
        raise InputError(f"{path}: the file is over the limit of {limit >> 20} MiB. {advice}")
    return re.sub(r"\r+\n|\r", "\n", _decode(data, path)).lstrip("\ufeff").rstrip("\x1a")


def read_toml(path: Path) -> dict[str, Any]:
    """The content of a TOML file. Bad syntax is reported with its line and the likely fix."""
    text = read_text(path, MAX_FILE_BYTES, "Put long series in a [curve] CSV.")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: tables or lists are nested too deeply. Flatten them.") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}.{_hint(text, str(error))}") from error


def _hint(text: str, message: str) -> str:
    """The line that the parser's message is about, and how to mend it."""
    place = re.search(r"line (\d+)", message)
    line = text.split("\n")[int(place[1]) - 1 if place else -1].strip()
    if re.search("[\u2018\u2019\u201c\u201d]", line):
        fix = "Use straight quotes."
    elif re.search("[\u00a0\u200b\u202f\ufeff]", line):
        fix = "The line holds a non-breaking or invisible space: retype it."
    elif re.search(r"=\s*-?\d+,\d", line):
        fix = "Write decimals with a point."
    elif "overwrite" in message or "twice" in message:
        fix = "Give each key once."
    else:
        fix = 'Write key = 0.5 for a number and key = "0.5 * x" for an expression.'
    return f" The line is {line[:80]!r}. {fix}"
