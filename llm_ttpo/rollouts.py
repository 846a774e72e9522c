"""From prompts and prefixes to scored responses."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from llm_ttpo.batching import Row
from llm_ttpo.critic import Critic
from llm_ttpo.generation import Generator, Request
from llm_ttpo.prompts import Prompt
from llm_ttpo.scoring import RewardScorer, Score
from llm_ttpo.stopwatch import Stopwatch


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

    @property
    def own_tokens(self) -> list[int]:
        return self.token_ids[self.start :] if self.start else self.token_ids

    @property
    def row(self) -> Row:
        return Row(self.prompt.token_ids + self.token_ids[: self.start], self.own_tokens)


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
        self, prompts: Sequence[Prompt], rng: np.random.Generator, prefixes: Sequence[list[int]] | None = None
    ) -> list[Response]:
        """One response for each prompt. The generator is called even for none, as it may wait for other ranks.

        :param rng: the only source of randomness
        :param prefixes: the tokens that each response is to start with, none by default
        """
        with self.stopwatch("generate"):
            responses = self._generate(prompts, [[] for _ in prompts] if prefixes is None else prefixes, rng)
        if self.scorer is not None:
            with self.stopwatch("reward"):
                texts = [response.token_ids for response in responses]
                scores: list[Score] = self.scorer.score(prompts, texts, self.trainer_state)
            for response, score in zip(responses, scores, strict=True):
                response.reward, response.rewards_by_function, response.extras = score
        if self.critic is not None:
            with self.stopwatch("values"):
                values = self.critic.values([response.row for response in responses], self.critic_batch_size)
            for response, own_values in zip(responses, values, strict=True):
                response.values = own_values
        return responses

    def _generate(
        self, prompts: Sequence[Prompt], prefixes: Sequence[list[int]], rng: np.random.Generator
    ) -> list[Response]:
        limit = self.max_completion_length
        if (longest := max(map(len, prefixes), default=0)) >= limit:
            raise ValueError(f"A prefix of {longest} tokens leaves nothing to draw within {limit}. Branch earlier.")
        seeds = rng.integers(2**62, size=len(prompts)).tolist()
        requests = [
            Request(prompt.token_ids + prefix, limit - len(prefix), seed)
            for prompt, prefix, seed in zip(prompts, prefixes, seeds, strict=True)
        ]
        suffixes = self.generator.generate(requests)
        stops = self.generator.sampling.stop_token_ids
        return [
            Response(
                prompt, prefix + suffix, len(prefix), len(suffix) == limit - len(prefix) and suffix[-1] not in stops
            )
            for prompt, prefix, suffix in zip(prompts, prefixes, suffixes, strict=True)
        ]
