"""What a sample of a file's lines shows: the separator, the header, and where the body lies."""

import csv
import re
from collections import Counter
from typing import NamedTuple

from smcstudy.data.dates import is_date
from smcstudy.data.values import is_missing, is_number
from smcstudy.errors import InputError

SEPARATORS = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "bar", " ": "space"}
_FOOTER = re.compile(r"(total|sum|mean|average|count|source|note|end|copyright)s?\b", re.IGNORECASE)
_TIME = re.compile(r"\b(date|time|year|month|day)", re.IGNORECASE)
_NEARLY_A_NUMBER = re.compile(
    r"[-+−<>~.$€£]*\d\S*|\([-$€£]?\d[\d.,]*\)|[-+]?inf\w*|#\S+|[-.?*]{1,4}", re.IGNORECASE
)
# Lines that may hold one number each, though they hold the separator too.
_ONE_NUMBER = {",": r"[-+−]?\d+(,\d+([eE][-+]?\d+)?)?", " ": r"[-+−]?\d{1,3}( \d{3})*([.,]\d+)?"}


class Row(NamedTuple):
    line: int
    cells: list[str]  # stripped, and none at all for a blank line

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


class Layout(NamedTuple):
    width: int
    first: int  # the lines on which the body starts and ends
    last: int
    names: list[list[str]]  # the rows of the header, the likeliest to hold names first
    skipped: list[int]  # the lines of title and footer
    warnings: list[str]


