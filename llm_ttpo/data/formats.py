"""Rows from CSV, JSON and Parquet, with every value as it was typed.

The CSV and JSON readers of ``datasets`` infer types: ``007`` becomes 7, ``None`` goes missing, and a column that
mixes numbers and text fails. So text formats are parsed here.
"""

import csv
import io
import json
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from llm_ttpo.data.limits import MAX_ROWS, check_columns, check_size, gunzip, too_deep
from llm_ttpo.data.source import Source, column_key, find_column
from llm_ttpo.data.text import lines_of

SEPARATORS = ",;\t|"
MAX_TITLE_ROWS = 20
_NOT_A_SPACE = re.compile(r"\S")


@dataclass(slots=True)
class Row:
    """One record.

    :param place: the file and line, for messages
    :param cells: the values by column name
    :param separator: the separator of the CSV file that it came from
    """

    place: str
    cells: dict[str, Any]
    separator: str | None = None


class TypedNumber(str):
    """A JSON number as it was written, so that ``1.50`` keeps its digits."""


def parse_rows(data: bytes, name: str, source: Source) -> Iterator[Row]:
    """The rows of a file. Its content decides the format, so a wrong extension does no harm."""
    if data.startswith(b"\x1f\x8b"):
        data = gunzip(data, name)
    if data.startswith(b"PAR1"):
        _refuse_split(name, source)
        return _parquet_rows(data, name)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{name} is a spreadsheet or a zip archive. Save it as 'CSV UTF-8', or unpack it.")
    remedy = ", or give its encoding (cp1252 for Western Windows) with the option `encoding`"
    text = "".join(lines_of(io.BytesIO(data), name, source.encoding, remedy))
    is_json = re.match(r"\s*[\[{]", text) or name.lower().removesuffix(".gz").endswith((".json", ".jsonl"))
    return _json_rows(text, name, source) if is_json else _csv_rows(text, name, source)


def _refuse_split(name: str, source: Source) -> None:
    """Ignoring the option would train on every row."""
    if source.split is not None:
        raise ValueError(
            f"{name} has no split named {source.split!r}. Remove `split`, or choose rows by a column with `where`."
        )


def _parquet_rows(data: bytes, name: str) -> Iterator[Row]:
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
        check_columns(file.metadata.num_columns, name)
        check_size(sum(file.metadata.row_group(each).total_byte_size for each in range(file.num_row_groups)), name)
        if file.metadata.num_rows > MAX_ROWS:
            raise ValueError(f"{name} has over {MAX_ROWS:,} rows. Split it up.")
        table = file.read()
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"{name} is a damaged Parquet file ({error}). Copy or download it again.") from None
    yield from arrow_rows(table, name)


def arrow_rows(table: Any, name: str) -> Iterator[Row]:
    """The rows of an Arrow table."""
    import pyarrow

    for index, column in enumerate(table.schema):
        if pyarrow.types.is_float32(column.type):  # as a Python float, 0.1 would be 0.10000000149011612
            table = table.set_column(index, column.name, table[index].cast("string").cast("float64"))
    records = (record for batch in table.to_batches(10_000) for record in batch.to_pylist())
    for number, record in enumerate(records, 1):
        yield Row(f"{name}, row {number}", record)


def _json_rows(text: str, name: str, source: Source) -> Iterator[Row]:
    """A value may span lines, so this reads JSON and JSON Lines."""
    decoder = json.JSONDecoder(strict=False, parse_int=TypedNumber, parse_float=TypedNumber)
    line, counted, position = 1, 0, 0
    while start := _NOT_A_SPACE.search(text, position):
        line, counted = line + text.count("\n", counted, start.start()), start.start()
        try:
            value, position = decoder.raw_decode(text, counted)
        except RecursionError:
            raise too_deep(f"{name}, line {line}") from None
        except json.JSONDecodeError as error:
            remedy = "Double each backslash of LaTeX" if "escape" in error.msg else "Correct or remove it"
            raise ValueError(
                f"{name}, line {error.lineno}: not valid JSON at {text[error.pos : error.pos + 20]!r} "
                f"({error.msg}). {remedy}."
            ) from None
        if not (isinstance(value, dict) and source.split in value):
            _refuse_split(name, source)
        for number, record in enumerate(_records_in(value, name, source), 1):
            place = f"{name}, line {line}" if record is value else f"{name}, item {number}"
            if not isinstance(record, dict | None):
                raise ValueError(
                    f'{place}: got {record!r:.60}. Write each problem as {{"problem": ..., "answer": ...}}.'
                )
            yield Row(place, record or {})


