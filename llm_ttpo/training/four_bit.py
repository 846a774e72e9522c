"""Keeps the 4-bit layers of bitsandbytes able to train on a CPU."""

import torch


def forbid_repacking(model: torch.nn.Module, role: str) -> None:
    """On a CPU with AVX512-BF16, a 4-bit layer repacks its weights for inference when it first runs in evaluation mode.

    From then on it passes no gradient back, with no error, so adapters would learn from wrong ones. The way back that
    bitsandbytes has is only approximate, which is why a model that is repacked already is refused.
    """
    for name, layer in model.named_modules():
        if "support_avx512bf16_for_cpu" not in vars(layer):
            continue
        if getattr(getattr(layer.weight, "quant_state", None), "packing_format_for_cpu", False):
            raise ValueError(
                f"The {role}'s 4-bit layer {name} has run in evaluation mode on this CPU, so bitsandbytes has repacked "
                "it for inference and it passes no gradient. Load the model again, and give it to the trainer unused."
            )
        vars(layer)["support_avx512bf16_for_cpu"] = False