def split(line: str, separator: str | None) -> list[str]:
    if not line.strip(" " if separator == "\t" else None):
        return []
    if separator is None:
        return [line.strip().strip('"').strip()]
    line = " ".join(line.split()) if separator == " " else line
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def find_separator(
    sample: dict[int, str], decimal: str | None, missing: tuple[str, ...]
) -> tuple[str | None, str | None]:
    """The one that gives the most numbers and dates, and the decimal mark if that settles it."""
    lines = [line for line in sample.values() if re.search(r"\d", line)]
    lines = lines[:: len(lines) // 200 + 1]

    def texts_and_values(separator: str | None) -> tuple[int, int]:
        cells = [c for line in lines for c in split(line, separator) if not is_missing(c, missing)]
        return len(cells) - (values := sum(map(_is_value, cells))), values

    present = [each for each in SEPARATORS if 2 * sum(each in line for line in lines) > len(lines)]
    found = {each: texts_and_values(each) for each in [*present, None]}
    # Spaces separate only where that leaves less text, as dates and names hold them too.
    if " " in found and any(
        texts <= found[" "][0] and values >= len(lines) * 0.8
        for k, (texts, values) in found.items()
        if k != " "
    ):
        del found[" "]
    best = max(found, key=lambda each: found[each][1] - found[each][0] / 2)
    if best in _ONE_NUMBER and _is_one_column(sample, best, decimal, missing):
        return None, "comma" if best == "," else decimal
    return best, decimal


def _is_one_column(
    sample: dict[int, str], separator: str, decimal: str | None, missing: tuple[str, ...]
) -> bool:
    """Whether lines such as 12,5 or 1 120 hold one number and not two."""
    lines = {n: line.strip() for n, line in sample.items() if not is_missing(line.strip(), missing)}
    data = {n: line for n, line in lines.items() if re.match(r"[-+−,]?\d", line)}
    pairs = {n: line for n, line in data.items() if separator in line}
    if not pairs or not all(re.fullmatch(_ONE_NUMBER[separator], line) for line in pairs.values()):
        return False
    above = [line for n, line in lines.items() if n < min(data)]
    if separator == " ":
        is_counted = len({line.split()[0] for line in data.values()}) == len(data) == len(pairs)
        is_named = above and len(above[-1].split()) == 1 and not is_counted
        return bool(is_named or (any(" 0" in line for line in pairs.values()) and not above))
    if decimal is not None:
        return decimal == "comma"
    if above or len(pairs) < len(data):
        return not above or len(split(above[-1], ",")) == 1
    raise InputError(
        f"Line {min(pairs)}, {pairs[min(pairs)]!r}, could be one number or two. Set "
        "data.decimal=comma for one, or data.decimal=point for two"
    )


def find_layout(rows: list[Row], header: bool | None, missing: tuple[str, ...]) -> Layout:
    def is_text(cell: str) -> bool:
        return not (is_missing(cell, missing) or _is_value(cell))

    sample = [row for row in rows if any(map(_is_value, row.cells))]
    if not any(is_number(cell) for row in sample for cell in row.cells):
        raise InputError("It holds no numbers. Give a table with one row for each time step")
    width = Counter(len(row.cells) for row in reversed(sample)).most_common(1)[0][0]
    sample = [row for row in sample if len(row.cells) == width][:: len(sample) // 200 + 1]
    columns = enumerate(zip(*(row.cells for row in sample), strict=True))
    valued = [
        k for k, cells in columns if sum(map(_is_value, cells)) > 0.99 * sum(map(is_text, cells))
    ]

    def is_clean(row: Row) -> bool:
        cells = [row.cells[k] for k in valued] if len(row.cells) == width else []
        return any(cells) and not any(map(is_text, cells))

    if not (clean := [i for i, row in enumerate(rows) if is_clean(row)]):
        raise InputError(f"Line {sample[0].line} mixes text and numbers, as do the rest. Mend them")
    first, last, warnings = clean[0], clean[-1], []
    is_top = not any(row.filled for row in rows[:first])
    if header is None and is_top and _is_numbered(rows[first], [rows[i] for i in clean[1:]]):
        header = True
        if rows[first].cells[0]:
            warnings.append(
                f"Line {rows[first].line} is taken for a header of column numbers, as pandas "
                "writes one. If it is data, set data.header=false."
            )
    if header and is_top:
        names, first = [first], first + 1
    else:
        # A row with a slip in it must be refused and not skipped, which would shift time.
        for i in reversed(range(first)):
            if rows[i].filled and (header is False or not _looks_like_data(rows[i], width)):
                break
            first = i if rows[i].filled else first
        names = [] if header is False else _header_rows(rows[:first], width, sample)
        if names and width == 1:
            first = 1 + max(i for i in range(first) if rows[i].filled)
    for i in range(last + 1, len(rows)):
        if _looks_like_data(rows[i], width) or (i == last + 1 and _is_cell_row(rows[i], width)):
            last = i
    if first > last:
        raise InputError("It holds no numbers under its header. Give one row for each time step")
    outside = [row for i, row in enumerate(rows) if not first <= i <= last and i not in names]
    header_rows = [[""] * (width - len(rows[i].cells)) + rows[i].cells[:width] for i in names]
    skipped = [row.line for row in outside if row.filled]
    return Layout(width, rows[first].line, rows[last].line, header_rows, skipped, warnings)


def _is_numbered(top: Row, rest: list[Row]) -> bool:
    """pandas names columns 0, 1, ..., leaves an index unnamed, and writes every float as one."""
    cells = top.cells[1:] if top.cells[:1] == [""] else top.cells
    if not rest or cells != list(map(str, range(len(cells)))):
        return False
    if cells != top.cells:
        return all(row.cells[0] for row in rest)
    return len(cells) > 3 or not any(c.lstrip("-").isdecimal() for row in rest for c in row.cells)


def _looks_like_data(row: Row, width: int) -> bool:
    filled = row.filled
    if not filled or _FOOTER.match(filled[0]):
        return False
    if width > 1 and not re.search(r"\d|inf|#", "".join(filled)):
        return False
    if width == 1 or len(filled) == 1:
        return bool(_NEARLY_A_NUMBER.fullmatch(filled[0])) and not re.fullmatch("-{3,}", filled[0])
    is_whole = len(row.cells) == width
    return (_is_value(filled[0]) and is_whole) or 2 * sum(map(_is_value, filled)) > len(
        filled
    ) - _is_value(filled[0])


def _is_cell_row(row: Row, width: int) -> bool:
    """Empty cells, or a lone word at the foot of a lone column."""
    if width == 1 and row.filled:
        return " " not in row.filled[0] and not _FOOTER.match(row.filled[0])
    return len(row.cells) == width and not row.filled


def _header_rows(above: list[Row], width: int, body: list[Row]) -> list[int]:
    """The adjoining rows of the table's width that lie nearest above it."""
    # R writes no name at all over its row labels.
    has_labels = len({row.cells[0] for row in body}) == len(body)
    found: list[int] = []
    for i, row in reversed(list(enumerate(above))):
        if re.fullmatch(r"[-=_+|:*~ ]{3,}", "".join(row.cells)) or not (row.filled or found):
            continue
        fits = width - has_labels <= len(row.cells) and not any(row.cells[width:])
        is_title = (
            width > 1 and len(row.filled) == 1 and not (i == len(above) - 1 or not row.cells[0])
        )
        # Where spaces separate, a row of units has no cell for a column that has none.
        if not (fits or found) and i and i == len(above) - 1 and len(above[i - 1].filled) == width:
            continue
        if not (fits and row.filled) or is_title or (found and len(row.cells) < width):
            break
        found.append(i)
    if width == 1 and len(found) > 1:
        upper, lower = (above[i].cells[0] for i in found[1::-1])
        if re.fullmatch(r"[(\[].*[)\]]", lower):
            return found[1::-1]
        if " " not in upper:
            raise InputError(
                f"Lines {above[found[1]].line} and {above[found[0]].line} are both text: "
                f"{lower[:40]!r} could be the header or a faulty first row. Delete one"
            )
        return found[:1]
    return sorted(
        found,
        key=lambda i: (not _TIME.search(" ".join(above[i].cells)), -len(set(above[i].filled)), i),
    )
