"""What every generation back end takes and returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ttpo_core.checks import check_count, check_fraction, is_number_in


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """How tokens are drawn. The model's own ``generation_config`` is never consulted.

    :param stop_token_ids: the tokens that end a response, see ``llm_ttpo.prompts.stop_token_ids``
    :param temperature: 0 takes the most likely token
    :param top_p: 1 keeps every token
    :param top_k: 0 keeps every token
    :param with_log_probs: return `Draw` objects that have each token's log-probability
    :param with_entropies: and the entropy before each
    """

    stop_token_ids: tuple[int, ...] = ()
    temperature: float = 1.0
    top_p: float = 1.0
    top_k: int = 0
    min_p: float | None = None
    repetition_penalty: float = 1.0
    with_log_probs: bool = False
    with_entropies: bool = False

    @property
    def is_truncated(self) -> bool:
        """Whether tokens come from another distribution than the policy's at this temperature."""
        return bool(self.top_p < 1 or self.top_k or self.min_p or self.repetition_penalty != 1)

    def __post_init__(self) -> None:
        if not is_number_in(self.temperature, 0, math.inf):
            raise ValueError(f"temperature={self.temperature!r} is not allowed. Use a number of at least 0.")
        if not is_number_in(self.top_p, 0, 1) or self.top_p == 0:
            raise ValueError(f"top_p={self.top_p!r} is not allowed. Use a number above 0 and at most 1.")
        if not is_number_in(self.repetition_penalty, 0, math.inf) or self.repetition_penalty == 0:
            raise ValueError(f"repetition_penalty={self.repetition_penalty!r} is not allowed. Use a positive number.")
        check_count("top_k", self.top_k)
        check_fraction("min_p", self.min_p or 0.0)


class Request(NamedTuple):
    """Tokens to continue."""

    token_ids: list[int]
    max_new_tokens: int
    """At least 1."""
    seed: int
    """The same list of requests gives the same tokens. No global random state is read."""


class Draw(list[int]):
    """New tokens, and what `Sampling` asked to know of each."""

    log_probs: list[float] | None = None
    entropies: list[float] | None = None


class Generator(Protocol):
    sampling: Sampling

    def generate(self, requests: Sequence[Request]) -> list[list[int]]:
        """The new tokens for each request, in order: at least one, up to and including a stop token."""
