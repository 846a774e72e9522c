"""The maths reward, and the equivalence of answers that a majority vote needs."""

import enum
import functools
import logging
import os
import re
import warnings
import weakref
from collections.abc import Callable, Hashable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, TypeVar

from llm_ttpo.rewards.extraction import (
    FORMATS,
    completion_text,
    final_answer,
    gold_answer,
    message_text,
    requested_formats,
)
from llm_ttpo.rewards.notation import Answer, read_answer, spelling_of, with_value
from llm_ttpo.rewards.pool import OutOfResources, WorkerPool
from llm_ttpo.rewards.structures import Structure
from llm_ttpo.rewards.units import Conversion, conversion
from ttpo_core.checks import check_choice

logger = logging.getLogger(__name__)

Job = TypeVar("Job", bound=Hashable)
Result = TypeVar("Result")


class Verdict(enum.Enum):
    """Why a response scored what it did."""

    RIGHT = "right"
    WRONG = "wrong"
    NO_ANSWER = "no_answer"
    TIMED_OUT = "timed_out"
    UNREADABLE_GOLD = "unreadable_gold"

    @property
    def reward(self) -> float | None:
        return None if self is Verdict.UNREADABLE_GOLD else float(self is Verdict.RIGHT)


class MathVerifier:
    """:func:`math_reward` with limits of your own. An instance is itself a reward function.

    :param timeout: seconds that one answer may take before it scores 0
    :param memory_mb: address space of each worker process (enforced on Linux)
    :param workers: most worker processes; by default this rank's share of the cores, at most 8
    :param formats: how a response may mark its answer: ``"boxed"``, ``"answer_line"`` (``Answer: 7``), ``"hashes"``
        (``#### 7``) or ``"tags"`` (``<answer>7</answer>``). The mark that comes last counts.
    """

    def __init__(
        self,
        timeout: float = 5.0,
        memory_mb: int = 1024,
        workers: int | None = None,
        formats: Sequence[str] = ("boxed",),
    ) -> None:
        self.formats = (formats,) if isinstance(formats, str) else tuple(formats)
        for name in self.formats or [""]:
            check_choice("formats", name, FORMATS)
        self._unread_formats: set[str] = set()
        if workers is None:
            cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
            workers = max(1, min(8, cores // int(os.environ.get("LOCAL_WORLD_SIZE", 1))))
        for name, value in (("timeout", timeout), ("memory_mb", memory_mb), ("workers", workers)):
            if not 0 < value < float("inf"):
                raise ValueError(f"{name}={value} is not allowed: give a positive, finite number.")
        self.__name__ = "math_reward"  # trainers log a reward under its name
        self._pool = WorkerPool(workers, timeout, memory_mb)
        # An exception is never cached, so a time-out on a busy machine does not stick to the answer.
        self._ask = functools.lru_cache(maxsize=100_000)(self._pool.ask)
        self._reported_golds: set[str] = set()
        weakref.finalize(self, self._pool.close)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), (self._pool.timeout, self._pool.memory_mb, self._pool.size, self.formats)

    def final_answer(self, text: str) -> str | None:
        """The answer that a response marks. A ``Searcher`` takes this as ``extract_answer``."""
        return final_answer(text, self.formats)

    def __call__(
        self,
        completions: Sequence[Any],
        solution: Sequence[Any] | None = None,
        log_metric: Callable[[str, float], None] | None = None,
        **kwargs: Any,
    ) -> list[float | None]:
        """See :func:`math_reward`."""
        golds = kwargs.get("answer") if solution is None else solution
        if golds is None:
            raise ValueError(
                "math_reward found no gold answers: the dataset needs a column named 'solution' or 'answer'. "
                "Rename yours, or load the file with llm_ttpo.data.load_problems."
            )
        self._check_requests(prompts := kwargs.get("prompts") or ())
        if prompts and len(prompts) == len(golds):
            golds = list(map(_with_choices_value, golds, prompts))
        verdicts = self.judge(completions, golds)
        if solution is not None and kwargs.get("answer") is not None and Verdict.UNREADABLE_GOLD in verdicts:
            rows = zip(verdicts, solution, kwargs["answer"], strict=True)
            golds = [short if verdict is Verdict.UNREADABLE_GOLD else gold for verdict, gold, short in rows]
            verdicts = self.judge(completions, golds)
        if log_metric is not None and verdicts:
            for verdict in (Verdict.UNREADABLE_GOLD, Verdict.NO_ANSWER, Verdict.TIMED_OUT):
                log_metric(f"math_reward/{verdict.value}", verdicts.count(verdict) / len(verdicts))
        self._report_unreadable([g for g, v in zip(golds, verdicts, strict=True) if v is Verdict.UNREADABLE_GOLD])
        return [verdict.reward for verdict in verdicts]

    def judge(self, completions: Sequence[Any], golds: Sequence[Any]) -> list[Verdict]:
        """One verdict for each completion."""
        if isinstance(completions, str) or isinstance(golds, str) or not hasattr(golds, "__len__"):
            raise TypeError("Completions and gold answers must be lists, with one gold answer for each completion.")
        if len(completions) != len(golds):
            raise ValueError(f"Got {len(completions)} completions and {len(golds)} gold answers: give one for each.")
        answers = [self.final_answer(completion_text(completion)) for completion in completions]
        verdicts = self._map(lambda pair: self._judge(*pair), zip(self._read_golds(golds), answers, strict=True))
        # A gold answer in prose can't show that a response is wrong, but its very words are right.
        return [
            Verdict.RIGHT if verdict is Verdict.UNREADABLE_GOLD and _repeats(gold_answer(gold), answer) else verdict
            for verdict, gold, answer in zip(verdicts, golds, answers, strict=True)
        ]

    def _check_requests(self, prompts: Sequence[Any]) -> None:
        asked = {name for prompt in prompts[:64] if prompt for name in requested_formats(prompt)}
        for name in sorted(asked - {*self.formats, *self._unread_formats}):
            self._unread_formats.add(name)
            warnings.warn(
                f"A prompt seems to ask for the answer in the format {name!r}, but only {list(self.formats)} is read, "
                f"so responses that obey it score 0. Use MathVerifier(formats={[*self.formats, name]}), or the "
                "command's answer_formats."
            )

    def can_read(self, golds: Iterable[Any]) -> list[bool]:
        """Whether each gold answer can be checked against."""
        return [gold is not None for gold in self._read_golds(golds)]

    def group(self, answer_lists: Iterable[Sequence[str | None]]) -> list[list[int | None]]:
        """For each list of answers, the index of the first answer that is mathematically equal to each.

        None, for a response without an answer, stays None. An answer that cannot be read equals only its own text.
        """
        return self._map(self._group, map(tuple, answer_lists))

    def close(self) -> None:
        """Stop the worker processes now rather than at exit."""
        self._pool.close()

    def _map(self, function: Callable[[Job], Result], jobs: Iterable[Job]) -> list[Result]:
        """Apply a function once to each distinct job, with a thread for each worker."""
        jobs = list(jobs)
        distinct = list(dict.fromkeys(jobs))
        with ThreadPoolExecutor(self._pool.size) as threads:
            results = dict(zip(distinct, threads.map(function, distinct), strict=True))
        return [results[job] for job in jobs]

    def _read_golds(self, golds: Iterable[Any]) -> list[Answer | None]:
        return self._map(self._read_gold, map(gold_answer, golds))

    def _read_gold(self, text: str | None) -> Answer | None:
        gold = read_answer(text)
        try:
            if gold is None or gold.literal or gold.latex is None or self._ask(gold.latex):
                return gold
        except OutOfResources:
            return None
        # A formula that math-verify can't parse is compared by its spelling.
        is_whole = gold.latex.count("{") - gold.latex.count(r"\{") == gold.latex.count("}") - gold.latex.count(r"\}")
        return replace(gold, latex=None) if is_whole and any(map(str.isalnum, gold.latex)) else None

    def _judge(self, gold: Answer | None, text: str | None) -> Verdict:
        if gold is None:
            return Verdict.UNREADABLE_GOLD
        if text is None:
            return Verdict.NO_ANSWER
        answer = read_answer(text)
        try:
            return Verdict.RIGHT if answer and self._equal(gold, answer) else Verdict.WRONG
        except OutOfResources:
            return Verdict.TIMED_OUT

    def _equal(self, gold: Answer, answer: Answer) -> bool:
        if gold.spelling and gold.spelling == answer.spelling:
            return True
        if gold.qualifier and answer.qualifier and gold.qualifier != answer.qualifier:
            return False
        if gold.choice and answer.choice:
            have_values = all(
                each.latex not in (None, each.choice, str(each.choice).upper()) for each in (gold, answer)
            )
            if gold.choice != answer.choice or not have_values:
                return gold.choice == answer.choice
        if gold.structure and answer.structure:
            return self._equal_parts(gold.structure, answer.structure)
        if answer.structure and answer.structure.kind == "list" and not re.search(r"\\pm|\\\{", gold.latex or ""):
            return all(self._equal_to(gold, part) for part in answer.structure.parts)  # "1/2 or 0.5"
        if (change := conversion(_unit_beside(answer, gold), _unit_beside(gold, answer))) is None:
            return False
        if change == Conversion() and gold.literal and answer.literal:
            return gold.literal == answer.literal
        if gold.latex is None or answer.latex is None:
            return False
        latex = answer.latex if change == Conversion() else change.of(answer.latex.rpartition("=")[2])
        return gold.latex == latex or self._ask(gold.latex, latex)

    def _equal_to(self, gold: Answer | None, text: str) -> bool:
        return bool(gold and (answer := read_answer(text)) and self._equal(gold, answer))

    def _equal_parts(self, gold: Structure, answer: Structure) -> bool:
        golds, parts, kinds = list(gold.parts), list(answer.parts), {gold.kind, answer.kind}
        if len(golds) != len(parts) or ("ratio" in kinds and len(kinds) > 1):
            return False
        if gold.names and answer.names:
            if set(gold.names) != set(answer.names):
                return False
            parts = [parts[answer.names.index(name)] for name in gold.names]
        if "ratio" in kinds:
            golds, parts = ([f"({each}) / ({'+'.join(terms)})" for each in terms] for terms in (golds, parts))
        for wanted in map(read_answer, golds):
            candidates = parts if kinds == {"list"} else parts[:1]
            if (match := next((part for part in candidates if self._equal_to(wanted, part)), None)) is None:
                return False
            parts.remove(match)
        return True

    def _group(self, texts: tuple[str | None, ...]) -> list[int | None]:
        first_equal: dict[str, int] = {}
        leaders: dict[int, Answer] = {}
        for index, text in enumerate(texts):
            if text is None or text in first_equal:
                continue
            first_equal[text] = index
            answer = read_answer(text)
            if answer is None:
                continue
            try:
                if not answer.literal:
                    self._equal(Answer("x+1"), answer)  # an answer that hangs must not hold up all later ones
                first_equal[text] = next((i for i, leader in leaders.items() if self._equal(leader, answer)), index)
            except OutOfResources:
                continue
            leaders.setdefault(first_equal[text], answer)
        return [None if text is None else first_equal[text] for text in texts]

    def _report_unreadable(self, golds: list[Any]) -> None:
        new = list(dict.fromkeys(shown for gold in golds if (shown := f"{gold!r:.80}") not in self._reported_golds))
        if new:
            self._reported_golds.update(new)
            logger.warning(
                "math_reward cannot read %d gold answer(s) (%d so far), such as %s. Their responses get None.",
                len(new),
                len(self._reported_golds),
                new[0],
            )


def _with_choices_value(gold: Any, prompt: Any) -> Any:
    """Where the gold answer is a letter, the prompt may show what it stands for."""
    if not (prompt and isinstance(gold, str) and re.fullmatch("[A-J]", gold)):
        return gold
    shown = re.findall(r"(?m)^\(?([A-J])[).:] +(.+)$", prompt if isinstance(prompt, str) else message_text(prompt[-1]))
    values = [value for letter, value in shown if letter == gold]
    return with_value(gold, values[0]) if len(values) == 1 < len(shown) else gold


def _unit_beside(answer: Answer, other: Answer) -> str:
    """Beside degrees, a bare multiple of pi is in radians."""
    is_angle = other.unit.startswith("degree") and r"\pi" in (answer.latex or "") and r"\pi" not in (other.latex or "")
    return answer.unit or "radian" * is_angle


def _repeats(gold: str | None, answer: str | None) -> bool:
    return (
        gold is not None
        and answer is not None
        and any(map(str.isalnum, gold))
        and spelling_of(gold) == spelling_of(answer)
    )


@functools.cache
def default_verifier() -> MathVerifier:
    """The verifier behind :func:`math_reward`."""
    return MathVerifier()


def math_reward(completions: Sequence[Any], solution: Sequence[Any] | None = None, **kwargs: Any) -> list[float | None]:
    r"""1 if the last ``\boxed{}`` of a completion holds the right answer, else 0.

    >>> math_reward(completions=[r"so \boxed{0.5}", r"\boxed{2}", "a half"], solution=["1/2"] * 3)
    [1.0, 0.0, 0.0]

    An answer that takes over 5 s or 1 GiB to check scores 0; :class:`MathVerifier` sets other limits.

    :param completions: strings, or lists of chat messages
    :param solution: a gold answer for each: a number, LaTeX, words or a worked solution. Where it is missing
        or can't be read, ``answer`` is used.
    :param kwargs: whatever else a trainer passes. ``log_metric`` gets the shares of unreadable gold answers,
        missing boxes and time-outs.
    :return: a reward for each completion; None where the gold answer cannot be read
    """
    return default_verifier()(completions, solution, **kwargs)
