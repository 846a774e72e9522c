"""Where problems come from, and which columns hold them."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any

from ttpo_core.checks import check_choice

# In order of preference: a file with both has the final answer in "answer" and the working in "solution".
PROBLEM_COLUMNS = ("problem", "question", "prompt", "messages")
ANSWER_COLUMNS = ("answer", "final_answer", "solution", "ground_truth", "reward_model.ground_truth")
READINGS = ("letter", "text", "from_0", "from_1")


@dataclass(frozen=True)
class Source:
    """A file, a folder or a data set on the Hugging Face hub, and how to read it.

    :param path: a CSV, TSV, JSON, JSON Lines or Parquet file (also gzipped), a data set's folder, a hub name, or a
        pattern such as ``train-*.parquet``
    :param name: the benchmark's name in results; by default the file's name
    :param split: the split of a folder or hub data set; needed if it has several
    :param subset: the configuration of a hub data set, such as GSM8K's ``main``
    :param problem_column: by default ``problem``, ``question``, ``prompt`` or ``messages``, in any letter case, joined
        with any body and choices. A list names the columns to join.
    :param answer_column: by default ``answer``, ``final_answer``, ``solution`` or ``ground_truth``.
        A dot reaches into nested objects.
    :param encoding: the code page of a file that is not Unicode, such as ``cp1252``
    :param decimal_comma: True reads the answer ``3,5`` as 3.5; False as two numbers. A file separated by
        semicolons that has such answers must say which.
    :param where: keep only rows whose column has one of the listed values
    :param keep_columns: further columns to pass to reward functions
    :param choice_answers: how an answer names a choice: by its ``"letter"``, its ``"text"``, or its number counted
        ``"from_0"`` or ``"from_1"``. A file that more than one of these fits must say which.
    """

    path: str
    name: str | None = None
    split: str | None = None
    subset: str | None = None
    problem_column: str | Sequence[str] | None = None
    answer_column: str | None = None
    encoding: str | None = None
    decimal_comma: bool | None = None
    where: Mapping[str, Any] = field(default_factory=dict)
    keep_columns: Sequence[str] = ()
    choice_answers: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "path", os.path.expanduser(self.path))
        if self.choice_answers is not None:
            check_choice("choice_answers", self.choice_answers, READINGS)
        if isinstance(self.keep_columns, str):
            object.__setattr__(self, "keep_columns", (self.keep_columns,))

    @property
    def is_pattern(self) -> bool:
        return any(sign in self.path for sign in "*?[") and not os.path.exists(self.path)

    @property
    def benchmark(self) -> str:
        path = PurePath(self.path.removesuffix(".gz"))
        return self.name or (
            path.name if os.path.isdir(self.path) or not (os.path.exists(self.path) or self.is_pattern) else path.stem
        )

    @property
    def problem_names(self) -> tuple[str, ...]:
        return (
            (self.problem_column,)
            if isinstance(self.problem_column, str)
            else tuple(self.problem_column or PROBLEM_COLUMNS)
        )

    @property
    def answer_names(self) -> tuple[str, ...]:
        return (self.answer_column,) if self.answer_column else ANSWER_COLUMNS


def column_key(name: str) -> str:
    """``Final Answer``, ``final-answer`` and ``FINAL_ANSWER`` are one column."""
    return "_".join(name.casefold().replace("-", " ").replace("_", " ").split())


def find_column(wanted: Iterable[str], columns: Iterable[str]) -> str | None:
    """The key of the first wanted name that is among the columns."""
    keys = set(map(column_key, columns))
    return next((key for key in map(column_key, wanted) if key in keys), None)
