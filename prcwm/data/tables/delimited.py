"""CSV and TSV.

The `csv` module cannot read both kinds of real file: those that quote cells, and those in which
a quote is just text (`"G I G G L E" painted on a wall`). Here a cell counts as quoted only if
its closing quote ends it.
"""

import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

from prcwm.data.limits import MAX_PROMPT_CHARS
from prcwm.data.tables.columns import HEADER_SEARCH_ROWS, Columns, Row
from prcwm.errors import InputError

_SEPARATORS = ("\t", ";", ",", "|")
_ONE_COLUMN = "\n"  # a separator that no line holds
_OPENING = re.compile(r' *"')
_QUOTED_TEXT = re.compile(r'(?:[^"]++|"")*+')
_ESCAPED_TEXT = re.compile(r'(?:[^"\\]++|\\.?)*+')
_ESCAPE = re.compile(r'\\(["\\])')
_NAME = re.compile(r" ?[\w.#-]{0,40}( [\w.#-]{1,20})?")
_MOST_PIECES = 50  # lines over which one row may be broken
_LINE_BREAK = "if a cell holds a line break, put it in quotes"

_Quoted = tuple[str, str, int, int]


@dataclass
class _Dialect:
    separator: str
    may_escape: bool
    escapes: bool = False  # some cell has shown that a backslash escapes a quote, as Spark writes


def read_delimited(lines: Iterator[str], columns: Columns) -> Iterator[Row]:
    head = list(islice(lines, HEADER_SEARCH_ROWS))
    if not "".join(head).strip():
        return
    is_untidy = columns.notes.rules.untidy_csv
    dialects = {s: _Dialect(s, is_untidy) for s in (_ONE_COLUMN, *_SEPARATORS)}
    heads = {s: [cells for _, cells in _records(head, each)] for s, each in dialects.items()}
    headers = {s: found for s, rows in heads.items() if (found := columns.header(rows))}
    if not headers:
        raise _no_header(heads, columns)
    separator = max(headers, key=lambda s: headers[s][0])
    position = headers[separator][1]
    records = _records(chain(head, lines), dialects[separator])
    names = heads[separator][position] if position >= 0 else []
    if any(name.startswith(" ") for name in names):
        # The header shows that this file pads its cells: "id, prompt".
        records = ((number, [cell.strip(" ") for cell in cells]) for number, cells in records)
    rows = columns.rows(records, position)
    yield from _without_halves(rows, columns, names, separator) if is_untidy else rows
    if dialects[separator].escapes:
        columns.notes.remark(f"{columns.file}: a backslash was read as escaping a quote")


def has_header(lines: list[str], columns: Columns) -> bool:
    """Whether the first lines of a .txt file are a table's, beyond doubt that they are prose."""
    for separator in _SEPARATORS[1:]:
        names, *rows = [cells for _, cells in _records(lines, _Dialect(separator, True))] or [[]]
        roles = sum(bool(role.candidates(names)) for role in columns.roles)
        is_tight = not any(name.startswith(" ") for name in names)  # prose has spaces there
        if len(names) > 1 and columns.main.candidates(names) and all(map(_NAME.fullmatch, names)):
            wide = [len(row) >= len(names) for row in rows if "".join(row).strip()]
            if roles > 1 or (is_tight and wide and sum(wide) >= 0.8 * len(wide)):
                return True
    return False


def _without_halves(
    rows: Iterator[Row], columns: Columns, names: list[str], separator: str
) -> Iterator[Row]:
    """In a TSV, a line break in a cell leaves short rows that together make one whole row.

    Other short rows have only lost empty cells, or were typed without their optional ones.
    """
    optional = {i for role in columns.roles[1:] for i in role.candidates(names)}
    held: list[Row] = []
    lacking, has_remarked = 0, False  # the cells that `held` lacks
    for row in rows:
        left = lacking - (row.cells_in_line - 1)  # the line's first cell ends the broken one
        if held and left >= 0 and len(held) < _MOST_PIECES:
            held, lacking = [*held, row], left
            if not lacking:
                yield from (
                    each._replace(error=f"is part of a row; {_LINE_BREAK}") for each in held
                )
                held = []
            continue
        yield from held
        held, lacking = [], row.missing
        if row.missing and not has_remarked:
            columns.notes.remark(f"{columns.file}: row {row.number} is short; {_LINE_BREAK}")
            has_remarked = True
        absent = range(row.cells_in_line, row.cells_in_line + row.missing)
        if separator == "\t" and not optional.issuperset(absent):
            held = [row]
        else:
            yield row
    yield from held


