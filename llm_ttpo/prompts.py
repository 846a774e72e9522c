"""From dataset rows to token ids."""

import heapq
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from llm_ttpo.trl_parts import get_chat_template_end_of_turn_token_id

Example = Mapping[str, Any]
# Tokenising a very large dataset would delay the start by minutes. Its other prompts are checked as they are drawn.
LONGEST_PROMPTS_CHECKED = 20_000


@dataclass(frozen=True)
class Prompt:
    """A dataset row, and the tokens that the policy continues."""

    example: Example
    token_ids: list[int]

    @property
    def is_conversational(self) -> bool:
        return not isinstance(self.example["prompt"], str)


def context_length(*configs: Any) -> int | None:
    """The fewest positions that any of these model configs allows, or None if none has a limit."""
    limits = [getattr(config.get_text_config(), "max_position_embeddings", None) for config in configs]
    return min((limit for limit in limits if isinstance(limit, int) and limit > 0), default=None)


def stop_token_ids(tokenizer: Any, generation_config: Any = None, conversational: bool = False) -> tuple[int, ...]:
    """The tokens that end a response: the tokenizer's EOS, the model's, and the chat template's end of turn."""
    of_model = getattr(generation_config, "eos_token_id", None)
    ids = [tokenizer.eos_token_id, *(of_model if isinstance(of_model, list | tuple) else [of_model])]
    if conversational:
        ids.append(get_chat_template_end_of_turn_token_id(tokenizer))
    return tuple(dict.fromkeys(token for token in ids if token is not None))


class PromptEncoder:
    """Tokenises the ``prompt`` column as TRL does, and refuses a prompt that leaves no room for a whole response.

    :param tokenizer: the policy's tokenizer
    :param max_completion_length: the room that a response needs
    :param max_length: the model's context length (see ``context_length``), or None for no limit
    :param chat_template_kwargs: passed to ``apply_chat_template`` for conversational prompts
    """

    def __init__(
        self,
        tokenizer: Any,
        max_completion_length: int,
        max_length: int | None = None,
        chat_template_kwargs: Mapping[str, Any] | None = None,
    ):
        if max_length is not None and max_completion_length >= max_length:
            raise ValueError(
                f"max_completion_length={max_completion_length} leaves no room for a prompt in the model's "
                f"{max_length} positions. Lower max_completion_length."
            )
        self.tokenizer = tokenizer
        self.max_completion_length = max_completion_length
        self.max_length = max_length
        self.chat_template_kwargs = dict(chat_template_kwargs or {})

    def encode(self, examples: Iterable[Example]) -> list[Prompt]:
        """One ``Prompt`` for each dataset row."""
        return [Prompt(example, self._token_ids(_prompt_of(example), "A prompt")) for example in examples]

    def check_column(self, prompts: Iterable[Any], dataset_name: str) -> None:
        """Raise now what ``encode`` would raise hours into a run."""

        def size(row: tuple[int, Any]) -> int:
            _check_form(row[1], f"Row {row[0]} of {dataset_name}")
            return len(str(row[1]))

        for index, prompt in heapq.nlargest(LONGEST_PROMPTS_CHECKED, enumerate(prompts), key=size):
            self._token_ids(prompt, f"Row {index} of {dataset_name}")

    def _token_ids(self, prompt: Any, where: str) -> list[int]:
        _check_form(prompt, where)
        if isinstance(prompt, str):
            ids = self.tokenizer(text=prompt, verbose=False)["input_ids"]
        elif self.tokenizer.chat_template is None and "chat_template" not in self.chat_template_kwargs:
            raise ValueError(
                f"{where} is a list of messages, but the tokenizer has no chat template. "
                "Set tokenizer.chat_template, or give the prompts as plain text."
            )
        else:
            ids = self.tokenizer.apply_chat_template(
                prompt, add_generation_prompt=True, tokenize=True, return_dict=True, **self.chat_template_kwargs
            )["input_ids"]
        if not ids:
            raise ValueError(f"{where} has no tokens ({prompt!r}), so there is nothing to continue. Remove the row.")
        if self.max_length is not None and len(ids) + self.max_completion_length > self.max_length:
            raise ValueError(
                f"{where} is too long: its {len(ids)} tokens and max_completion_length={self.max_completion_length} "
                f"exceed the model's {self.max_length} positions. Remove prompts of more than "
                f"{self.max_length - self.max_completion_length} tokens, or lower max_completion_length. "
                f"It starts {str(prompt)[:60]!r}."
            )
        return list(ids)


def check_has_prompt(columns: Iterable[str], dataset_name: str) -> None:
    if "prompt" not in (columns := list(columns)):
        raise ValueError(
            f"{dataset_name} has no 'prompt' column; it has {columns}. "
            "Rename the one with the prompts: dataset.rename_column(name, 'prompt')."
        )


def _prompt_of(example: Example) -> Any:
    check_has_prompt(example, "The dataset")
    if any(example.get(column) is not None for column in ("image", "images")):
        raise ValueError("The dataset has images, but only text is supported. Remove the 'image' or 'images' column.")
    return example["prompt"]


def _is_text_message(message: Any) -> bool:
    if not isinstance(message, Mapping) or "role" not in message:
        return False
    parts = message.get("content")
    return not isinstance(parts, list) or all(
        isinstance(part, Mapping) and part.get("type") == "text" for part in parts
    )


def _check_form(prompt: Any, where: str) -> None:
    is_chat = isinstance(prompt, Sequence) and len(prompt) > 0 and all(map(_is_text_message, prompt))
    if not (isinstance(prompt, str) or is_chat):
        raise ValueError(
            f"{where} is {str(prompt)[:80]}, which is neither a text nor a list of text messages such as "
            "[{'role': 'user', 'content': ...}]. Fix or remove the row."
        )
