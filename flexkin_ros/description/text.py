"""Reading a description file as text, however an editor saved it."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from flexkin_ros.errors import DescriptionError

MAX_DEPTH = 32

# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, max_bytes: int) -> str:
    """Return the file's text with Unix line ends; raise DescriptionError if it cannot be read."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise DescriptionError(f"{path}: {error.strerror}") from error
    if len(data) > max_bytes:
        raise DescriptionError(f"{path}: larger than the limit of {max_bytes // 1024} KiB")
    try:
        text = _decode(data)
    except (UnicodeError, LookupError) as error:
        raise DescriptionError(f"{path}: cannot decode it ({error}); save it as UTF-8") from error
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")


def marked_encoding(head: bytes) -> str | None:
    """The UTF-16 or UTF-32 that a file's first bytes show, with or without a byte-order mark."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if b"\0" in head[:2]:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return None


def _decode(data: bytes) -> str:
    if marked := marked_encoding(data):
        return data.decode(marked)
    try:
        return data.decode("utf-8", "replace" if data.startswith(codecs.BOM_UTF8) else "strict")
    except UnicodeDecodeError:
        declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", data)
        if declared and not declared[1].lower().startswith(b"utf"):
            return data.decode(declared[1].decode())
        # Numbers and keys are ASCII in every code page; at worst a comment or a name is garbled.
        return data.decode("cp1252", errors="replace")
