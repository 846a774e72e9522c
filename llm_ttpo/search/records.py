"""The result file: JSON Lines in ASCII, only ever appended to.

A header comes first, then one line for each problem, then one for each rollout in the order of the search.
A value-guided search that has gold answers ends with a line of grades.
"""

import dataclasses
import json
import logging
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from llm_ttpo.data.limits import too_deep
from llm_ttpo.data.text import read_lines

logger = logging.getLogger(__name__)

FORMAT = "llm_ttpo.search"
VERSION = 1


@dataclass(frozen=True)
class Header:
    """What was run.

    :param method: ``"reward"``, ``"value"`` or ``"independent"``
    :param num_problems: the number of problems, and so of rollouts in a round
    :param settings: everything that the rollouts depend on. A run is only resumed with the same settings.
    :param model: the policy's name, for display
    """

    method: str
    num_problems: int
    settings: dict[str, Any]
    model: str = ""


@dataclass(frozen=True)
class Problem:
    """A prompt. ``solution`` is only for display, and is None in a value-guided search."""

    benchmark: str
    prompt: str | list[dict[str, Any]]
    solution: str | None = None


@dataclass(frozen=True, eq=False)
class Sample:
    """One rollout: a whole response, or the suffix of one.

    :param index: its place in the run
    :param problem: the index of its problem
    :param tree: the index of its tree
    :param branch_from: ``(rollout, step)`` within the tree, or None for a root
    :param token_ids: the newly generated tokens
    :param text: their text
    :param widths: how many characters of ``text`` each token adds
    :param values: the critic's value before each token; empty in independent sampling
    :param answer: the final answer of the whole response, if it has one
    :param reward: the reward of the whole response. None if no reward applies, and in a value-guided search.
    :param max_branch_depth: how late a branch may leave this response
    """

    index: int
    problem: int
    tree: int
    branch_from: tuple[int, int] | None
    token_ids: NDArray[np.int32]
    text: str
    widths: NDArray[np.int32]
    values: NDArray[np.float64]
    answer: str | None
    reward: float | None
    max_branch_depth: int | None = None

    def __post_init__(self) -> None:
        for name, dtype in (("token_ids", np.int32), ("widths", np.int32), ("values", np.float64)):
            object.__setattr__(self, name, np.asarray(getattr(self, name), dtype=dtype))
        if self.branch_from is not None:
            object.__setattr__(self, "branch_from", tuple(self.branch_from))
        length = len(self.token_ids)
        if not length or len(self.widths) != length or len(self.values) not in (0, length):
            raise ValueError(f"{length} tokens have {len(self.widths)} widths and {len(self.values)} values")
        _check_rewards([self.reward])


@dataclass(frozen=True)
class Grades:
    """The reward of each rollout and the gold answer of each problem, added after a value-guided search."""

    rewards: list[float | None]
    solutions: list[str | None]

    def __post_init__(self) -> None:
        _check_rewards(self.rewards)


def _check_rewards(rewards: list[float | None]) -> None:
    for reward in rewards:
        if reward is not None and not (isinstance(reward, int | float) and np.isfinite(reward)):
            raise ValueError(f"the reward {reward!r} is not a finite number")


Record = Header | Problem | Sample | Grades
_TYPES: dict[str, type] = {"header": Header, "problem": Problem, "rollout": Sample, "grades": Grades}
_NAMES = {kind: name for name, kind in _TYPES.items()}


def to_line(record: Record) -> str:
    fields: dict[str, Any] = {"type": _NAMES[type(record)]}
    if isinstance(record, Header):
        fields |= {"format": FORMAT, "version": VERSION}
    fields |= vars(record)
    return json.dumps(fields, separators=(",", ":"), default=np.ndarray.tolist, allow_nan=False) + "\n"


def append_records(path: str | os.PathLike[str], records: Iterable[Record]) -> None:
    """Add records to a file, and wait until they are on disk."""
    with open(path, "a", encoding="ascii", newline="\n") as file:
        file.writelines(map(to_line, records))
        file.flush()
        os.fsync(file.fileno())


def read_records(path: str | os.PathLike[str]) -> Iterator[tuple[int, Record]]:
    """Each record with its line number. A last line that was cut short, as by a kill, is skipped."""
    seen_header = False
    for number, line in enumerate(read_lines(path), 1):
        if not line.strip():
            continue
        try:
            fields = json.loads(line)
        except RecursionError:
            raise too_deep(f"{path}, line {number}") from None
        except json.JSONDecodeError as error:
            if seen_header and not line.endswith("\n"):
                logger.warning("%s: the unfinished line %d is ignored.", path, number)
                return
            if seen_header:
                raise damaged(path, number, f"not valid JSON ({error.msg})") from None
            fields = None
        if not seen_header:
            _check_format(path, fields, line)
            seen_header = True
        try:
            kind = _TYPES[fields["type"]]
            known = {field.name for field in dataclasses.fields(kind)}
            record = kind(**{name: value for name, value in fields.items() if name in known})
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise damaged(path, number, f"not a valid record ({error})") from None
        yield number, record


def damaged(path: str | os.PathLike[str], line: int, cause: str) -> ValueError:
    return ValueError(f"{path}, line {line}: {cause}. Cut the file before this line, and run the search to resume.")


def _check_format(path: str | os.PathLike[str], fields: Any, line: str) -> None:
    if not isinstance(fields, dict) or fields.get("format") != FORMAT:
        raise ValueError(f"{path} is not a result file of llm_ttpo: it begins {line.strip()!r:.60}. Give another path.")
    if fields.get("version") != VERSION:
        raise ValueError(
            f"{path} has format version {fields.get('version')!r}, and this release reads version {VERSION}. "
            "Use the release of sb3-ttpo that wrote it."
        )
