"""The containers that a table comes in: text, a workbook or Parquet, and any of them compressed."""

import bz2
import gzip
import tempfile
import unicodedata
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from assim.errors import InputError
from assim.readers.delimited import split_sheet
from assim.readers.excel import excel_lines
from assim.readers.options import ReadOptions
from assim.readers.parquet import read_parquet
from assim.readers.sheet import Sheet
from assim.readers.variables import Wanted
from assim.support.limits import require_memory
from assim.support.text import read_text

PARQUET = b"PAR1"
_ODD_SIGNS = {"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " ", "\N{NARROW NO-BREAK SPACE}": " ", "\ufeff": ""}
_BLOCK_BYTES = 2**24
_MEMORY_FOR_A_BYTE = 8


def first_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(200)
    except OSError as error:
        raise InputError(f"{path} can't be read: {error.strerror}.") from None


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """The file itself, or a plain copy of one in gzip or bzip2. Errors name the original."""
    start = first_bytes(path)
    in_bzip2 = start.startswith(b"BZh") and start[4:10] == b"1AY&SY"
    if not in_bzip2 and not start.startswith(b"\x1f\x8b"):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder) / "unpacked"
        try:
            with bz2.open(path) if in_bzip2 else gzip.open(path) as packed, plain.open("wb") as copy:
                while block := packed.read(_BLOCK_BYTES):
                    require_memory(_MEMORY_FOR_A_BYTE * copy.tell(), f"Reading {path}", "Split it.")
                    copy.write(block)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path} is compressed, and can't be unpacked: {error}.") from None
        try:
            yield plain
        except InputError as error:
            error.args = (str(error).replace(str(plain), str(path)),)
            raise


def read_lines(path: Path, options: ReadOptions) -> list[str]:
    """The lines of a text file or of a workbook's sheet."""
    if first_bytes(path).startswith(b"PK\x03\x04"):
        text = "\n".join(excel_lines(path, options))
    else:
        text = read_text(path, options.encoding)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text)
        for odd, plain in _ODD_SIGNS.items():
            text = text.replace(odd, plain)
    return text.split("\n")


def read_sheet(path: Path, options: ReadOptions, expected: Wanted | None = None) -> Sheet:
    """A plain table, in any container. `expected` names help to find its header."""
    with unpacked(path) as plain:
        if first_bytes(plain).startswith(PARQUET):
            return Sheet.of_frame(read_parquet(plain), options, str(path))
        return split_sheet(read_lines(plain, options), str(path), options, expected)
