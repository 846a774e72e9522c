"""The rollouts of a test-time search, round by round."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from tokenizers.decoders import DecodeStream
from tqdm.auto import tqdm

from llm_ttpo.branch_limit import BranchLimit
from llm_ttpo.prompts import Prompt
from llm_ttpo.rollouts import Response, RolloutSampler
from llm_ttpo.search.journal import Journal
from llm_ttpo.search.records import Sample
from llm_ttpo.search.results import rewards_and_values
from ttpo_core import Rollout, SearchSettings, Start, Tree, search
from ttpo_core.tree import Path

# The search uses the values as they are stored, so a resumed run plans what an unbroken one would.
VALUE_DECIMALS = 6


@dataclass(frozen=True)
class UntilSolved:
    """Selection with no critic: the trees furthest below full marks are retried, as late as their best response allows.

    A response allows it up to the token at which the policy was least sure. See `Rounds._latest_branch`.
    """

    full_marks: float

    def __call__(self, tree: Tree, path: Path) -> np.ndarray:
        shortfall = max(0.0, self.full_marks - tree.rewards(path[-1][0])[-1])
        return shortfall * np.linspace(1, 1.001, sum(stop - start for _, start, stop in path))


@dataclass
class Rounds:
    """Gives the core's search its rollouts: from the journal while that lasts, and then from the policy."""

    journal: Journal
    prompts: Sequence[Prompt]
    make_sampler: Callable[[], RolloutSampler]
    tokenizer: Any
    extract_answer: Callable[[str], str | None]
    branch_limit: BranchLimit | None
    batch_size: int
    seed: int

    def run(self, settings: SearchSettings, budget: int, progress_bar: bool) -> None:
        """``budget`` rounds, each with as many rollouts as there are problems."""
        results, total = self.journal.results, budget * len(self.prompts)
        if len(results.samples) >= total:
            return
        self._sampler = self.make_sampler()
        self._planned = 0
        # Problems get new trees in turn. Shuffled, so that an unfinished turn favours no benchmark.
        self._turns = np.random.default_rng(self.seed).permutation(len(self.prompts)).tolist()
        options = {"desc": results.name, "unit": "rollout", "disable": not progress_bar}
        with tqdm(total=total, initial=len(results.samples), **options) as self._progress:
            search(self._roll_out, settings, rollouts_per_round=len(self.prompts), rounds=budget)

    def _roll_out(self, starts: list[Start]) -> list[Rollout]:
        results, first = self.journal.results, self._planned
        self._planned += len(starts)
        for start, saved in zip(starts, results.samples[first : self._planned], strict=False):
            if start != (saved.tree, saved.branch_from):
                raise ValueError(
                    f"{self.journal.path} can't be resumed: its rollout {saved.index} is not the one that the search "
                    "makes now. The file was edited, or another release wrote it. Choose another output."
                )
        while (done := len(results.samples)) < self._planned:
            batch = self._sample(starts[done - first : done - first + self.batch_size], done)
            self.journal.add(batch)
            self._progress.update(len(batch))
        return [
            Rollout(*rewards_and_values(sample, results.header.method), max_branch_depth=sample.max_branch_depth)
            for sample in results.samples[first : self._planned]
        ]

    def _sample(self, starts: list[Start], first_index: int) -> list[Sample]:
        prompts = [self.prompts[self._problem_of(start)] for start in starts]
        prefixes = [self.journal.results.prefix_tokens(*start) for start in starts]
        responses = self._sampler.sample(prompts, np.random.default_rng([self.seed, 1 + first_index]), prefixes)
        return [self._record(first_index + i, *pair) for i, pair in enumerate(zip(starts, responses, strict=True))]

    def _problem_of(self, start: Start) -> int:
        return self._turns[start.tree % len(self._turns)]

    def _record(self, index: int, start: Start, response: Response) -> Sample:
        pieces = token_texts(self.tokenizer, response.token_ids)[response.start :]
        values = np.asarray([] if response.values is None else response.values, dtype=np.float64)
        if response.entropies is not None:  # With values of 0, the greedy path leads to the best reward.
            values = np.zeros(response.steps)
        if not np.isfinite(values).all():
            raise ValueError("The critic gave a value that is not finite. Check its weights, or use dtype='float32'.")
        answer = self.extract_answer(self.tokenizer.decode(response.token_ids, skip_special_tokens=True))
        return Sample(
            index=index,
            problem=self._problem_of(start),
            tree=start.tree,
            branch_from=start.branch_from,
            token_ids=np.array(response.own_tokens),
            text="".join(pieces),
            widths=np.array([len(piece) for piece in pieces]),
            values=values.round(VALUE_DECIMALS),
            answer=None if answer is None else str(answer),
            reward=response.reward,
            max_branch_depth=self._latest_branch(response),
        )

    def _latest_branch(self, response: Response) -> int | None:
        if response.entropies is None:
            return self.branch_limit(response.token_ids) if self.branch_limit else None
        return response.start + response.most_uncertain_step(self.branch_limit)


def token_texts(tokenizer: Any, token_ids: list[int]) -> list[str]:
    """The text that each token adds. A character whose bytes lie in several tokens goes to the last of them."""
    try:
        stream, backend = DecodeStream(skip_special_tokens=True), tokenizer.backend_tokenizer
        pieces = [stream.step(backend, token) or "" for token in token_ids]
        # The stream holds text back while it ends in part of a character, as a response that was cut off may.
        pieces[-1] += backend.decode(token_ids, skip_special_tokens=True)[sum(map(len, pieces)) :]
        return pieces
    except Exception:  # no fast tokenizer, or a decoder that rewrites earlier text, which raises a bare Exception
        return tokenizer.batch_decode([[token] for token in token_ids], skip_special_tokens=True)
