"""The built-in system prompt, and the one that a model was trained with.

A tokenizer carries the latter in its ``tokenizer_config.json``, and so into every checkpoint and onto the hub.
"""

from collections.abc import Mapping
from typing import Any

SYSTEM_PROMPT = (
    "Solve the mathematics problem that you are given. Work it out one step at a time and check your reasoning. "
    "End with the final answer, and nothing else, inside \\boxed{}."
)
_KEY = "ttpo_system_prompt"


def trained_with(tokenizer: Any) -> str | None:
    """None if it is unknown."""
    return tokenizer.init_kwargs.get(_KEY)


def record(tokenizer: Any, system_prompt: str | None) -> None:
    tokenizer.init_kwargs[_KEY] = system_prompt


def system_prompt_of(prompt: Any) -> str | None:
    first = prompt[0] if isinstance(prompt, list) and prompt else {}
    return first["content"] if first.get("role") == "system" and isinstance(first.get("content"), str) else None


def in_place_of_built_in(row: Mapping[str, Any], system_prompt: str | None) -> Mapping[str, Any]:
    """A system prompt of the user's own choice stays."""
    if system_prompt is None or system_prompt_of(row["prompt"]) != SYSTEM_PROMPT:
        return row
    return {**row, "prompt": [{"role": "system", "content": system_prompt}] * bool(system_prompt) + row["prompt"][1:]}
