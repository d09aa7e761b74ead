"""Text with placeholders: {name}, {name[2,3]}, {name:format}, and {name|-999} for a field with masked cells."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from assim.errors import InputError, ProgramError, suggest

_IN_FILES = re.compile(
    r"\{(?P<literal>\{\w[^{}\n]*\})\}"
    r"|(?<!\$)\{(?P<name>[^\W\d]\w*)(?:\[(?P<index>[-\d, ]+)\])?(?:\|(?P<fill>[-+.\deE]+))?(?::(?P<form>[^{}\n]*))?\}"
)
# Fewer, since a command may hold a script with braces of its own.
_IN_WORDS = re.compile(r"(?<!\$)\{(?P<name>\w+)(?::(?P<form>[\w.]*|%[^{}]*))?\}")
_FORTRAN = re.compile(r"(?P<count>[1-9]\d*)?(?P<kind>I|F|ES|E|D)(?P<width>[1-9]\d*)(?:\.(?P<digits>\d+))?", re.I)
_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?#?([1-9]\d*)")


@dataclass(frozen=True)
class _Format:
    python: str
    width: int | None = None  # that no value may exceed
    separator: str = " "
    per_line: int | None = None

    @classmethod
    def of(cls, text: str) -> "_Format":
        if not (fortran := _FORTRAN.fullmatch(text)):
            stated = _WIDTH.match(text)
            return cls(text, int(stated[1]) if stated else None)
        kind, width, digits = fortran["kind"].upper(), fortran["width"], fortran["digits"] or 0
        # The point is always written: without one, Fortran takes the last digits for decimals.
        python = f"{width}d" if kind == "I" else f"#{width}.{digits}{'f' if kind == 'F' else 'E'}"
        return cls(python, int(width), "", int(fortran["count"] or 1))

    def one(self, value: Any) -> str:
        if isinstance(value, np.datetime64) or hasattr(value, "isoformat"):
            return self._date(value)
        if self.python.endswith("d"):
            if not float(value).is_integer():
                raise ProgramError(f"{value} is not a whole number")
            value = int(value)
        text = format(value, self.python) if self.python else str(value)
        if self.width and len(text) > self.width:
            raise ProgramError(f"{text} is wider than {self.width} characters")
        return text

    def _date(self, date: Any) -> str:
        if not self.python:
            return date.isoformat() if hasattr(date, "isoformat") else str(date)
        if "%" not in self.python:
            raise ValueError("a date takes a format such as %Y%m%d")
        return (pd.Timestamp(date) if isinstance(date, np.datetime64) else date).strftime(self.python)

    def field(self, values: np.ndarray) -> str:
        """In C order. Each run of the last dimension starts a line."""
        lines = []
        for row in values.reshape(-1, values.shape[-1]):
            texts, count = [self.one(value) for value in row], self.per_line or len(row)
            lines += [self.separator.join(texts[start : start + count]) for start in range(0, len(row), count)]
        return "\n".join(lines)


@dataclass(frozen=True)
class _Placeholder:
    text: str
    name: str
    index: str | None
    fill: str | None
    form: _Format

    def chosen(self, values: Mapping[str, Any]) -> Any:
        value = values[self.name]
        if self.fill:
            value = np.where(np.isnan(value), float(self.fill), value)
        if self.index:
            value = np.asarray(value)[tuple(int(part) for part in self.index.split(","))]
        return value[()] if isinstance(value, np.ndarray) else value

    def filled(self, values: Mapping[str, Any]) -> str:
        value = self.chosen(values)
        return self.form.field(value) if isinstance(value, np.ndarray) else self.form.one(value)


class Template:
    def __init__(self, text: str, pattern: re.Pattern[str], what: str) -> None:
        self._what, end = what, 0
        self._parts: list[str | _Placeholder] = []
        for match in pattern.finditer(text):
            found, before, end = match.groupdict(), text[end : match.start()], match.end()
            form = _Format.of(found["form"] or "")
            own = _Placeholder(match[0], found["name"], found.get("index"), found.get("fill"), form)
            self._parts += [before, found.get("literal") or own]
        self._parts.append(text[end:])
        self._placeholders = [part for part in self._parts if isinstance(part, _Placeholder)]
        self.names = {own.name for own in self._placeholders}
        self._escapes = pattern is _IN_FILES

    @classmethod
    def of_word(cls, word: str, what: str) -> "Template":
        return cls(word, _IN_WORDS, what)

    @classmethod
    def of_file(cls, path: Path) -> "Template":
        try:
            text = path.read_bytes().decode(errors="surrogateescape")  # Any encoding and line ends stay as they are.
        except OSError as error:
            raise InputError(f"The model's template {path} can't be read: {error.strerror}.") from None
        return cls(text, _IN_FILES, f"template {path.name}")

    def check(self, samples: Mapping[str, Any]) -> None:
        """Refuse what no values of the `samples`' kinds and shapes could fill."""
        for own in self._placeholders:
            if own.name not in samples:
                literal = f" To keep it as text, write {{{own.text}}}." if self._escapes else ""
                raise InputError(
                    f"The model's {self._what} has the unknown placeholder {own.text}. "
                    f"{suggest(own.name, samples)}{literal}"
                )
            sample = samples[own.name]
            try:
                if own.index or own.fill:
                    sample = own.chosen(samples)
                own.form.one(sample.flat[0] if isinstance(sample, np.ndarray) else sample)
            except ProgramError:
                continue  # That depends on the value.
            except (ValueError, TypeError, IndexError) as error:
                raise InputError(f"The model's {self._what} has {own.text}, which can't be filled: {error}.") from None

    def filled(self, values: Mapping[str, Any]) -> str:
        texts = []
        for part in self._parts:
            try:
                texts.append(part if isinstance(part, str) else part.filled(values))
            except ProgramError as error:
                assert isinstance(part, _Placeholder)
                raise ProgramError(f"{part.text} in its {self._what} can't be filled: {error}") from None
        return "".join(texts)

    def write(self, path: Path, values: Mapping[str, Any]) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(self.filled(values).encode(errors="surrogateescape"))
