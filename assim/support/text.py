"""Text files, in the encodings that editors and spreadsheets save."""

import codecs
import json
import re
from pathlib import Path
from typing import Any

from assim.errors import InputError
from assim.support.limits import require_memory
from assim.support.settings import require_shallow

# Stands for text in an unknown code page. It does no harm in a title or a comment.
UNREADABLE = "\N{REPLACEMENT CHARACTER}"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip
_PACKED = {
    b"PK\x03\x04": "a spreadsheet or an archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"\x1f\x8b": "compressed",
}
# Western text has its accents one or two at a time, and few other signs.
_NOT_WESTERN = re.compile("[^\x00-\x7f]{3}|[^\x00-\x7f\xc0-\xff\xa0°µ²³§±·€\u2013\u2014\u2018\u2019\u201c\u201d]")
_MEMORY_FOR_A_BYTE = 16


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text with Unix line ends. UTF-8, UTF-16, UTF-32 and Western Windows text are recognized."""
    try:
        require_memory(_MEMORY_FOR_A_BYTE * path.stat().st_size, f"Reading {path}", "Split it, or use NetCDF.")
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} can't be read: {error.strerror}.") from None
    if kind := next((kind for mark, kind in _PACKED.items() if raw.startswith(mark)), None):
        raise InputError(f"{path} is {kind}. Save it as plain text, such as CSV.")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
    if not encoding and b"\0" in raw[:2] and raw[:2] != b"\0\0":
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"The encoding '{encoding}' is unknown. Name one such as cp1251, gbk or cp932.") from None
    except UnicodeDecodeError as error:
        if encoding:
            line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
            raise InputError(f"{path}, line {line}: this is not {encoding} text, or is cut short.") from None
        text = "".join(map(_in_any_code_page, raw.splitlines(keepends=True)))
    text = text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}, line {line}: there is a zero byte. This is not a text file, or it is damaged.")
    return text


def _in_any_code_page(line: bytes) -> str:
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        text = line.decode("cp1252", "replace")
    return line.decode("ascii", "replace") if _NOT_WESTERN.search(text) else text


def read_json(path: Path) -> dict[str, Any]:
    """A JSON object that assim stored. Damage of any kind is a ValueError."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        require_shallow(content, "it")
    except (RecursionError, InputError):
        raise ValueError("it is nested too deeply") from None
    if not isinstance(content, dict):
        raise ValueError("it is not a JSON object")
    return content


def require_readable(content: object) -> None:
    """Refuse the settings of a file if text in an unknown code page has got into them."""
    if found := next((part for part in re.split("['\"]", repr(content)) if UNREADABLE in part), None):
        raise InputError(f"'{found}' is in an unknown code page. Save the file as UTF-8.")
