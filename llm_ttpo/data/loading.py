"""Load a source as a ``datasets.Dataset`` that a trainer or a search takes as it is."""

import dataclasses
import glob
import json
import logging
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from llm_ttpo.data.choices import gather_choices, lettered_answers
from llm_ttpo.data.formats import Row, TypedNumber, arrow_rows, choose_split, parse_rows
from llm_ttpo.data.layouts import is_summary, shows_choices, structured, whole_problem
from llm_ttpo.data.limits import check_columns, check_shape, check_size
from llm_ttpo.data.source import Source, column_key, find_column
from llm_ttpo.data.system_prompts import SYSTEM_PROMPT
from llm_ttpo.rewards.extraction import LOST_BACKSLASH, message_text, stored_text, unlisted
from ttpo_core.extras import require

if TYPE_CHECKING:
    from datasets import Dataset

logger = logging.getLogger(__name__)

Problem = dict[str, Any]
SourceLike = str | os.PathLike[str] | Source | Mapping[str, Any]

_FILE_SUFFIXES = (".csv", ".tsv", ".txt", ".json", ".jsonl", ".parquet", ".gz", ".xlsx")
_SPREADSHEET_DATE = re.compile(r"\d\d?-(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)(?:-\d+)?")


def load_problems(
    source: SourceLike,
    *,
    system_prompt: str | None = None,
    require_answers: bool = True,
    as_is: bool = False,
    **options: Any,
) -> "Dataset":
    """Load problems, with the columns ``prompt`` (chat messages), ``solution`` (text, as typed) and ``benchmark``.

    >>> load_problems("exam.csv", answer_column="Result", encoding="cp1252")  # doctest: +SKIP

    :param source: a file, a folder, a hub name or a :class:`Source`
    :param system_prompt: None keeps a file's own system messages and otherwise uses :data:`SYSTEM_PROMPT`;
        ``""`` gives no system message
    :param require_answers: False keeps problems without an answer, whose ``solution`` is None
    :param as_is: leave prompts as the file has them: text stays text, and no instruction is added
    :param options: fields of :class:`Source`
    """
    source = dataclasses.replace(as_source(source), **options)
    return to_dataset(read_problems(source, system_prompt, require_answers, as_is)[0])


def as_source(source: SourceLike) -> Source:
    if isinstance(source, Source):
        return source
    return Source(**source) if isinstance(source, Mapping) else Source(os.fspath(source))


def to_dataset(problems: list[Problem]) -> "Dataset":
    require("llm", "datasets")
    import pyarrow
    from datasets import Dataset

    columns = {}
    for name in dict.fromkeys(name for problem in problems for name in problem):
        try:
            columns[name] = pyarrow.array([problem.get(name) for problem in problems])
        except (pyarrow.ArrowException, OverflowError) as error:
            raise ValueError(f"The column {name!r} mixes types ({error}). Store all its values as text.") from None
    return Dataset(pyarrow.table(columns))


def problem_text(prompt: str | list[dict[str, Any]]) -> str:
    """The problem within a prompt: its last user message."""
    if isinstance(prompt, str):
        return prompt
    return next((message_text(message) for message in reversed(prompt) if message.get("role") == "user"), "")


def as_text(prompt: str | list[dict[str, Any]]) -> str:
    """For a model with no chat template: each message as a paragraph."""
    return prompt if isinstance(prompt, str) else "".join(message_text(message) + "\n\n" for message in prompt)


