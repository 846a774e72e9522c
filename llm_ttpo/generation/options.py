"""``generation_kwargs``: which of them each back end follows, and whether they change the distribution."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import transformers

from llm_ttpo.generation.base import Sampling

# In the order in which transformers applies them: these before the temperature, the others last.
EARLY_PROCESSORS: dict[str, Callable[[Any], Any]] = {
    "sequence_bias": transformers.SequenceBiasLogitsProcessor,
    "no_repeat_ngram_size": transformers.NoRepeatNGramLogitsProcessor,
    "bad_words_ids": transformers.NoBadWordsLogitsProcessor,
    "suppress_tokens": lambda tokens: transformers.SequenceBiasLogitsProcessor([[[t], -float("inf")] for t in tokens]),
}
LATE_PROCESSORS: dict[str, Callable[[Any], Any]] = {
    "typical_p": transformers.TypicalLogitsWarper,
    "epsilon_cutoff": transformers.EpsilonLogitsWarper,
    "eta_cutoff": transformers.EtaLogitsWarper,
}
_SHARED = ("top_p", "top_k", "min_p", "repetition_penalty")
_STOPS = ("eos_token_id", "stop_token_ids")
_FLOORS = ("min_new_tokens", "min_tokens")
_NO_EFFECT = ("pad_token_id", "bos_token_id", "use_cache", "cache_implementation", "disable_compile")
# The loss must know these, or each request sets them.
_OWN = {"temperature": "temperature", "n": "num_generations", "seed": "seed"}
_OWN |= dict.fromkeys(("max_tokens", "max_new_tokens"), "max_completion_length")


def with_generation_kwargs(sampling: Sampling, kwargs: Mapping[str, Any], use_vllm: bool) -> Sampling:
    """As in GRPO, they override the options of the same name."""
    known: dict[str, Any] = {}
    further = {}
    as_we_do = {"do_sample": True, "num_beams": 1, "temperature": sampling.temperature}
    for name, value in kwargs.items():
        if value is None or name in _NO_EFFECT or as_we_do.get(name) == value:
            continue
        if name in _OWN:
            raise ValueError(f"generation_kwargs can't set {name!r}. Use the option {_OWN[name]}.")
        if name in _STOPS:
            known["stop_token_ids"] = tuple(value) if isinstance(value, list | tuple) else (value,)
        elif name in _SHARED or name in _FLOORS:
            known["min_tokens" if name in _FLOORS else name] = value
        elif use_vllm or name in EARLY_PROCESSORS | LATE_PROCESSORS:
            further[name] = value
        else:
            followed = ", ".join([*_SHARED, _STOPS[0], _FLOORS[0], *EARLY_PROCESSORS, *LATE_PROCESSORS])
            raise ValueError(f"generation_kwargs can't set {name}={value!r}. Without vLLM it takes {followed}.")
    return replace(sampling, **known, further=further)
