"""Multiple-choice problems: their choices, and which of them an answer names."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile
from string import ascii_lowercase, ascii_uppercase

from llm_ttpo.data.formats import Row
from llm_ttpo.data.source import READINGS, Source
from llm_ttpo.rewards.extraction import parse_literal, stored_text
from llm_ttpo.rewards.notation import with_value

CHOICE_COLUMNS = ("choices", "options")
_STEMS = ("option", "choice", "answer_choice", "alternative", "opt", "op", "")
_MISSING = ("n/a", "na", "nan", "null", "-", "?", "#n/a")

Choices = list[tuple[str, str]]


def gather_choices(rows: list[Row], columns: Sequence[str]) -> list[Row]:
    """Put columns such as ``Option A`` or ``choice1`` into the column ``choices``."""
    named = {re.sub(r"[\W_]", "", key): key for key in columns if "." not in key}
    for stem in _STEMS:
        for marks in (ascii_lowercase, range(26), range(1, 27))[: 3 if stem else 1]:
            keys = list(takewhile(bool, (named.get(f"{stem.replace('_', '')}{mark}", "") for mark in marks)))
            if len(keys) > (1 if stem else 2):
                return [_with_choices(row, keys) for row in rows]
    return rows


def _with_choices(row: Row, keys: list[str]) -> Row:
    texts = {letter: stored_text(row.cells.get(key)) for letter, key in zip(ascii_uppercase, keys, strict=False)}
    filled = {letter: text for letter, text in texts.items() if text}
    return replace(row, cells={"choices": filled or None} | row.cells)


def choices_of(row: Row) -> Choices:
    """Each choice's letter and text."""
    key = next((key for key in CHOICE_COLUMNS if row.cells.get(key) not in (None, "")), None)
    if key is None:
        return []
    cell = row.cells[key]
    if isinstance(cell, str):
        if not cell.lstrip().startswith(("[", "{")):
            return [("", cell)]
        cell = parse_literal(
            re.sub(r"""(["'])\s+(["'])""", r"\1, \2", cell.strip()) if "', " not in cell else cell.strip()
        )
    if isinstance(cell, dict):
        pairs = zip(cell["label"], cell["text"], strict=False) if {"label", "text"} <= cell.keys() else cell.items()
        return [(str(label), str(text)) for label, text in pairs]
    if not isinstance(cell, list) or len(cell) > len(ascii_uppercase) or any(isinstance(c, dict | list) for c in cell):
        raise ValueError(
            f"{row.place}: can't read the choices {row.cells[key]!r:.60}. List columns in `problem_column`."
        )
    texts = [
        re.sub(rf"^\(?{letter}[).:]\s*", "", str(text)) for letter, text in zip(ascii_uppercase, cell, strict=False)
    ]
    return list(zip(ascii_uppercase, texts, strict=False))


def lettered_answers(
    rows: Sequence[Row], answers: list[str | None], source: Source, with_values: bool
) -> list[str | None]:
    """Answers that name a choice, as its letter. One file follows one convention, and only one may fit.

    :param with_values: add the choice's value if it has figures, as in ``C. 7``, so that a response may give either
    """
    golds, asked = list(answers), dict[int, tuple[str, Choices]]()
    for index, (row, answer) in enumerate(zip(rows, answers, strict=True)):
        if answer is not None and len(choices := choices_of(row)) > 1:
            if answer.lower() in _MISSING and _place("text", answer, choices) is None:
                golds[index] = None
            else:
                asked[index] = answer, choices
    readings = [source.choice_answers] if source.choice_answers else READINGS
    places = {reading: [_place(reading, *each) for each in asked.values()] for reading in readings}
    fitting = {tuple(found): reading for reading, found in places.items() if None not in found}
    remedy = f"Set `choice_answers` to one of {', '.join(READINGS)}"
    if len(fitting) > 1:
        raise ValueError(
            f"{source.path}: its answers, such as {next(iter(asked.values()))[0]!r}, name other choices when read as "
            f"{' than as '.join(fitting.values())}. {remedy}."
        )
    for number, (index, (answer, choices)) in enumerate(asked.items()):
        # Where no convention fits, a row that is plain in itself still counts, and one such as "A, C" stays as it is.
        found = {each[number] for each in fitting} or {_place(each, answer, choices) for each in ("letter", "text")}
        if len(found := found - {None}) == 1 and (fitting or not source.choice_answers):
            letter, text = choices[found.pop() or 0]
            golds[index] = with_value(letter, text) if with_values and re.search(r"\d", text) else letter
        elif source.choice_answers or found or _number(answer) is not None:
            raise ValueError(
                f"{source.path}: no one way to name a choice fits all its answers, which are "
                f"{sorted({each for each, _ in asked.values()})[:12]}. Correct them. {remedy}, or name the columns to "
                "show in `problem_column`."
            )
    return golds


def _number(text: str) -> float | None:
    return float(text) if re.fullmatch(r"-?\d{1,15}(?:\.\d+)?", text) else None


def _place(reading: str, answer: str, choices: Choices) -> int | None:
    """Of the choice that the answer names, if it is read in this way."""
    number = _number(answer)
    if reading == "letter":
        fits = [label.lower() == answer.strip("().").lower() for label, _ in choices]
    elif reading == "text":
        fits = [text.strip() == answer or (number is not None and _number(text) == number) for _, text in choices]
    else:
        first = int(reading == "from_1")
        # A choice keeps its number beside an empty one.
        ranks = [ascii_uppercase.find(label) if label.isupper() else at for at, (label, _) in enumerate(choices)]
        fits = [rank + first == number for rank in ranks]
    return fits.index(True) if True in fits else None