def read_problems(
    source: Source, system_prompt: str | None, require_answers: bool, as_is: bool = False
) -> tuple[list[Problem], int]:
    """The problems of a source, and how many rows were left out for want of a problem or an answer."""
    rows = [row for row in map(_flatten, _read_rows(source)) if any(map(_is_filled, row.cells.values()))]
    if not rows:
        raise ValueError(f"{source.path} holds no problems. Check that it is the right file.")
    columns = list(dict.fromkeys(key for row in rows for key in row.cells))
    check_columns(len(columns), source.path)
    named = [[name] for name in source.problem_names] if source.problem_column else [list(source.problem_names)]
    problem_keys = [_column(names, columns, source, "Set `problem_column`.") for names in named]
    answer_key = find_column(source.answer_names, columns)
    if require_answers or source.answer_column:
        answer_key = _column(source.answer_names, columns, source, "Set `answer_column`.")
    kept = {name: _column([name], columns, source, "Correct `keep_columns`.") for name in source.keep_columns}

    rows, joins_others = _matching(rows, columns, source), not source.problem_column
    problems, benchmark = [], source.benchmark
    incomplete = [row.place for row in rows if is_summary(row, problem_keys)]
    rows = gather_choices([row for row in rows if not is_summary(row, problem_keys)], columns)
    answers = [_answer(row, answer_key, source) if answer_key else None for row in rows]
    if shows_choices(problem_keys, joins_others):
        answers = lettered_answers(rows, answers, source, with_values=not as_is)
    for row, answer in zip(rows, answers, strict=True):
        messages = _with_instruction(_prompt(row, problem_keys, joins_others), system_prompt, as_is)
        if not problem_text(messages) or (answer is None and require_answers):
            incomplete.append(row.place)
            continue
        named_in_file = None if source.name else stored_text(row.cells.get("benchmark"))
        extras = {name: _untyped(row.cells.get(key)) for name, key in kept.items()}
        problems.append(extras | {"prompt": messages, "solution": answer, "benchmark": named_in_file or benchmark})
    if not problems:
        raise ValueError(
            f"{source.path}: no row has both {problem_keys[0]!r} and {answer_key!r} filled in. "
            "Set `problem_column` and `answer_column`."
        )
    if incomplete:
        logger.warning(
            "Left out %d row(s) with a total, no problem or no answer, first at %s.", len(incomplete), incomplete[0]
        )
    return problems, len(incomplete)


def _read_rows(source: Source) -> Iterator[Row]:
    path = Path(source.path)
    if source.is_pattern:
        if not (files := sorted(filter(os.path.isfile, glob.glob(source.path, recursive=True)))):
            raise FileNotFoundError(f"No file matches {source.path}. Check the pattern and the working directory.")
        return (row for file in files for row in _read_rows(dataclasses.replace(source, path=file)))
    if path.exists() and not path.is_dir():
        check_size(path.stat().st_size, source.path)
        return parse_rows(path.read_bytes(), source.path, source)
    is_hub_name = re.fullmatch(r"\w[\w.-]*/[\w.-]+", source.path) and not path.parent.is_dir()
    if not path.exists() and (not is_hub_name or source.path.lower().endswith(_FILE_SUFFIXES)):
        raise FileNotFoundError(f"{source.path} does not exist. Give a file, a folder or a hub name (owner/name).")
    return _dataset_rows(source)


def _dataset_rows(source: Source) -> Iterator[Row]:
    """The rows of a folder or of a data set on the hub."""
    require("llm", "datasets")
    import datasets
    import fsspec

    if any(Path(source.path, marker).exists() for marker in ("state.json", "dataset_dict.json")):
        loaded = datasets.load_from_disk(source.path)
    else:
        builder = datasets.load_dataset_builder(source.path, source.subset)
        files = {str(split): urls for split, urls in builder.config.data_files.items()}
        urls = files[choose_split(list(files), source)]
        if all(url.lower().removesuffix(".gz").endswith((".csv", ".tsv", ".json", ".jsonl")) for url in urls):
            for url in urls:  # datasets would retype the answers
                with fsspec.open(url) as file:
                    yield from parse_rows(file.read(), url, dataclasses.replace(source, split=None))
            return
        loaded = datasets.load_dataset(source.path, source.subset)
    if isinstance(loaded, datasets.DatasetDict):
        loaded = loaded[choose_split(list(map(str, loaded)), source)]
    yield from arrow_rows(loaded.with_format("arrow")[:], source.path)


