"""From prompts and prefixes to scored responses."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from llm_ttpo.batching import Row
from llm_ttpo.branch_limit import BranchLimit
from llm_ttpo.critic import Critic
from llm_ttpo.generation import Generator, Request
from llm_ttpo.prompts import Prompt
from llm_ttpo.scoring import RewardScorer, Score
from llm_ttpo.stopwatch import Stopwatch


class Turn(NamedTuple):
    """A message of the policy, and what the tools that it called replied. Places count a response's tokens."""

    message: dict[str, Any]
    replies: tuple[Any, ...]
    stop: int
    """Where the message ends."""
    end: int
    """Where the replies end."""
    state: Any
    """The environment's, before the calls."""


@dataclass
class Response:
    """One rollout, with the prefix that it continued."""

    prompt: Prompt
    token_ids: list[int]
    """The whole response: the shared prefix, then this rollout's own tokens."""
    start: int = 0
    """The length of the shared prefix."""
    truncated: bool = False
    """Whether it ended at the length limit and not with a stop token."""
    reward: float | None = None
    """None if there are no reward functions, or if all of them returned None."""
    rewards_by_function: dict[str, float | None] = field(default_factory=dict)
    extras: dict[str, Any] = field(default_factory=dict)
    """What the reward functions passed to ``log_extra``."""
    values: np.ndarray | None = None
    """The critic's value of the state before each own token, or None if there is no critic."""
    is_branch: bool = False
    """Whether it retried an earlier response. A branch at the first token has ``start == 0`` too."""
    log_probs: list[float] | None = None
    entropies: list[float] | None = None
    """These two are the generator's, for each token that this rollout drew, if it was asked for them."""
    drawn: list[int] | None = None
    """The places of those tokens in ``own_tokens``. None without tools, where the policy draws them all."""
    turns: list[Turn] = field(default_factory=list)
    """With tools, those of the whole response."""
    row_of_dataset: Any = None
    """With tools, the row before an environment's reset added to its prompt."""
    only_branches_at_root: bool = False
    group: int = 0
    """Which of a batch's prompts it answers, where the batch has groups."""
    normalized_reward: float | None = None
    """What it is trained on, where each function's rewards are normalised within its group."""

    @property
    def training_reward(self) -> float:
        return (self.reward or 0.0) if self.normalized_reward is None else self.normalized_reward

    @property
    def own_tokens(self) -> list[int]:
        return self.token_ids[self.start :] if self.start else self.token_ids

    @property
    def steps(self) -> int:
        """How many tokens this rollout drew. They are its steps in a tree."""
        return len(self.token_ids) - self.start if self.drawn is None else len(self.drawn)

    @property
    def row(self) -> Row:
        return Row(self.prompt.token_ids + self.token_ids[: self.start], self.own_tokens, self.drawn)

    def prefix(self, step: int) -> list[int]:
        """The response's tokens before one of this rollout's steps."""
        return self.token_ids[: self.start + (step if self.drawn is None else self.drawn[step])]

    def last_branch_step(self, limit: BranchLimit | None) -> int | None:
        """The last of its steps that a branch may retry, which is negative if it lies in the prefix. None for any."""
        longest = 0 if self.only_branches_at_root else limit(self.token_ids) if limit else None
        if longest is None or self.drawn is None:
            return None if longest is None else longest - self.start
        if longest >= self.start:
            return bisect_right(self.drawn, longest - self.start) - 1
        replies = sum(turn.end - max(turn.stop, longest) for turn in self.turns if longest < turn.end <= self.start)
        return longest - self.start + replies

    def most_uncertain_step(self, limit: BranchLimit | None) -> int:
        """Where the policy's entropy was highest, after the first step. 0 if no later one may be retried."""
        assert self.entropies is not None
        last = self.last_branch_step(limit)
        entropies = self.entropies[1 : None if last is None else max(last, 0) + 1]
        return 1 + int(np.argmax(entropies)) if entropies else 0

    def extend(self, draw: list[int], limit: int, stops: Sequence[int]) -> None:
        """Add tokens that the policy drew."""
        if self.drawn is not None:
            first = len(self.token_ids) - self.start
            self.drawn += range(first, first + len(draw))
        self.token_ids = self.token_ids + draw
        self.truncated = len(self.token_ids) == limit and draw[-1] not in stops
        for name in ("log_probs", "entropies"):
            if (numbers := getattr(draw, name, None)) is not None:
                setattr(self, name, (getattr(self, name) or []) + numbers)


@dataclass
class RolloutSampler:
    """Generates, scores and values a batch of rollouts. It needs no trainer.

    :param generator: a generation back end
    :param max_completion_length: the limit on a prefix and its suffix together
    :param scorer: the reward functions, or None to score nothing
    :param critic: the critic, or None for no values
    :param critic_batch_size: the rows in one forward pass of the critic
    """

    generator: Generator
    max_completion_length: int
    scorer: RewardScorer | None = None
    critic: Critic | None = None
    critic_batch_size: int = 8
    stopwatch: Stopwatch = field(default_factory=Stopwatch)
    trainer_state: Any = None
    """Passed to the reward functions."""

    def sample(
        self,
        prompts: Sequence[Prompt],
        rng: np.random.Generator,
        prefixes: Sequence[list[int]] | None = None,
        parents: Sequence[Response | None] | None = None,
    ) -> list[Response]:
        """One response for each prompt. The generator is called even for none, as it may wait for other ranks.

        :param rng: the only source of randomness
        :param prefixes: the tokens that each response is to start with, none by default
        :param parents: the responses that those were cut from. Only a sampler with tools needs them.
        """
        with self.stopwatch("generate"):
            responses = self._generate(prompts, [[] for _ in prompts] if prefixes is None else prefixes, rng)
        self._judge(responses, {})
        return responses

    def _judge(self, responses: Sequence[Response], columns: Mapping[str, Any]) -> None:
        """:param columns: further arguments of the reward functions"""
        if self.scorer is not None:
            with self.stopwatch("reward"):
                prompts, texts = [each.prompt for each in responses], [each.token_ids for each in responses]
                scores: list[Score] = self.scorer.score(prompts, texts, self.trainer_state, columns)
            for response, score in zip(responses, scores, strict=True):
                response.reward, response.rewards_by_function, response.extras = score
        if self.critic is not None:
            with self.stopwatch("values"):
                values = self.critic.values([response.row for response in responses], self.critic_batch_size)
            for response, own_values in zip(responses, values, strict=True):
                response.values = own_values

    def _generate(
        self, prompts: Sequence[Prompt], prefixes: Sequence[list[int]], rng: np.random.Generator
    ) -> list[Response]:
        limit = self.max_completion_length
        if (longest := max(map(len, prefixes), default=0)) >= limit:
            raise ValueError(f"A prefix of {longest} tokens leaves nothing to draw within {limit}. Branch earlier.")
        seeds = rng.integers(2**62, size=len(prompts)).tolist()
        requests = [
            Request(prompt.token_ids + prefix, limit - len(prefix), seed, len(prefix))
            for prompt, prefix, seed in zip(prompts, prefixes, seeds, strict=True)
        ]
        responses = [Response(prompt, prefix, len(prefix)) for prompt, prefix in zip(prompts, prefixes, strict=True)]
        for response, draw in zip(responses, self.generator.generate(requests), strict=True):
            response.extend(draw, limit, self.generator.sampling.stop_token_ids)
        return responses
