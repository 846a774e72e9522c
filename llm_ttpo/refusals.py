"""Options that TTPO would have to ignore. Each is refused by name, with what to do instead."""

import warnings
from dataclasses import fields
from typing import Any

import torch
from transformers import TrainingArguments

_TRAINER_REASONS = {
    "auto_find_batch_size": "set per_device_train_batch_size yourself",
    "deepspeed": "shard with FSDP2 instead",
    "parallelism_config": "only data parallelism (DDP or FSDP2) is supported",
    "use_liger_kernel": "use model_init_kwargs={'use_kernels': True}",
    "neftune_noise_alpha": "noise would make the update off-policy",
    "label_smoothing_factor": "there are no labels",
    "average_tokens_across_devices": "losses are always averaged over all ranks",
    "include_num_input_tokens_seen": "num_tokens is always logged",
    "train_sampling_strategy": "use shuffle_dataset; rows are always grouped by length",
    "bf16_full_eval": "evaluation samples at the precision of training",
    "fp16_full_eval": "evaluation samples at the precision of training",
}


def refuse_trainer_options(args: Any) -> None:
    """Refuse inherited options that don't apply, and mixes of options in which one would do nothing."""
    defaults = {field.name: field.default for field in fields(TrainingArguments)}
    for name, reason in _TRAINER_REASONS.items():
        # The command line turns the default "no" into False.
        if (
            name in defaults
            and getattr(args, name) != defaults[name]
            and (getattr(args, name) or defaults[name] != "no")
        ):
            raise ValueError(f"{name}={getattr(args, name)!r} is not supported: {reason}. Remove it.")
    if args.fp16 and args.critic_warmup_steps:
        raise ValueError("critic_warmup_steps doesn't work with fp16, whose loss scaler needs a gradient. Use bf16.")


def refuse_launch(trainer: Any) -> None:
    """Refuse ways of spreading the work that TTPO can't follow."""
    args = trainer.args
    if trainer.is_deepspeed_enabled:
        raise ValueError("DeepSpeed is not supported. Shard with FSDP2: see examples/accelerate/fsdp2.yaml.")
    if trainer.is_model_parallel:
        raise ValueError(
            "One process drives one GPU. Start one for each with `accelerate launch` or `torchrun` and remove any "
            "device_map, or choose a GPU with CUDA_VISIBLE_DEVICES."
        )
    if args.n_gpu and args.world_size == 1 and (count := torch.cuda.device_count()) > 1:
        warnings.warn(
            f"TTPO trains on one of this machine's {count} GPUs. To use all, start it with `accelerate launch`."
        )
    if not trainer.is_fsdp_enabled:
        return
    plugin = trainer.accelerator.state.fsdp_plugin
    if plugin.fsdp_version != 2 or "FULL_STATE_DICT" not in str(plugin.state_dict_type):
        raise ValueError(
            f"FSDP {plugin.fsdp_version} with {plugin.state_dict_type} is not supported. Use fsdp_version: 2 and "
            "fsdp_state_dict_type: FULL_STATE_DICT, as in examples/accelerate/fsdp2.yaml."
        )
    if args.load_best_model_at_end:
        raise ValueError("load_best_model_at_end is not supported with FSDP. Load state.best_model_checkpoint instead.")
    if args.beta and plugin.cpu_ram_efficient_loading:
        raise ValueError("beta needs the reference's weights on every rank. Set fsdp_cpu_ram_efficient_loading: false.")