def _flatten(row: Row) -> Row:
    """Key the cells by ``column_key``, and give each nested value a dotted key too."""

    def walk(cells: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
        check_columns(len(cells), row.place)
        for name, cell in cells.items():
            yield prefix + column_key(name), cell
            if isinstance(cell, dict):
                yield from walk(cell, f"{prefix}{column_key(name)}.")

    check_shape(row.cells, row.place)
    cells = row.cells | {"reward_model": structured(row, "reward_model")} if "reward_model" in row.cells else row.cells
    return Row(row.place, dict(walk(cells, "")), row.separator)


def _is_filled(cell: Any) -> bool:
    return bool(cell.strip()) if isinstance(cell, str) else cell is not None


def _column(wanted: Any, columns: list[str], source: Source, remedy: str) -> str:
    key = find_column(wanted, columns)
    if key is None:
        raise ValueError(f"{source.path} has no column named {' or '.join(wanted)}; it has {columns[:20]}. {remedy}")
    return key


def _matching(rows: list[Row], columns: list[str], source: Source) -> list[Row]:
    for name, values in source.where.items():
        key = _column([name], columns, source, "Correct `where`.")
        wanted = {str(value).casefold() for value in (values if isinstance(values, list | tuple | set) else [values])}
        found = [str(row.cells.get(key)).strip().casefold() for row in rows]
        rows = [row for row, value in zip(rows, found, strict=True) if value in wanted]
        if not rows:
            raise ValueError(
                f"{source.path}: no row has {name} in {sorted(wanted)}; it has {sorted(set(found))[:20]}. "
                "Correct `where`."
            )
    return rows


def _prompt(row: Row, keys: list[str], joins_others: bool) -> str | list[dict[str, str]]:
    cell = structured(row, keys[0])
    if len(keys) == 1 and isinstance(cell, list) and all(isinstance(each, dict) and "role" in each for each in cell):
        messages = [{"role": message["role"], "content": message_text(message)} for message in cell]
        while messages and messages[-1]["role"] == "assistant":  # It would show the policy the answer.
            messages.pop()
        return messages
    for key in keys:
        if isinstance(cell := row.cells.get(key), list | dict) and not shows_choices([key], joins_others=False):
            raise ValueError(
                f"{row.place}: {key} is {cell!r:.60}. Give text, or chat messages with a role and content."
            )
    return whole_problem(row, keys, joins_others)


def _with_instruction(prompt: Any, system_prompt: str | None, as_is: bool) -> Any:
    if system_prompt is None and as_is:
        return prompt
    messages = [{"role": "user", "content": prompt}] if isinstance(prompt, str) else prompt
    if system_prompt is None and any(message["role"] == "system" for message in messages):
        return messages
    system = SYSTEM_PROMPT if system_prompt is None else system_prompt
    conversation = [message for message in messages if message["role"] != "system"]
    return [{"role": "system", "content": system}, *conversation] if system else conversation


def _answer(row: Row, key: str, source: Source) -> str | None:
    cell = row.cells.get(key)
    if isinstance(cell, dict):
        raise ValueError(f"{row.place}: {key} is the object {cell!r:.60}. Set `answer_column` to '{key}.FIELD'.")
    answer = stored_text(unlisted(cell))
    if answer is None or LOST_BACKSLASH.search(answer):  # trimming would hide the damage from the verifier
        return answer
    answer = answer.strip()
    if row.separator and _SPREADSHEET_DATE.fullmatch(answer):
        raise ValueError(
            f"{row.place}: the answer {answer!r} is a fraction that a spreadsheet turned into a date. "
            "Format the column as text and type it again."
        )
    if re.fullmatch(r"-?(?:\d+|\d{1,3}(?:\.\d{3})+),\d+", answer):
        if source.decimal_comma:
            return answer.replace(".", "").replace(",", ".")
        has_thousands = re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", answer)
        if source.decimal_comma is None and row.separator == ";" and not has_thousands:
            raise ValueError(
                f"{row.place}: the answer {answer!r} may have a decimal comma or be two numbers. "
                "Set `decimal_comma` to true or false."
            )
    return answer


def _untyped(cell: Any) -> Any:
    """Turn JSON numbers back into numbers."""
    if isinstance(cell, list):
        return [_untyped(item) for item in cell]
    if isinstance(cell, dict):
        return {key: _untyped(item) for key, item in cell.items()}
    return json.loads(cell) if isinstance(cell, TypedNumber) else cell
