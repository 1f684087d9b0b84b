"""The line protocol: bytes to lines, lines to values, estimates to lines. See docs/serial.md."""

import binascii
import re
from collections.abc import Sequence
from typing import NamedTuple

from ..errors import InputError, unknown
from ..history.cells import Kind, Meanings, kind_of
from ..history.header import TIME_NAME
from ..history.options import SEPARATORS, ReadOptions
from ..history.scanner import split
from ..history.times import format_time
from ..history.timing import UNIT_NAMES
from ..samples import Clock
from .link import Estimate, Needs
from .stamps import Garbled, StampReader

MAX_LINE = 1 << 18  # bytes
CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")
PLAIN_NUMBER = re.compile(r"-?\d{1,40}(\.\d{1,40})?", re.ASCII)
QUALITIES = ("good", "uncertain", "bad")


def with_checksum(line: bytes) -> bytes:
    return b"%s*%04X" % (line, binascii.crc_hqx(line, 0xFFFF))


class Framer:
    """Cuts a stream into terminated lines, in bounded memory. A line that is too long comes out as None."""

    def __init__(self) -> None:
        self._partial = b""

    def feed(self, data: bytes) -> list[bytes | None]:
        *lines, rest = (self._partial + data).replace(b"\r", b"\n").split(b"\n")
        self._partial = rest[: MAX_LINE + 1]
        return [line if len(line) <= MAX_LINE else None for line in lines if line]


class Reading(NamedTuple):
    values: list[float]
    time: float = 0.0
    clock: Clock = Clock.ROWS


class Columns(NamedTuple):
    """Where things stand in a line."""

    width: int
    tags: list[int]
    time: list[int]  # none, one, or a date and a time of day
    unit: str | None


def _folded(name: str) -> str:
    return " ".join(name.split()).casefold()


def _place(name: str, names: Sequence[str]) -> int:
    found = [i for i, other in enumerate(names) if other == name]
    found = found or [i for i, other in enumerate(names) if _folded(other) == _folded(name)]
    if not found:
        raise unknown("column", name, names)
    if len(found) > 1:
        raise InputError(f"{len(found)} columns have the name {name!r}. Give each its own")
    return found[0]


def find_columns(names: Sequence[str], tags: Sequence[str], time_column: str | None) -> Columns:
    unique = {name: i for i, name in enumerate(names)}
    if len(unique) < len(names):
        unique = {}
    places = [unique[tag] if tag in unique else _place(tag, names) for tag in tags]
    if time_column:
        time = [] if time_column == "none" else [_place(time_column, names)]
    else:
        time = [i for i, name in enumerate(names) if TIME_NAME.fullmatch(name) and i not in places]
        time = time[: 2 if [_folded(names[i]) for i in time[:2]] == ["date", "time"] else 1]
    match = TIME_NAME.fullmatch(names[time[0]]) if time else None
    word = ((match["unit"] or match[0]) if match else "").strip("()[]").casefold()
    unit = next((u for u, name in UNIT_NAMES.items() if word in (u, name, name[:-1], name[:3])), None)
    return Columns(len(names), places, time, unit)


class HeaderMismatch(InputError):
    """The stream names its columns, and a tag is not among them."""


class LineFormat:
    def __init__(
        self, needs: Needs, names: Sequence[str] | None, options: ReadOptions, checksum: bool
    ) -> None:
        self._needs, self._options, self._checksum = needs, options, checksum
        self._columns = None if names is None else find_columns(names, needs.tags, options.time_column)
        self._named = names is not None
        self._folded_tags = set(map(_folded, needs.tags))
        self._meanings = Meanings(options.decimal, options)
        self._stamps = StampReader(options)

    def parse(self, line: bytes) -> Reading | None:
        """None for a line that is no sample: a header, a comment, or the echo of a reply."""
        line = line.removeprefix(b"\xef\xbb\xbf")
        if line.startswith((b"# ", b"##")) or line.strip() in (b"", b"#"):
            return None
        cells = self._cells(line)
        if len(cells) == 4 and cells[3] in QUALITIES and cells[1] in self._needs.outputs:
            return None
        if not self._folded_tags.isdisjoint(_folded(cell) for cell in cells if cell[:1] > "9"):
            self._take_header(cells)
            return None
        columns = self._columns
        if columns is None:
            raise Garbled("no header line has named the tags yet. Send one, or give the key 'columns'")
        if len(cells) < columns.width or any(cells[columns.width :]):
            raise Garbled(f"the line has {len(cells)} cells, not {columns.width}")
        values = [self._value(cells[place]) for place in columns.tags]
        if columns.time:
            return Reading(values, *self._stamps.read(" ".join(cells[i] for i in columns.time), columns.unit))
        if all(kind_of(cell) is Kind.TEXT for cell in cells):
            raise Garbled("the line holds only text")
        return Reading(values)

    def _cells(self, line: bytes) -> list[str]:
        if self._checksum:
            if with_checksum(line[:-5])[-5:] != line[-5:].upper():
                raise Garbled("the checksum is missing or wrong")
            line = line[:-5]
        try:
            text = line.decode(self._options.encoding or "utf-8")
        except UnicodeError:
            raise Garbled("the line is not text. Check the baud rate, and the key 'encoding'") from None
        if CONTROL.search(text):
            raise Garbled("the line holds control characters. Check the baud rate")
        if self._options.separator:
            separator = SEPARATORS[self._options.separator]
        else:
            separator = next((mark for mark in "\t;|," if mark in text), ",")
        rows = split(text.encode() + b"\n", separator, 1)
        if not rows:
            raise Garbled("a quotation mark is never closed")
        return [cell.decode() for cell in rows[0][2]]

    def _take_header(self, names: list[str]) -> None:
        while not names[-1]:
            names.pop()
        try:
            self._columns = find_columns(names, self._needs.tags, self._options.time_column)
        except InputError as error:
            if not self._named:  # else the configuration has renamed the columns
                raise HeaderMismatch(f"in the header line, {error}") from None

    def _value(self, text: str) -> float:
        if self._options.decimal != "," and PLAIN_NUMBER.fullmatch(text):
            value = float(text)
        else:
            try:
                value = self._meanings.value(text)
            except InputError:
                raise Garbled(f"{text[:40]!r} has another decimal mark. Give the key 'decimal'") from None
        return float("nan") if value in self._meanings.sentinels else value

    def reply(self, time: float, clock: Clock, estimates: Sequence[Estimate]) -> bytes:
        stamp = format_time(time, clock)
        lines = []
        for estimate in estimates:
            name = estimate.name
            if "," in name or '"' in name:
                name = '"' + name.replace('"', '""') + '"'
            result = ",bad" if estimate.is_bad else f"{float(estimate.value)!r},{estimate.quality}"
            line = f"{stamp},{name},{result}".encode()
            lines.append((with_checksum(line) if self._checksum else line) + b"\n")
        return b"".join(lines)
