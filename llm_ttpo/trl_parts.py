"""Every import from below TRL's top level. If a release moves one, this is the file to change."""

import inspect
from typing import Any

from trl import chat_template_utils
from trl.chat_template_utils import (
    add_response_schema,
    get_training_chat_template,
    is_chat_template_prefix_preserving,
    parse_response,
    supports_tool_calling,
)
from trl.trainer.utils import add_fused_lm_head, create_model_from_path

__all__ = [
    "add_fused_lm_head",
    "add_response_schema",
    "create_model_from_path",
    "get_chat_template_end_of_turn_token_id",
    "get_training_chat_template",
    "is_chat_template_prefix_preserving",
    "parse_response",
    "supports_tool_calling",
]


def get_chat_template_end_of_turn_token_id(tokenizer: Any) -> int | None:
    """Where TRL is too old to know it, the model's own stop tokens must do, as they do for its GRPO."""
    find = getattr(chat_template_utils, "get_chat_template_end_of_turn_token_id", None)
    return None if find is None else find(tokenizer)


def parse_turn(tokenizer: Any, tokens: list[int], context: list[int], tools: list[Any] | None) -> dict[str, Any]:
    """With the tools, later releases give a call's arguments the types that the tool declares."""
    typing = {"tools": tools} if "tools" in inspect.signature(parse_response).parameters else {}
    return dict(parse_response(tokenizer, tokens, prefix=context, **typing))


# These two are imported on demand, since they load vLLM where it is installed.
def vllm_generation_class() -> Any:
    from trl.generation import VLLMGeneration

    return VLLMGeneration


def vllm_client_class() -> Any:
    from trl.generation.vllm_client import VLLMClient

    return VLLMClient
