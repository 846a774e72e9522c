"""The rollouts of one run, and what they amount to at each budget."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from llm_ttpo.rewards.verifier import default_verifier
from llm_ttpo.search.metrics import cons_at_k, majority, pass_at_k
from llm_ttpo.search.records import Grades, Header, Problem, Record, Sample, damaged, read_records
from ttpo_core import Tree

METHOD_NAMES = {"independent": "independent", "reward": "reward-guided", "value": "value-guided"}
METRICS = {"independent": ("avg", "pass", "cons"), "reward": ("pass",), "value": ("cons",)}


class Choice(NamedTuple):
    """The response that a run settles on for one problem."""

    answer: str | None
    response: str
    reward: float | None


@dataclass(repr=False)
class Results:
    """A run of search or of independent sampling.

    Each round has one rollout per problem on average, so the first ``k`` rounds are the run at budget ``k``.
    """

    header: Header
    problems: list[Problem] = field(default_factory=list)
    samples: list[Sample] = field(default_factory=list)
    grades: Grades | None = None
    trees: list[list[int]] = field(default_factory=list)
    """For each tree, the indices of its samples."""

    def __post_init__(self) -> None:
        self._greedy: list[int] = []
        self._groups: dict[int, int | None] = {}

    def __repr__(self) -> str:
        return f"Results({self.name}, {len(self.problems)} problems, budget {self.budget}, {self.tokens():,} tokens)"

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Results":
        """Read a result file, finished or not."""
        records = read_records(path)
        _, header = next(records, (0, None))
        if not isinstance(header, Header) or header.method not in METRICS:
            raise ValueError(f"{path} is empty or has no valid header. Delete it and run the search again.")
        results = cls(header)
        for line, record in records:
            try:
                results.add(record)
            except (ValueError, TypeError) as error:
                raise damaged(path, line, str(error)) from None
        return results

    def add(self, record: Record) -> None:
        """Take the next record of the run."""
        if isinstance(record, Problem) and len(self.problems) < self.header.num_problems:
            self.problems.append(record)
        elif isinstance(record, Sample) and len(self.problems) == self.header.num_problems:
            self._check_follows(record)
            if record.branch_from is None:
                self.trees.append([])
            self.trees[record.tree].append(len(self.samples))
            self.samples.append(record)
        elif isinstance(record, Grades) and len(record.rewards) <= len(self.samples):
            self.grades = record
        else:
            raise ValueError("this record is out of place, so lines were lost or files were joined")

    def _check_follows(self, sample: Sample) -> None:
        follows = sample.index == len(self.samples) and 0 <= sample.problem < len(self.problems)
        if sample.branch_from is None:
            follows = follows and sample.tree == len(self.trees)
        else:
            rollout, step = sample.branch_from
            members = self.trees[sample.tree] if 0 <= sample.tree < len(self.trees) else []
            follows = follows and 0 <= rollout < len(members) and 0 <= step < len(self.samples[members[rollout]].values)
        if not follows:
            raise ValueError("this rollout does not follow from the earlier ones, so lines were lost or repeated")

    def records(self) -> Iterator[Record]:
        yield self.header
        yield from self.problems
        yield from self.samples
        if self.grades is not None:
            yield self.grades

    @property
    def name(self) -> str:
        return METHOD_NAMES[self.header.method]

    @property
    def budget(self) -> int:
        """The finished rounds: rollouts per problem, on average."""
        return len(self.samples) // self.header.num_problems

    def reward(self, sample: int) -> float | None:
        if self.grades is not None and sample < len(self.grades.rewards):
            return self.grades.rewards[sample]
        return self.samples[sample].reward

    def solution(self, problem: int) -> str | None:
        return self.grades.solutions[problem] if self.grades else self.problems[problem].solution

    def tokens(self, budget: int | None = None) -> int:
        """The tokens generated within a budget. A prefix that a branch reuses is not counted again."""
        return sum(len(self.samples[index].token_ids) for index in self._within(budget))

    def prefix_tokens(self, tree: int, branch_from: tuple[int, int] | None) -> list[int]:
        """The response tokens before a state of a tree."""
        return [token for piece, stop in self._prefix(tree, branch_from) for token in piece.token_ids[:stop].tolist()]

    def _prefix(self, tree: int, branch_from: tuple[int, int] | None) -> list[tuple[Sample, int]]:
        """The pieces ``(sample, stop)`` that lead from the root of a tree to one of its states."""
        pieces = []
        while branch_from is not None:
            sample = self.samples[self.trees[tree][branch_from[0]]]
            pieces.append((sample, branch_from[1]))
            branch_from = sample.branch_from
        return pieces[::-1]

    def response(self, index: int) -> str:
        """The whole response that ends in a sample."""
        sample = self.samples[index]
        pieces = self._prefix(sample.tree, sample.branch_from)
        return "".join(piece.text[: piece.widths[:stop].sum()] for piece, stop in pieces) + sample.text

    def greedy(self, index: int) -> int:
        """The sample in which its tree's greedy path ended, just after sample ``index`` was added."""
        if len(self._greedy) < len(self.samples):
            self._greedy = list(range(len(self.samples)))
            for members in (members for members in self.trees if len(members) > 1):
                tree = Tree(1.0, self.header.settings["gae_lambda"], "max", self.header.method)
                for member in members:
                    sample = self.samples[member]
                    tree.add(*rewards_and_values(sample, self.header.method), branch_from=sample.branch_from)
                    self._greedy[member] = members[tree.greedy_path()[-1][0]]
        return self._greedy[index]

    def choices(self, budget: int | None = None) -> list[Choice]:
        """For each problem, the best response if the search was reward-guided, else the winner of the vote."""
        return [Choice(self.samples[i].answer, self.response(i), self.reward(i)) for i in self._chosen(budget)]

    def scores(self, metric: str, budget: int | None = None) -> NDArray[np.float64]:
        """Each problem's score at a budget. NaN for a problem whose responses have no reward.

        :param metric: ``"pass"`` after a reward-guided search, ``"cons"`` after a value-guided one, and those or
            ``"avg"`` after independent sampling, where ``"pass"`` and ``"cons"`` draw on every sample of the run
        """
        if metric not in METRICS[self.header.method]:
            raise ValueError(f"{self.name} results have no metric {metric!r}. Use {METRICS[self.header.method]}.")
        if self.header.method != "independent":
            return np.array([self.reward(index) for index in self._chosen(budget)], dtype=np.float64)
        k = len(self._within(budget)) // len(self.problems)
        scores = np.full(len(self.problems), np.nan)
        for problem, members in enumerate(self._candidates(None)):
            rewards = np.array([self.reward(index) for index in members], dtype=np.float64)
            if np.isnan(rewards).any():
                continue
            if metric == "cons":
                scores[problem] = cons_at_k(self._answer_groups(members), rewards.tolist(), k)
            else:
                scores[problem] = pass_at_k(rewards, k) if metric == "pass" else rewards[:k].mean()
        return scores

    def _within(self, budget: int | None) -> range:
        if budget is not None and not 1 <= budget <= self.budget:
            raise ValueError(f"budget={budget} is not in this run, which has finished {self.budget} round(s).")
        return range((budget or self.budget) * len(self.problems))

    def _candidates(self, budget: int | None) -> list[list[int]]:
        """For each problem, every response; after a value-guided search, each tree's greedy response."""
        indices = list(self._within(budget or self.budget))
        if self.header.method == "value":
            latest = {self.samples[index].tree: index for index in indices}
            indices = [self.greedy(index) for index in latest.values()]
        candidates: list[list[int]] = [[] for _ in self.problems]
        for index in indices:
            candidates[self.samples[index].problem].append(index)
        return candidates

    def _chosen(self, budget: int | None) -> list[int]:
        def rank(index: int) -> float:
            reward = self.reward(index)
            return -np.inf if reward is None else reward

        if self.header.method == "reward":
            return [max(members, key=rank) for members in self._candidates(budget)]
        return [members[majority(self._answer_groups(members))] for members in self._candidates(budget)]

    def _answer_groups(self, indices: list[int]) -> list[int | None]:
        if len(self._groups) < len(self.samples):
            by_problem: list[list[int]] = [[] for _ in self.problems]
            for index, sample in enumerate(self.samples):
                by_problem[sample.problem].append(index)
            found = default_verifier().group([self.samples[i].answer for i in members] for members in by_problem)
            for members, groups in zip(by_problem, found, strict=True):
                self._groups.update(zip(members, groups, strict=True))
        return [self._groups[index] for index in indices]


def rewards_and_values(sample: Sample, method: str) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """A sample as a tree takes it. Only a reward-guided search sees the reward, at the last token."""
    rewards = np.zeros(len(sample.token_ids))
    if method == "value":
        return rewards, sample.values
    if method == "reward" and sample.reward is not None:
        rewards[-1] = sample.reward
        return rewards, sample.values
    return rewards, rewards  # nothing to improve on: all advantages are 0, so the tree is never searched
