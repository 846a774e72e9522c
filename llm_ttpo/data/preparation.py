"""The paper's preparation of a training set ("Training-Evaluation Overlap Audit")."""

import json
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from llm_ttpo.data.loading import Problem, SourceLike, as_source, as_text, problem_text, read_problems, to_dataset
from llm_ttpo.data.overlap import HeldOut, compact
from llm_ttpo.rewards.verifier import default_verifier
from ttpo_core.checks import check_count

if TYPE_CHECKING:
    from datasets import Dataset

_BATCH = 1024


@dataclass(frozen=True)
class Prepared:
    """A training set, the evaluation set that it was checked against, and what each step removed.

    :param train: the shuffled training problems
    :param eval: every evaluation problem, or None
    :param rows_read: the number of training rows before any step
    :param removed: how many each step removed, in order
    """

    train: "Dataset"
    eval: "Dataset | None"
    rows_read: int
    removed: dict[str, int]

    def report(self) -> str:
        """The steps as a table."""
        lines = [f"{'step':<32}{'removed':>9}{'left':>9}", f"{'read':<41}{self.rows_read:>9,}"]
        left = self.rows_read
        for step, count in self.removed.items():
            left -= count
            lines.append(f"{step:<32}{count:>9,}{left:>9,}")
        return "\n".join(lines)

    def save(self, folder: str | Path) -> None:
        """Write ``train.jsonl``, ``eval.jsonl`` and ``report.json``."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        for name, dataset in (("train", self.train), ("eval", self.eval)):
            if dataset is not None:
                lines = (json.dumps(problem, ensure_ascii=False, default=str) + "\n" for problem in dataset.to_list())
                Path(folder, f"{name}.jsonl").write_text("".join(lines), encoding="utf-8")
        report = {"rows_read": self.rows_read, "removed": self.removed, "kept": len(self.train)}
        Path(folder, "report.json").write_text(json.dumps(report, indent=2) + "\n", encoding="utf-8")


def match_key(problem: Problem) -> str:
    """Two problems match if they are equal up to whitespace and letter case."""
    return compact(problem_text(problem["prompt"]))


def read_sources(
    sources: SourceLike | Sequence[SourceLike],
    system_prompt: str | None = None,
    require_answers: bool = True,
    as_is: bool = False,
) -> tuple[list[Problem], int]:
    """The problems of one source or of several, and how many rows were incomplete."""
    problems, incomplete = [], 0
    for source in sources if isinstance(sources, list | tuple) else [sources]:
        found, left_out = read_problems(as_source(source), system_prompt, require_answers, as_is)  # type: ignore[arg-type]
        problems += found
        incomplete += left_out
    return problems, incomplete


def prepare(
    train: SourceLike | Sequence[SourceLike],
    eval: SourceLike | Sequence[SourceLike] = (),
    *,
    tokenizer: Any = None,
    max_prompt_length: int | None = None,
    num_problems: int | None = None,
    seed: int = 42,
    system_prompt: str | None = None,
    chat_template_kwargs: dict[str, Any] | None = None,
    maths_answers: bool = True,
    as_is: bool | None = False,
) -> Prepared:
    """Remove evaluation problems, duplicates and long prompts; shuffle; take ``num_problems``.

    :param train: the sources to merge. Of duplicates, the first is kept.
    :param eval: the sources that must not leak into training
    :param tokenizer: the policy's tokenizer, to measure prompts with. If it has no chat template, they become text.
    :param max_prompt_length: most tokens in a prompt, counting the system prompt and the chat template
    :param num_problems: how many to keep at most; by default all
    :param seed: the seed of the shuffle
    :param system_prompt: as in :func:`load_problems`
    :param chat_template_kwargs: as in ``TTPOConfig``
    :param maths_answers: skip problems whose gold answer is missing or cannot be read by ``math_reward``; only as
        many are checked as it takes to find ``num_problems``. Use False for other reward functions.
    :param as_is: as in :func:`load_problems`. None is True where no training problem has an answer.
    """
    for name, count in (("max_prompt_length", max_prompt_length), ("num_problems", num_problems)):
        if count is not None:
            check_count(name, count, 1)
    if max_prompt_length is not None and tokenizer is None:
        raise ValueError(f"max_prompt_length={max_prompt_length} counts tokens. Pass the policy's tokenizer too.")
    problems, incomplete = read_sources(train, system_prompt, maths_answers, bool(as_is))
    if as_is is None and (as_is := all(problem["solution"] is None for problem in problems)):
        problems, incomplete = read_sources(train, system_prompt, maths_answers, True)
    held_out, _ = read_sources(eval, system_prompt, False, bool(as_is))
    rows_read, removed = len(problems) + incomplete, {"no problem or no answer": incomplete}

    def keep(step: str, survivors: list[Problem]) -> list[Problem]:
        removed[step] = len(problems) - len(survivors)
        if not survivors:
            raise ValueError(f"No training problem is left of {rows_read}; removed: {removed}. Relax the last step.")
        return survivors

    known = HeldOut(problem_text(problem["prompt"]) for problem in held_out)
    problems = keep("matches an evaluation problem", [p for p in problems if problem_text(p["prompt"]) not in known])
    first_by_key: dict[str, Problem] = {}
    for problem in problems:
        first_by_key.setdefault(match_key(problem), problem)
    problems = keep("duplicate", list(first_by_key.values()))
    if tokenizer is not None and not (tokenizer.chat_template or "chat_template" in (chat_template_kwargs or {})):
        for problem in (*problems, *held_out):
            problem["prompt"] = as_text(problem["prompt"])
    if max_prompt_length is not None:
        lengths = _prompt_lengths(problems, tokenizer, chat_template_kwargs or {})
        short = [problem for problem, length in zip(problems, lengths, strict=True) if length <= max_prompt_length]
        problems = keep(f"prompt over {max_prompt_length:,} tokens", short)
    random.Random(seed).shuffle(problems)
    if maths_answers:
        readable = _filter_until(problems, num_problems, lambda batch: default_verifier().can_read(_golds(batch)))
        problems = keep("unreadable answer", readable)
    if num_problems is not None:
        problems = keep(f"beyond the first {num_problems:,}", problems[:num_problems])
    return Prepared(to_dataset(problems), to_dataset(held_out) if held_out else None, rows_read, removed)


def _golds(problems: list[Problem]) -> list[str]:
    return [problem["solution"] for problem in problems]


def _prompt_lengths(problems: list[Problem], tokenizer: Any, chat_template_kwargs: dict[str, Any]) -> list[int]:
    lengths: list[int] = []
    for start in range(0, len(problems), _BATCH):
        prompts = [problem["prompt"] for problem in problems[start : start + _BATCH]]
        options = {"add_generation_prompt": True, "return_dict": True, **chat_template_kwargs}
        encoded = (
            tokenizer(prompts) if isinstance(prompts[0], str) else tokenizer.apply_chat_template(prompts, **options)
        )
        lengths += map(len, encoded["input_ids"])
    return lengths


def _filter_until(
    problems: list[Problem], wanted: int | None, passes: Callable[[list[Problem]], list[bool]]
) -> list[Problem]:
    """Drop problems that fail until ``wanted`` have passed. The rest are kept unchecked."""
    passed: list[Problem] = []
    checked = 0
    while batch := problems[checked : checked + (wanted or len(problems)) - len(passed)]:
        passed += [problem for problem, ok in zip(batch, passes(batch), strict=True) if ok]
        checked += len(batch)
    return passed + problems[checked:]
