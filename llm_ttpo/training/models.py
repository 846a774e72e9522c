"""Builds the policy, its reference and the critic from what the user passed."""

import os
import warnings
from typing import Any, NamedTuple

import torch
from peft import PeftConfig, get_peft_model
from peft.tuners.tuners_utils import BaseTunerLayer
from transformers import AutoTokenizer, PreTrainedTokenizerBase, ProcessorMixin

from llm_ttpo.batching import Batch
from llm_ttpo.config import TTPOConfig
from llm_ttpo.critic import Critic, saved_critic_folder
from llm_ttpo.loading import load_language_model, trained_without_a_critic
from llm_ttpo.modules import disable_dropout, has_adapters, without_adapters
from llm_ttpo.training.four_bit import forbid_repacking
from llm_ttpo.trl_parts import add_fused_lm_head


def loading_options(args: TTPOConfig, for_policy: bool = False) -> dict[str, Any]:
    """For ``from_pretrained``. As in TRL, weights are float32 unless ``model_init_kwargs`` says otherwise."""
    options = {"dtype": "float32", "device_map": None, "trust_remote_code": args.trust_remote_code}
    options |= args.dict_option("model_init_kwargs")
    if not for_policy:
        options.pop("revision", None)
    return options


def load_policy(model: Any, args: TTPOConfig, quantization_config: Any = None) -> Any:
    options = loading_options(args, for_policy=True)
    if quantization_config is not None and "quantization_config" in options:
        raise ValueError("quantization_config is given to the trainer and in model_init_kwargs. Keep one.")
    if quantization_config is not None:
        options["quantization_config"] = quantization_config
    if isinstance(model, str | os.PathLike):
        model = load_language_model(str(model), **options)
    elif args.model_init_kwargs or quantization_config is not None:
        name = "model_init_kwargs" if args.model_init_kwargs else "quantization_config"
        raise ValueError(f"{name} has no effect on a model that is loaded. Pass the model's name, or remove it.")
    if not hasattr(model, "generate") or model.config.is_encoder_decoder or model.get_output_embeddings() is None:
        raise ValueError(f"A {type(model).__name__} can't be the policy. Use a model from AutoModelForCausalLM.")
    forbid_repacking(model, "policy")
    return model


def load_tokenizer(processing_class: Any, policy: Any, args: TTPOConfig, source: Any = None) -> Any:
    """:param source: where the policy came from. A folder of adapters may have a tokenizer of its own."""
    if isinstance(processing_class, ProcessorMixin) and hasattr(processing_class, "tokenizer"):
        template, processing_class = processing_class.chat_template, processing_class.tokenizer
        processing_class.chat_template = processing_class.chat_template or template
    if processing_class is None:
        if not policy.config.name_or_path:
            raise ValueError("The model was built in memory and names no tokenizer. Pass one as processing_class.")
        revision = args.dict_option("model_init_kwargs").get("revision")
        has_own = isinstance(source, str | os.PathLike) and os.path.isfile(
            os.path.join(source, "tokenizer_config.json")
        )
        name = source if has_own else policy.config.name_or_path
        processing_class = AutoTokenizer.from_pretrained(
            name, revision=revision, trust_remote_code=args.trust_remote_code
        )
    if not isinstance(processing_class, PreTrainedTokenizerBase):
        raise ValueError(
            f"processing_class is a {type(processing_class).__name__}. Only text is supported: pass a tokenizer."
        )
    if processing_class.pad_token is None:
        processing_class.pad_token = processing_class.eos_token
    return processing_class