def _no_header(heads: dict[str, list[list[str]]], columns: Columns) -> InputError:
    firsts = ([row for row in rows if "".join(row).strip()][:5] for rows in heads.values())
    tables = [rows for rows in firsts if len({*map(len, rows)}) == 1 and len(rows[0]) > 1]
    names = max((row for rows in heads.values() for row in rows[:5]), key=len, default=[])
    advice = f"If the file has no header, give the column's number, as in {columns.main.flag} 1."
    if not tables:
        advice = "If the file has no header and is one entry a line, give it the extension .txt."
    return InputError(
        f"{columns.missing(columns.main, tables[0][0] if tables else names)} {advice}"
    )


def _records(lines: Iterable[str], dialect: _Dialect) -> Iterator[tuple[int, list[str]]]:
    """(first line's number, cells) for each record."""
    separator = dialect.separator
    numbered = enumerate(lines, 1)
    ahead: deque[tuple[int, str]] = deque()  # read in search of a closing quote, and not used

    def following() -> Iterator[str]:
        yield from (line for _, line in ahead)
        for entry in numbered:
            ahead.append(entry)
            yield entry[1]

    while entry := ahead.popleft() if ahead else next(numbered, None):
        number, line = entry
        if '"' not in line:
            if line != "```":  # the end of a table that was pasted from a chat
                yield number, line.split(separator)
            continue
        cells, start = [], 0
        while start <= len(line):
            if quoted := _cell_in_either_style(line, start, following, dialect):
                cell, line, end, extra_lines = quoted
                for _ in range(extra_lines):
                    ahead.popleft()
            else:
                end = line.find(separator, start)
                end = len(line) if end < 0 else end
                cell = line[start:end]
            cells.append(cell)
            start = end + 1
        yield number, cells


def _cell_in_either_style(
    line: str, start: int, following: Callable[[], Iterator[str]], dialect: _Dialect
) -> _Quoted | None:
    """A path that ends in a backslash is no escape: read as one, its cell would not close."""
    separator = dialect.separator
    if dialect.escapes and (cell := _quoted_cell(line, start, following(), separator, True)):
        return cell
    if not (dialect.may_escape and _OPENING.match(line, start)):
        return _quoted_cell(line, start, following(), separator)
    cell = _quoted_cell(line, start, iter(()), separator, True) if '\\"' in line else None
    if not (cell and '"' in cell[0]):
        if plain := _quoted_cell(line, start, following(), separator):
            return plain
        cell = _quoted_cell(line, start, following(), separator, True)
    dialect.escapes |= cell is not None
    return cell


def _quoted_cell(
    line: str, start: int, following: Iterator[str], separator: str, escapes: bool = False
) -> _Quoted | None:
    """The quoted cell at `start`: (text, its last line, its end there, further lines used)."""
    opening = _OPENING.match(line, start)
    if not opening:
        return None
    parts: list[str] = []
    start, length = opening.end(), 0
    while True:
        text = (_ESCAPED_TEXT if escapes else _QUOTED_TEXT).match(line, start)
        assert text is not None
        parts.append(text[0])
        closed = text.end() < len(line)
        if separator == "\t" and "\t" in text[0] and (len(parts) > 1 or not closed):
            return None  # a lone quote in an unquoted TSV must not swallow the rows below
        if closed:
            break
        length += len(text[0]) + 1
        continued = next(following, None)
        if continued is None or length > 10 * MAX_PROMPT_CHARS:
            return None
        line, start = continued, 0
    end = text.end() + 1
    while line.startswith(" ", end):
        end += 1
    if end < len(line) and line[end] != separator:
        return None
    whole = "\n".join(parts)
    cell = _ESCAPE.sub(r"\1", whole) if escapes else whole.replace('""', '"')
    return cell, line, end, len(parts) - 1
