"""The helpers that TRL does not export from its top level. If a release moves one, this is the file to change."""

from trl.chat_template_utils import get_chat_template_end_of_turn_token_id, parse_response
from trl.trainer.utils import add_fused_lm_head, create_model_from_path

__all__ = ["add_fused_lm_head", "create_model_from_path", "get_chat_template_end_of_turn_token_id", "parse_response"]
