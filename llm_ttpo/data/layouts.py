"""Problems that span several columns, as public data sets lay them out: a body, a question and choices."""

import re
from collections.abc import Sequence
from typing import Any

from llm_ttpo.data.choices import CHOICE_COLUMNS, choices_of
from llm_ttpo.data.formats import Row
from llm_ttpo.data.source import find_column
from llm_ttpo.rewards.extraction import parse_literal, stored_text

BODY_COLUMNS = ("body", "context", "passage")
_SUMMARY = re.compile(r"(?i)\W*(?:(?:grand |sub-? ?)?totals?|sum|average|count)(?: \(\d+ ?\w*\)| rows| points)?\W*")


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


def is_summary(row: Row, keys: Sequence[str]) -> bool:
    """Whether it is a spreadsheet's closing row."""
    cell = row.cells.get(keys[0])
    return isinstance(cell, str) and _SUMMARY.fullmatch(cell) is not None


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
