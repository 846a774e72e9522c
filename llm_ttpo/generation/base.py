"""What every generation back end takes and returns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from ttpo_core.checks import check_count, check_fraction, is_number_in

# Of vLLM's options, those that only end a response or change its text. Any other may change the distribution.
_KEEP_THE_DISTRIBUTION = {"stop", "include_stop_str_in_output", "ignore_eos", "detokenize", "skip_special_tokens"}


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """How tokens are drawn. The model's own ``generation_config`` is never consulted.

    :param stop_token_ids: the tokens that end a response, see ``llm_ttpo.prompts.stop_token_ids``
    :param temperature: 0 takes the most likely token
    :param top_p: 1 keeps every token
    :param top_k: 0 keeps every token
    :param min_tokens: of a response, before which no stop token is drawn
    :param further: options of one back end, by its own names
    :param with_log_probs: return `Draw` objects that have each token's log-probability
    :param with_entropies: and the entropy before each
    """

    stop_token_ids: tuple[int, ...] = ()
    temperature: float = 1.0
    top_p: float = 1.0
    top_k: int = 0
    min_p: float | None = None
    repetition_penalty: float = 1.0
    min_tokens: int = 0
    further: Mapping[str, Any] = field(default_factory=dict)
    with_log_probs: bool = False
    with_entropies: bool = False

    @property
    def is_truncated(self) -> bool:
        """Whether tokens come from another distribution than the policy's at this temperature."""
        others = self.min_tokens or self.further.keys() - _KEEP_THE_DISTRIBUTION
        return bool(self.top_p < 1 or self.top_k or self.min_p or self.repetition_penalty != 1 or others)

    def __post_init__(self) -> None:
        if not is_number_in(self.temperature, 0, math.inf):
            raise ValueError(f"temperature={self.temperature!r} is not allowed. Use a number of at least 0.")
        if not is_number_in(self.top_p, 0, 1) or self.top_p == 0:
            raise ValueError(f"top_p={self.top_p!r} is not allowed. Use a number above 0 and at most 1.")
        if not is_number_in(self.repetition_penalty, 0, math.inf) or self.repetition_penalty == 0:
            raise ValueError(f"repetition_penalty={self.repetition_penalty!r} is not allowed. Use a positive number.")
        check_count("top_k", self.top_k)
        check_count("min_tokens", self.min_tokens)
        check_fraction("min_p", self.min_p or 0.0)


class Request(NamedTuple):
    """Tokens to continue."""

    token_ids: list[int]
    max_new_tokens: int
    """At least 1."""
    seed: int
    """The same list of requests gives the same tokens. No global random state is read."""
    written: int = 0
    """How many of the tokens belong to the response already."""


class Draw(list[int]):
    """New tokens, and what `Sampling` asked to know of each."""

    log_probs: list[float] | None = None
    entropies: list[float] | None = None


class Generator(Protocol):
    sampling: Sampling

    def generate(self, requests: Sequence[Request]) -> list[list[int]]:
        """The new tokens for each request, in order: at least one, up to and including a stop token."""