def make_critic(critic: Any, policy: Any, peft_config: PeftConfig | None, args: TTPOConfig, source: Any) -> Critic:
    """Call this before adapters are added to the policy, which changes it in place.

    :param source: what the user gave as the model
    """
    folder = source if isinstance(source, str | os.PathLike) else policy.name_or_path
    if critic is None and folder and saved_critic_folder(folder) and not trained_without_a_critic(folder):
        critic = folder
    if critic is None:
        critic = Critic.from_policy(policy, args.critic_sigmoid)
    elif isinstance(critic, str | os.PathLike):
        options = loading_options(args)
        if critic == folder and getattr(policy, "is_quantized", False):
            options["quantization_config"] = policy.config.quantization_config
        critic = Critic.load(critic, args.critic_sigmoid or None, new_head=True, **options)
    elif not isinstance(critic, Critic):
        critic = Critic(critic, args.critic_sigmoid)
    elif args.critic_sigmoid and not critic.sigmoid:
        raise ValueError("critic_sigmoid=True, but the given Critic has no sigmoid. Use Critic(model, sigmoid=True).")
    forbid_repacking(critic.model, "critic")
    if peft_config is not None and not has_adapters(critic.model):
        critic.add_adapters(peft_config)
    critic.train_in_float32()
    critic.is_new = critic.has_blank_head()
    return critic


def advise_on_policy(policy: Any, args: TTPOConfig) -> None:
    halves = {str(each.dtype) for each in policy.parameters() if each.requires_grad and each.element_size() == 2}
    if halves:
        warnings.warn(
            f"The policy trains weights in {halves.pop()}, which rounds most small updates away. Load it with "
            "dtype='float32' and set bf16=True, or train adapters."
        )


def balancing_weight(policy: Any, args: TTPOConfig) -> float:
    """Of the loss that balances the load of a mixture's experts. 0 for a model without."""
    config, weight = policy.config.get_text_config(), args.router_aux_loss_coef
    if hasattr(config, "output_router_logits"):
        return float(getattr(config, "router_aux_loss_coef", 0.0) if weight is None else weight)
    if weight:
        raise ValueError(f"router_aux_loss_coef={weight}, but a {config.model_type!r} has no experts. Remove it.")
    return 0.0


def check_adapters(policy: Any, peft_config: PeftConfig | None) -> None:
    if peft_config is not None and has_adapters(policy):
        raise ValueError("The model has adapters, and peft_config adds more. Remove it, or merge_and_unload() first.")
    config = policy.active_peft_config if has_adapters(policy) else peft_config
    if config is not None and config.is_prompt_learning:
        raise ValueError(f"{type(config).__name__} adds virtual tokens, which is not supported. Use a LoraConfig.")


def prepare_policy(policy: Any, peft_config: PeftConfig | None, args: TTPOConfig) -> Any:
    """Add any adapters, turn dropout off, and let ``token_log_probs`` work."""
    if peft_config is not None:
        policy = get_peft_model(policy, peft_config)
    if isinstance(policy.get_output_embeddings(), BaseTunerLayer):
        raise ValueError(
            "An adapter on the output layer is not supported, as log-probabilities read its weights directly. "
            "Move 'lm_head' from target_modules to modules_to_save."
        )
    if not any(parameter.requires_grad for parameter in policy.parameters()):
        raise ValueError("The policy has no trainable parameter. Load adapters with is_trainable=True.")
    disable_dropout(policy)
    add_fused_lm_head(without_adapters(policy), args.temperature, outputs=("log_probs", "entropy"))
    return policy


class Scores(NamedTuple):
    """What the policy makes of a batch's own tokens, flat."""

    log_probs: torch.Tensor
    entropy: torch.Tensor
    aux_loss: torch.Tensor | None
    aux_weight: float


def token_log_probs(policy: Any, batch: Batch, aux_weight: float = 0.0) -> Scores:
    """Logits exist only a tile at a time.

    :param aux_weight: of the loss that balances experts, which needs whole rows
    """
    routing = {"output_router_logits": True, "attention_mask": batch.attention_mask} if aux_weight else {}
    output = policy(**batch.inputs | routing, shift_labels=batch.next_ids, fused_lm_head=True)
    aux_loss = output.aux_loss if aux_weight else None
    return Scores(batch.select(output.log_probs), batch.select(output.entropy), aux_loss, aux_weight)