def _records_in(value: Any, name: str, source: Source) -> list[Any]:
    """Unwrap a list of records, ``{"data": [...]}``, ``{"id": {...}}`` or ``{"problem": [...], "answer": [...]}``."""
    if not isinstance(value, dict):
        return value if isinstance(value, list) else [value]
    if column := find_column(source.problem_names, value):
        problems = next(cell for key, cell in value.items() if column_key(key) == column)
        if isinstance(problems, dict) and all(isinstance(cell, dict) for cell in value.values()):  # pandas' default
            return [{key: cell.get(index) for key, cell in value.items()} for index in problems]
        if isinstance(problems, list) and problems and isinstance(problems[0], str):
            if any(not isinstance(cell, list) or len(cell) != len(problems) for cell in value.values()):
                raise ValueError(f"{name}: its columns differ in length. Give each one {len(problems)} values.")
            return [dict(zip(value, cells, strict=True)) for cells in zip(*value.values(), strict=True)]
        return [value]

    def is_record(item: Any) -> bool:
        return isinstance(item, dict) and find_column(source.problem_names, item) is not None

    lists = {key: cell for key, cell in value.items() if isinstance(cell, list) and any(map(is_record, cell))}
    if lists:
        return lists[choose_split(list(lists), source)]
    return list(value.values()) if value and all(map(is_record, value.values())) else [value]


def choose_split(splits: list[str], source: Source) -> str:
    """Never guess among several splits: training on the test split must not happen by default."""
    if source.split in splits or (source.split is None and len(splits) == 1):
        return source.split or splits[0]
    raise ValueError(f"{source.path} has the splits {splits}, and split={source.split!r}. Set `split` to one of them.")


def _csv_rows(text: str, name: str, source: Source) -> Iterator[Row]:
    _refuse_split(name, source)
    csv.field_size_limit(max(csv.field_size_limit(), min(len(text), 2**31 - 1)))
    separator, title_lines = _find_header(text, name, source)
    lines = io.StringIO(text)
    for _ in range(title_lines):
        lines.readline()
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    header, is_first = list[str](), True
    while True:
        place = f"{name}, line {title_lines + reader.line_num + 1}"
        try:
            cells = next(reader, None)
        except csv.Error as error:
            raise ValueError(
                f'{place}: a quotation mark is unclosed or stray ({error}). Within a quoted cell, write it as "".'
            ) from None
        if cells is None:
            return
        if not header:
            header = _checked_header(cells, place)
        elif any(cell.strip() for cell in cells[len(header) :]):
            raise ValueError(
                f"{place}: {len(cells)} cells, but the header has {len(header)}. "
                f"Put quotation marks around any cell that contains {separator!r}."
            )
        elif [column_key(cell) for cell in cells[: len(header)]] != header:  # joined files repeat their header
            padded = cells + [""] * len(header) * is_first  # The first row shows which columns there are.
            yield Row(place, {key: cell for key, cell in zip(header, padded, strict=False) if key}, separator)
            is_first = is_first and not any(map(str.strip, cells))


def _checked_header(cells: list[str], place: str) -> list[str]:
    header = [column_key(cell) for cell in cells]
    while not header[-1]:
        header.pop()
    check_columns(len(header), place)
    if repeated := sorted(key for key, count in Counter(header).items() if key and count > 1):
        raise ValueError(f"{place}: the column {repeated[0]!r} appears twice. Rename or remove one.")
    return header


def _find_header(text: str, name: str, source: Source) -> tuple[str, int]:
    """The separator, and the number of lines above the header: the first line that names a problem column."""
    lines = text.split("\n", MAX_TITLE_ROWS)[:MAX_TITLE_ROWS]
    headers = []
    for number, line in enumerate(lines):
        for separator in SEPARATORS:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            if find_column(source.problem_names, cells):
                headers.append((find_column(source.answer_names, cells) is None, number, separator))
    if not headers and text.strip():
        raise ValueError(
            f"{name} has no column named {' or '.join(source.problem_names)}; it begins "
            f"{text.lstrip().partition(chr(10))[0]!r:.100}. Add a header row, or set `problem_column`."
        )
    _, number, separator = min(headers, key=lambda header: header[:2], default=(False, len(lines), ","))
    return separator, number
