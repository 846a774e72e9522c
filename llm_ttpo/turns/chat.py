"""How tool calls and their replies look in a model's tokens."""

from collections.abc import Mapping, Sequence
from typing import Any

from llm_ttpo import trl_parts
from llm_ttpo.prompts import Prompt, PromptEncoder
from llm_ttpo.turns.calls import Reply


class ToolChat:
    """:param stop_token_ids: the tokens that end a turn"""

    def __init__(self, encoder: PromptEncoder, stop_token_ids: Sequence[int]):
        self._encoder, self._stops = encoder, stop_token_ids
        tokenizer, self._options = encoder.tokenizer, dict(encoder.chat_template_kwargs)
        if not tokenizer.chat_template or not trl_parts.supports_tool_calling(tokenizer):
            raise ValueError(
                "The tokenizer's chat template can't show tool calls. Use a model that was tuned for them."
            )
        if not any(getattr(tokenizer, name, None) for name in ("response_template", "response_schema")):
            trl_parts.add_response_schema(tokenizer)
        # Some templates rewrite earlier turns, such as by dropping their thinking. Tokens once drawn must stay.
        if not trl_parts.is_chat_template_prefix_preserving(tokenizer):
            self._options.setdefault("chat_template", trl_parts.get_training_chat_template(tokenizer))

    def prompt(self, example: Mapping[str, Any], tools: Mapping[str, Any]) -> Prompt:
        encoder, options = self._encoder, self._options | {"tools": list(tools.values()) or None}
        with_tools = PromptEncoder(encoder.tokenizer, encoder.max_completion_length, encoder.max_length, options)
        return with_tools.encode([example])[0]

    def message(self, context: list[int], tokens: list[int], tools: Mapping[str, Any]) -> dict[str, Any]:
        """What a turn's tokens say, with any ``tool_calls``."""
        return trl_parts.parse_turn(self._encoder.tokenizer, tokens, context, list(tools.values()) or None)

    def tokens_of(self, replies: Sequence[Reply]) -> list[int]:
        """All that the template puts between the last token of a turn and the first of the next."""
        call = {"type": "function", "function": {"name": replies[0].name, "arguments": {}}}
        opening = [{"role": "user", "content": "?"}, {"role": "assistant", "content": "", "tool_calls": [call]}]
        before, after = self._render(opening, False), self._render([*opening, *messages_of(replies)], True)
        decode, end = self._encoder.tokenizer.decode, len(before)
        while not decode(before[end - 1 : end]).strip():
            end -= 1
        if after[:end] != before[:end]:
            raise ValueError("The chat template changes a turn once a tool has replied. Give one that only appends.")
        # In some templates the next turn's first token is what ends a turn, and so the policy has drawn it.
        return after[end + (after[end] in self._stops and before[end - 1] not in self._stops) :]

    def _render(self, messages: list[Any], asks: bool) -> list[int]:
        options = {"add_generation_prompt": asks, "tokenize": True, "return_dict": True, **self._options}
        return list(self._encoder.tokenizer.apply_chat_template(messages, **options)["input_ids"])


def messages_of(replies: Sequence[Reply]) -> list[dict[str, Any]]:
    return [{"role": "tool", "name": reply.name, "content": reply.text} for reply in replies]
