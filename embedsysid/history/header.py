"""Tells titles, names and units from the data, and finds what each column holds."""

import re
from collections import Counter
from dataclasses import dataclass

from embedsysid.history.dialect import VALUES, Row
from embedsysid.history.source import Source, decode
from embedsysid.parsing.cells import STATES, Kind, kind_of
from embedsysid.parsing.names import TIME_NAME
from embedsysid.parsing.notes import Notes, quoted


@dataclass(frozen=True)
class Column:
    index: int
    name: str  # "" where the file gives none
    above: list[str]  # its cells in the other rows over the data
    kind: Kind
    cells: list[str]  # its first values

    @property
    def tag(self) -> str:
        return self.name or f"c{self.index + 1}"


@dataclass(frozen=True)
class Header:
    columns: list[Column]
    names: Row | None
    first: Row  # of the data


def _column_kind(cells: list[str]) -> Kind:
    counts = Counter(kind_of(cell) for cell in cells[:: len(cells) // 60 + 1])
    best = max(VALUES, key=counts.__getitem__)
    if counts[best] and 9 * counts[best] >= counts[Kind.TEXT]:
        return best
    return Kind.TEXT if counts[Kind.TEXT] else Kind.STATUS if counts[Kind.STATUS] else Kind.EMPTY


def _is_comment(row: Row) -> bool:
    return row.cells[0][:2] in ("#", "# ", "##")


def _first_data_row(rows: list[Row], kinds: list[Kind]) -> int | None:
    times = [index for index, kind in enumerate(kinds) if kind in (Kind.STAMP, Kind.CLOCK)]
    numbers = [index for index, kind in enumerate(kinds) if kind is Kind.NUMBER]
    named = False
    for position, row in enumerate(rows):
        cells = [row.cell(index) for index in times or numbers if row.cell(index)]
        found = [Kind.TEXT if cell.casefold() in STATES else kind_of(cell) for cell in cells]
        full = all(row.cell(index) for index in numbers) and len(row.cells) > max(times + numbers)
        if _is_comment(row) or not found or (not named and numbers and not any(map(row.cell, numbers))):
            continue
        if named:
            # A row of statuses is data, but dashes stand for "no unit".
            statuses = Kind.TEXT not in found and any(cell.strip("-") for cell in cells)
            if statuses or 2 * sum(kind in VALUES for kind in found) >= len(found):
                return position
        elif Kind.TEXT not in found and set(found) & set(VALUES) and len(row.cells) > max(times + numbers):
            return position
        named |= full and Kind.TEXT in found and not any(kind in VALUES for kind in found)
    return None


def _names(row: Row, head: bytes, separator: str, kinds: list[Kind]) -> list[str]:
    cells = [" ".join(cell.split()) for cell in [row.cells[0].removeprefix("#"), *row.cells[1:]]]
    if separator != " ":
        return cells
    line = decode(head[row.offset : head.index(b"\n", row.offset)]).lstrip("#% ")
    # Names may hold spaces if wider gaps set them apart.
    for names in (re.split(r"\s{2,}|\t", line.replace('"', "")), [c for c in cells if c not in ("", "%")]):
        if len(names) == len(kinds) - 1 and kinds[:2] == [Kind.STAMP, Kind.CLOCK]:
            names.insert(1, "")
        if len(names) == len(kinds):
            return names
    return []


def find_header(source: Source, head: bytes, rows: list[Row], separator: str, notes: Notes) -> Header:
    valued = [row for row in rows if not _is_comment(row) and any(kind_of(c) in VALUES for c in row.cells)]
    body = valued[min(len(valued) // 2, 40) :]
    width = Counter(len(row.cells) for row in valued[::-1]).most_common(1)[0][0] if body else 0
    kinds = [_column_kind([row.cell(index) for row in body]) for index in range(width)]
    start = _first_data_row(rows, kinds) if set(kinds) & set(VALUES) else None
    if start is None:
        raise source.error("found no rows of numbers. Check that it is a table of data, or give --separator")
    above, data = rows[:start], [row for row in rows[start:] if not _is_comment(row)]
    candidates = [_names(row, head, separator, kinds) for row in above]
    numbers = [index for index, kind in enumerate(kinds) if kind is Kind.NUMBER and (index or width == 1)]

    def merit(position: int) -> tuple[int, ...]:
        names = candidates[position]
        return (
            sum(1 for name in names[1 if width > 1 else 0 : width] if name) if len(names) >= width - 1 else 0,
            bool(names) and (names[0].casefold() == "tag" or bool(TIME_NAME.fullmatch(names[0]))),
            not _is_comment(above[position]),
            not any(kind_of(name) in VALUES for name in names),
            above[position].line + start - position == data[0].line,  # no empty line parts it from the data
        )

    chosen = max(range(start), key=merit, default=None)
    if chosen is not None and 2 * merit(chosen)[0] < max(len(numbers), 1):
        words = [kind_of(cell) for cell in above[-1].cells if cell]
        short_header = (
            separator != " " and len(words) == len(above[-1].cells) > 1 and set(words) == {Kind.TEXT}
        )
        chosen = start - 1 if short_header and not _is_comment(above[-1]) else None
    names = [] if chosen is None else candidates[chosen]
    if chosen is not None and len(names) < width and any(data[0].cells[len(names) :]):
        raise source.error(
            f"the header has {len(names)} names, but the rows have {width} cells. Name every column, and "
            "check --separator",
            above[chosen].line,
        )
    if chosen is None:
        notes.say("There is no header, so the columns are c1, c2 and so on.")
    for position, row in enumerate(above):
        if position != chosen:
            notes.count("Title and unit lines skipped", 1, quoted(" ".join(filter(None, row.cells))))
    named = max((index + 1 for index, name in enumerate(names) if name), default=0)
    columns = []
    for index in range(max(width, named)):
        cells = [row.cell(index) for row in data]
        others = [row.cell(index) for position, row in enumerate(above) if position != chosen]
        filled = [cell for cell in cells if cell]
        name = names[index] if index < len(names) else ""
        columns.append(Column(index, name, others, _column_kind(filled), filled))
    while not columns[-1].name and not columns[-1].cells:
        columns.pop()
    return Header(columns, None if chosen is None else above[chosen], data[0])
