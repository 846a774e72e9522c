"""Every import from below TRL's top level. If a release moves one, this is the file to change."""

from typing import Any

from trl.chat_template_utils import get_chat_template_end_of_turn_token_id, parse_response
from trl.trainer.utils import add_fused_lm_head, create_model_from_path

__all__ = ["add_fused_lm_head", "create_model_from_path", "get_chat_template_end_of_turn_token_id", "parse_response"]


# These two are imported on demand, since they load vLLM where it is installed.
def vllm_generation_class() -> Any:
    from trl.generation import VLLMGeneration

    return VLLMGeneration


def vllm_client_class() -> Any:
    from trl.generation.vllm_client import VLLMClient

    return VLLMClient
