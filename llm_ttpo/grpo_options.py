"""The options of ``GRPOConfig`` that TTPO does not implement: which values it accepts, and what it says of the rest.

Each is a field of ``TTPOConfig`` all the same. TRL's parser drops a YAML key that is no field, without a word.
"""

from dataclasses import MISSING, field, fields
from typing import Any, TypeVar

from transformers import TrainingArguments
from trl import GRPOConfig

_Class = TypeVar("_Class", bound=type)

CANNOT_CHANGE_THE_RESULT = (
    "cache_implementation",
    "disable_dropout",  # It is always off.
    "ds3_gather_for_generation",
    "log_multimodal",
    "transformers_continuous_batching_config",
    "use_transformers_continuous_batching",
    "use_transformers_paged",
    # These belong to an option that is refused.
    *("entropy_coef_delta", "entropy_coef_max", "entropy_coef_min", "entropy_target"),
)
# TTPO does what GRPO does by default. For any other value, this is the remedy.
ONLY_THE_DEFAULT = {
    "cast_lm_head_to_fp32": "keep the weights in float32 instead",
    "log_completions_hub_repo": "upload output_dir/completions yourself",
    "off_policy_mask_threshold": "use num_iterations=1, which keeps the update on-policy",
    "use_adaptive_entropy": "use a fixed entropy_coef",
    "vllm_importance_sampling_cap": "use vllm_importance_sampling_clip_max",
    "vllm_structured_outputs_regex": "the loss would not know which tokens were ruled out",
}
_NO_EFFECT, _UNSUPPORTED = "Has no effect.", "Only the default is supported."


def with_grpos_other_fields(cls: _Class) -> _Class:
    """Give a class, before it becomes a dataclass, each field of the installed ``GRPOConfig`` that it lacks."""
    known = cls.__annotations__.keys() | {each.name for each in fields(TrainingArguments)}
    for theirs in fields(GRPOConfig):
        if theirs.name not in known:
            default = theirs.default if theirs.default is not MISSING else None
            meaning = _NO_EFFECT if theirs.name in CANNOT_CHANGE_THE_RESULT else _UNSUPPORTED
            cls.__annotations__[theirs.name] = theirs.type
            setattr(cls, theirs.name, field(default=default, kw_only=True, metadata={"help": meaning}))
    return cls


def borrowed_defaults(config: Any) -> dict[str, Any]:
    return {
        each.name: each.default for each in fields(config) if each.metadata.get("help") in (_NO_EFFECT, _UNSUPPORTED)
    }


def refuse_unfollowed_values(args: Any) -> None:
    """An option that a later TRL adds is refused too, unless it is at its default."""
    refused = [
        f"{name}={value!r}" + (f" ({ONLY_THE_DEFAULT[name]})" if name in ONLY_THE_DEFAULT else "")
        for name, default in borrowed_defaults(args).items()
        if name not in CANNOT_CHANGE_THE_RESULT and (value := getattr(args, name)) != default
    ]
    if refused:
        raise ValueError(f"TTPOConfig doesn't support these GRPOConfig options: {', '.join(refused)}. Remove them.")
