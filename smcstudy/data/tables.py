"""Finding the table among a file's rows: its header, its body, and what is only title or footer."""

import re
from collections import Counter
from typing import NamedTuple

from smcstudy.data.cells import Row, Sheet
from smcstudy.data.values import is_date, is_missing, is_number
from smcstudy.errors import InputError

_FOOTER_WORD = re.compile(
    r"(total|sum|mean|average|count|source|note|end|copyright)s?\b", re.IGNORECASE
)


class Table(NamedTuple):
    names: list[str]  # "" where a column has none
    rows: list[Row]  # as wide as `names`, but for blank lines
    skipped: list[int]  # the lines of title and footer

    def column(self, index: int) -> list[tuple[int, str]]:
        return [(row.line, row.cells[index] if row.cells else "") for row in self.rows]


def plain_name(name: str) -> str:
    return " ".join(name.split()).casefold()


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def find_table(sheet: Sheet, wanted: list[str]) -> Table:
    rows = sheet.rows
    if sheet.has_header is not None:
        names = rows[0].cells if sheet.has_header else [""] * len(rows[0].cells)
        return Table(names, rows[sheet.has_header :], [])
    sample = [row for row in rows if any(map(_is_value, row.cells))]
    if not any(is_number(cell) for row in sample for cell in row.cells):
        raise InputError("It holds no numbers. Give a table with one row for each time step")
    sample = sample[:: len(sample) // 500 + 1]
    width = Counter(len(row.cells) for row in reversed(sample)).most_common(1)[0][0]
    sample = [row for row in sample if len(row.cells) == width]
    valued = [
        k
        for k in range(width)
        if sum(_is_value(row.cells[k]) - 0.99 * _is_text(row.cells[k]) for row in sample) > 0
    ]

    def is_data(row: Row) -> bool:
        cells = [row.cells[k] for k in valued if k < len(row.cells)]
        return len(row.cells) == width and any(cells) and not any(map(_is_text, cells))

    clean = [i for i, row in enumerate(rows) if is_data(row)]
    if not clean:
        raise InputError(f"Line {sample[0].line} mixes text and numbers, as do the rest. Mend them")
    first, last = clean[0], clean[-1]
    if _is_numbered_header(rows[first : first + 3]):
        first += 1
    header = _header_above(rows, first, width, {plain_name(name) for name in wanted})
    if header is not None:
        first = header + 1
    last = _last_row(rows, last, width)

    names = _names(rows[header].cells, width) if header is not None else [""] * width
    body = [_fitted(row, width) for row in rows[first : last + 1]]
    outside = rows[: first if header is None else header] + rows[last + 1 :]
    return Table(names, body, [row.line for row in outside if any(row.cells)])


def _is_text(cell: str) -> bool:
    return not (is_missing(cell) or _is_value(cell))


def _is_numbered_header(rows: list[Row]) -> bool:
    """pandas names unnamed columns 0, 1, ... and leaves the index column's name empty."""
    top = rows[0].cells
    numbered = top == ["", *map(str, range(len(top) - 1))]
    return numbered and len(rows) > 1 and all(any(row.cells[:1]) for row in rows[1:])


def _looks_like_data(row: Row, width: int) -> bool:
    """A row with a slip in it, which must be refused and not skipped: that would shift time."""
    filled = [cell for cell in row.cells if cell]
    if not filled or _FOOTER_WORD.match(filled[0]):
        return False
    if width == 1 or len(filled) == 1:
        return (
            re.fullmatch(r"[-+−<>~.$€£]*\d[^\s]*|[-+]?inf\w*|#\S+|[-.?]+", filled[0], re.I)
            is not None
        )
    return 2 * sum(map(_is_value, filled)) >= len(filled) or (
        len(row.cells) == width and _is_value(filled[0])
    )


def _header_above(rows: list[Row], first: int, width: int, wanted: set[str]) -> int | None:
    above = [i for i in range(first) if any(rows[i].cells)]
    if named := [i for i in above if wanted and wanted <= set(map(plain_name, rows[i].cells))]:
        return named[-1]
    while above and _looks_like_data(rows[above[-1]], width):
        if _is_numbered_header(rows[above[-1] : above[-1] + 3]):
            return above[-1]
        slip = above.pop()
        if not above:
            raise _not_numbers(rows[slip])
    if not above:
        return None
    header = rows[above[-1]]
    filled = sum(map(bool, header.cells))
    if width > 1 and filled == 1 and above[-1] < first - 1:
        return None
    if len(above) > 1 and above[-2] == above[-1] - 1:
        upper = rows[above[-2]].cells
        words = [cell for cell in upper if cell]
        if len(words) == filled and (width > 1 or " " not in words[0]):
            raise InputError(
                f"Lines {header.line - 1} and {header.line} are both text: "
                f"{', '.join(header.cells)[:40]!r} could be the header or a faulty first row. "
                "Delete the line that is neither"
            )
    if len(header.cells) < width - 1 or any(header.cells[width:]):
        if width > 1 and filled > 1 and wanted:
            raise InputError(
                f"Line {header.line} has {len(header.cells)} names for {width} columns. Mend it"
            )
        return None
    return above[-1]


def _last_row(rows: list[Row], last: int, width: int) -> int:
    """Take in what follows the last clean row and is no footer, to be read or refused."""
    for i in range(last + 1, len(rows)):
        cells = rows[i].cells
        adjoins = i == last + 1
        filled = [cell for cell in cells if cell]
        is_word = (
            width == 1
            and len(filled) == 1
            and " " not in filled[0]
            and not _FOOTER_WORD.match(filled[0])
        )
        is_empty_row = len(cells) == width and not filled
        if _looks_like_data(rows[i], width) or (adjoins and (is_word or is_empty_row)):
            last = i
    return last


def _names(cells: list[str], width: int) -> list[str]:
    """R writes no name at all for its row labels."""
    return [""] * (width - len(cells)) + cells[:width]


def _fitted(row: Row, width: int) -> Row:
    if row.cells and (len(row.cells) < width or any(row.cells[width:])):
        raise InputError(
            f"Line {row.line} has {len(row.cells)} cell(s) and the others have {width}. Mend it; "
            "write NA for a missing observation"
        )
    return Row(row.line, row.cells[:width])


def _not_numbers(row: Row) -> InputError:
    cell = next((cell for cell in row.cells if _is_text(cell)), None)
    problem = (
        f"{cell[:40]!r} is not a finite number" if cell else "it has too few or too many cells"
    )
    return InputError(f"Line {row.line}: {problem}. Mend it, or write NA for a missing observation")
