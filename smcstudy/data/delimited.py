"""Delimited text. A sample of the lines shows the layout, and pyarrow then parses the body."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from smcstudy.data.layout import SEPARATORS, Layout, Row, find_layout, find_separator, split
from smcstudy.data.table import Column, Table, check_size
from smcstudy.data.text import decode
from smcstudy.errors import InputError

_SAMPLED = 400  # lines, at each end
# What a spreadsheet writes for an error, such as #DIV/0! or #####, is a cell and no comment.
_ERROR = r"^\s*(#(N/A|[A-ZÄÖÜ¡¿/0]+[!?]|NV\b)|###+\s*([,;\t]|\n))"
_QUOTED = r'"([^"]|"")*"'
_QUOTED_CELL = re.compile(rb'(?m)(?:^|(?<=[,;|\t ]))"(?:[^"]|""){0,5000}"(?=[,;|\t ]|$)')


def _split_lines(text: bytes) -> pa.Array:
    """Each keeps its line end, so that they are a view of the text, and any run of them is too."""
    codes, step = np.frombuffer(text, np.uint8), 2**20
    ends = [np.flatnonzero(codes[k : k + step] == 10) + k + 1 for k in range(0, len(codes), step)]
    offsets = np.concatenate([[0], *ends], dtype=np.int32)
    return pa.StringArray.from_buffers(len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(text))


def _lines(content: bytes) -> tuple[pa.Array, np.ndarray]:
    """The lines and their numbers. One with a line break in a quoted cell is kept whole."""
    has_controls = re.search(rb"[\x00-\x08\x0e-\x1f]", content[:9999] + content[-9:])
    text = content if content.isascii() and not has_controls else decode(content).encode()
    if b"\r" in text:
        text = text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    check_size(text.count(b"\n"))
    lines = _split_lines(text := text if text.endswith(b"\n") else text + b"\n")
    if b'"' not in text or not (np.asarray(pc.count_substring(lines, '"')) % 2).any():
        return lines, np.arange(1, len(lines) + 1, dtype=np.int32)
    lines = _split_lines(_QUOTED_CELL.sub(lambda cell: cell[0].replace(b"\n", b"\v"), text))
    spans = 1 + np.asarray(pc.count_substring(lines, "\v"))
    return pc.replace_substring(lines, "\v", " "), 1 + np.cumsum(spans) - spans


def _matching(lines: pa.Array, pattern: str, starts: bytes) -> np.ndarray:
    """Only the lines whose first byte is one of `starts` need to be tried."""
    offsets = np.frombuffer(lines.buffers()[1], np.int32, len(lines))
    found = np.isin(np.frombuffer(lines.buffers()[2], np.uint8)[offsets], list(starts))
    found[found] = np.asarray(pc.match_substring_regex(lines.filter(pa.array(found)), pattern))
    return found


def read_text(
    content: bytes,
    decimal: str | None,
    header: bool | None,
    missing: tuple[str, ...],
    separator: str | None = None,
) -> Table:
    lines, numbers = _lines(content)
    is_comment = _matching(lines, r"^(\s*#|sep=.\n)", b"# \ts") & ~_matching(lines, _ERROR, b"# \t")
    kept = np.arange(len(lines), dtype=np.int32)[~is_comment]
    ends = kept if len(kept) <= 3 * _SAMPLED else np.append(kept[: 2 * _SAMPLED], kept[-_SAMPLED:])
    sample = {int(numbers[k]): lines[k].as_py()[:-1] for k in ends}
    if sample and len(typical := sorted(sample.values(), key=len)[len(sample) // 2]) > 2000:
        # Lines so long take minutes to look through, so their cells are counted first.
        widths = [typical.count(each) + 1 for each in "\t;|,"]
        widths.append(typical.count(" ") - 2 * typical.count("  "))
        check_size(next((each for each in widths if each > 100), 1) * (len(kept) - 1 or 1))
    if separator is None:
        separator, decimal = find_separator(sample, decimal, missing)
    rows = [Row(line, split(text, separator)) for line, text in sample.items()]
    layout = find_layout(rows, header, missing)
    begin, end = np.searchsorted(numbers[kept], [layout.first, layout.last])
    check_size(layout.width * int(end - begin))

    above = np.flatnonzero(is_comment & (numbers < layout.first))
    names = layout.names or _names_in_comment(
        [lines[k].as_py() for k in above[-3:]], separator, layout
    )
    in_body = ~is_comment & (numbers >= layout.first) & (numbers <= layout.last)
    is_blank = _matching(lines, r"^ *\n" if separator == "\t" else r"^\s*$", b" \t\n")
    # In a lone column a blank line is an empty cell, unless the file is double-spaced.
    blanks = is_blank[in_body]
    are_spacers = layout.width > 1 or (len(blanks) > 4 and (blanks[1:] != blanks[:-1]).all())
    spacers = in_body & is_blank & are_spacers
    in_body &= ~spacers
    rows_kept = kept[in_body[kept]]
    is_one_run = rows_kept[-1] - rows_kept[0] < len(rows_kept)
    body = (
        lines[rows_kept[0] : rows_kept[-1] + 1] if is_one_run else lines.filter(pa.array(in_body))
    )
    cells, first = _cells(body, numbers[in_body], separator, layout.width), numbers[in_body]
    columns = [
        Column(k, tuple(row[k] for row in names if row[k]), each) for k, each in enumerate(cells)
    ]
    form = f"{SEPARATORS[separator]}-separated text" if separator else "one column of text"
    table = Table(columns, first, form, "line", decimal, warnings=layout.warnings)
    for what, skipped in {
        "title or footer": layout.skipped,
        "comments": numbers[is_comment],
        "blank rows": numbers[spacers],
    }.items():
        if len(skipped):
            table.remarks.append(f"{what} skipped at {table.places(skipped)}")
    if (in_body & is_blank).any():
        where = table.places(numbers[in_body & is_blank])
        table.warnings.append(f"In a file of one column a blank line is a missing value: {where}.")
    if len(names) > 1:
        table.remarks.append(f"a header of {len(names)} rows")
    return table


def _names_in_comment(
    comments: list[str], separator: str | None, layout: Layout
) -> list[list[str]]:
    """As numpy.savetxt writes them."""
    rows = (split(comment.strip().lstrip("#"), separator) for comment in comments)
    of_words = (row for row in rows if all(re.match(r"[^\W\d]", cell) for cell in row))
    return [row for row in of_words if len(row) == layout.width][-1:]


def _cells(
    body: pa.Array, numbers: np.ndarray, separator: str | None, width: int
) -> list[pa.Array]:
    if separator is None or (
        width == 1 and not pc.any(pc.match_substring(body, separator)).as_py()
    ):
        return [pc.utf8_trim(pc.utf8_trim_whitespace(body), '" ')]
    if separator == " ":
        words = pc.utf8_split_whitespace(pc.utf8_trim_whitespace(body))
        # A word after the last number, such as "Provisional", is a remark on its row.
        joined = pc.replace_substring_regex(
            pc.binary_join(words, " "),
            rf"^((\S+ ){{{min(width, 999) - 1}}}[-\d.]+)( \pL{{4,}})+$",
            r"\1",
        )
        body = pc.binary_join_element_wise(joined, "", "\n")
    if (_bytes_of(body)[:100_000].to_pybytes()).count(f'{separator} "'.encode()):
        body = pc.replace_substring_regex(body, f'(^|[{separator}]) +"', r'\1"')
    if (cells := _parsed(body, separator, width, width)) is not None:
        return cells
    bare = pc.replace_substring_regex(body, f"(^|[{separator}]){_QUOTED}", r"\1x")
    counts = 1 + np.asarray(pc.count_substring(bare, separator))
    # Empty cells past the last column do no harm.
    filled = 1 + np.asarray(pc.count_substring(pc.utf8_rtrim(bare, f"{separator} \n"), separator))
    for row in np.flatnonzero((counts < width) | (filled > width))[:1]:
        raise InputError(
            f"Line {numbers[row]} has {counts[row]} cell(s) and the others have {width}. Mend it; "
            "write NA for a missing observation"
        )
    check_size(int(counts.max()) * len(body))
    padding = pc.binary_repeat(separator, pa.array(counts.max() - counts))
    body = pc.binary_join_element_wise(pc.utf8_rtrim(body, "\n"), padding, "\n", "")
    if (cells := _parsed(body, separator, int(counts.max()), width)) is None:
        raise InputError("Its quotes do not pair up. Mend them")
    return cells


def _bytes_of(lines: pa.Array) -> pa.Buffer:
    offsets = np.frombuffer(lines.buffers()[1], np.int32)[lines.offset :]
    return lines.buffers()[2][int(offsets[0]) : int(offsets[len(lines)])]


def _parsed(body: pa.Array, separator: str, count: int, width: int) -> list[pa.Array] | None:
    """The first `width` columns, if every line has `count` cells."""
    names = [str(k) for k in range(count)]
    columns: list[Any] = [[] for _ in range(width)]
    try:
        for block in csv.open_csv(
            pa.BufferReader(_bytes_of(body)),
            csv.ReadOptions(column_names=names, use_threads=False),
            csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        ):
            for parts, cells in zip(columns, block.columns, strict=False):
                parts.append(pc.ascii_trim_whitespace(cells))
    except pa.ArrowInvalid:
        return None
    # One at a time, so that no more than one column is held twice.
    for k in range(width):
        columns[k] = pa.concat_arrays(columns[k])
        pa.default_memory_pool().release_unused()
    return columns if len(columns[0]) == len(body) else None
