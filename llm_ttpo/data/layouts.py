"""Problems that span several columns, as public data sets lay them out: a body, a question and choices."""

import re
from collections.abc import Sequence
from string import ascii_uppercase
from typing import Any

from llm_ttpo.data.formats import Row
from llm_ttpo.data.source import find_column
from llm_ttpo.rewards.extraction import parse_literal, stored_text

BODY_COLUMNS = ("body", "context", "passage")
CHOICE_COLUMNS = ("choices", "options")
ROWS_TO_MEET_A_ZERO = 40


def structured(row: Row, key: str) -> Any:
    """A cell, with a list or an object that a CSV file holds as text made one again."""
    cell = row.cells.get(key)
    if not (isinstance(cell, str) and re.match(r"""\s*(?:\[\s*)?\{\s*["']\w+["']\s*:""", cell)):
        return cell
    if (parsed := parse_literal(cell.strip())) is None and re.search(r"""["']role["']\s*:""", cell):
        raise ValueError(
            f"{row.place}: {key} holds chat messages that are cut off or damaged. Save them as JSON Lines."
        )
    return parsed if isinstance(parsed, list) or (parsed and key == "reward_model") else cell


def choices_of(row: Row) -> list[tuple[str, str]]:
    """Each choice's letter and text."""
    key = next((key for key in CHOICE_COLUMNS if row.cells.get(key) not in (None, "")), None)
    if key is None:
        letters = [letter for letter in "abcdefghij" if stored_text(row.cells.get(letter))]
        is_lettered = len(letters) > 2 and letters == list("abcdefghij"[: len(letters)])
        return [(letter.upper(), str(row.cells[letter])) for letter in letters] if is_lettered else []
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


def whole_problem(row: Row, keys: Sequence[str], joins_others: bool) -> str:
    """:param joins_others: whether to add a body and choices from columns that were not named"""
    texts = {key: (stored_text(row.cells.get(key)) or "").strip() for key in keys if key not in CHOICE_COLUMNS}
    if joins_others and any(texts.values()):
        question = "\n".join(texts.values())
        bodies = [(stored_text(row.cells.get(key)) or "").strip() for key in BODY_COLUMNS]
        texts = {key: body for key, body in zip(BODY_COLUMNS, bodies, strict=True) if body not in question} | texts
    lines = [text for text in texts.values() if text]
    if lines and shows_choices(keys, joins_others):
        lines += [f"{letter}. {text}" if letter else text for letter, text in choices_of(row)]
    return "\n".join(lines)


def shows_choices(keys: Sequence[str], joins_others: bool) -> bool:
    return joins_others or find_column(CHOICE_COLUMNS, keys) is not None


def lettered_answers(rows: Sequence[Row], answers: list[str | None], name: str) -> list[str | None]:
    """Answers that are a choice's number or its text, as its letter. One file follows one convention."""
    choices = {
        index: found
        for index, (row, answer) in enumerate(zip(rows, answers, strict=True))
        if answer is not None and len(found := choices_of(row)) > 1 and answer not in dict(found)
    }
    texts = {index: [text for _, text in found] for index, found in choices.items()}
    by_text = {i: texts[i].index(str(answers[i])) for i in choices if answers[i] in texts[i]}
    by_number = {i: int(str(answers[i])) for i in choices if str(answers[i]).isdecimal()}
    are_numbers = len(by_number) == len(choices) and all(number < len(choices[i]) for i, number in by_number.items())
    are_numbers &= 0 in by_number.values() or len(choices) < ROWS_TO_MEET_A_ZERO
    are_texts = len(by_text) == len(choices)
    if choices and len(by_number) == len(choices) and are_numbers == are_texts and by_text != by_number:
        raise ValueError(
            f"{name}: its answers, such as {answers[next(iter(choices))]!r}, are not plainly the choices' texts or "
            "their numbers from 0. Store each choice's letter as the answer."
        )
    lettered = list(answers)
    for index, place in (by_number if are_numbers else by_text).items():
        letter, text = choices[index][place]
        lettered[index] = f"{letter}. {text}" if re.fullmatch(r"-?[\d.]+", text) else letter
    return lettered
