"""The policy that the KL penalty pulls towards."""

from pathlib import Path
from typing import Any

import torch
from peft import PeftConfig
from transformers import TrainerCallback

from llm_ttpo.batching import Batch
from llm_ttpo.config import TTPOConfig
from llm_ttpo.modules import plain_copy
from llm_ttpo.training.models import prepare_policy, token_log_probs

_FILE = "reference.pt"


class Reference(TrainerCallback):
    """The policy as it was before training. With ``sync_ref_model`` it follows from afar.

    :param peft_config: of new adapters. If they start as zero, the reference is the base model, and needs no copy.
    """

    def __init__(self, policy: Any, peft_config: PeftConfig | None, args: TTPOConfig):
        self._policy, self.copy, self._has_run = policy, None, False
        self._moving: dict[str, torch.Tensor] = {}
        if args.sync_ref_model or not _starts_as_base_model(peft_config):
            self.copy = prepare_policy(plain_copy(policy), None, args).eval().to(args.device)
            if args.sync_ref_model:
                self._moving = {name: each for name, each in self.copy.named_parameters() if each.requires_grad}
            self.copy.requires_grad_(False)

    def log_probs(self, batch: Batch) -> torch.Tensor:
        if self.copy is not None:
            with batch.running(self.copy):
                return token_log_probs(self.copy, batch).log_probs
        if not self._has_run:
            # FSDP settles in its first pass which weights train, and adapters are frozen while they are off.
            self._has_run = True
            self._policy(input_ids=batch.input_ids[:1, :1], use_cache=False)
        with self._policy.disable_adapter(), batch.running(self._policy):
            return token_log_probs(self._policy, batch).log_probs

    @torch.no_grad()
    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if self._moving and state.global_step % args.ref_model_sync_steps == 0:
            trained = (each for each in self._policy.parameters() if each.requires_grad)
            for own, theirs in zip(self._moving.values(), trained, strict=True):
                own.lerp_(getattr(theirs, "full_tensor", theirs.detach)().to(own.dtype), args.ref_model_mixup_alpha)

    def save(self, checkpoint: Path) -> None:
        if self._moving:
            torch.save(self._moving, checkpoint / _FILE)

    def restore(self, checkpoint: Path) -> None:
        if self._moving and (checkpoint / _FILE).is_file():
            for name, saved in torch.load(checkpoint / _FILE, map_location="cpu", weights_only=True).items():
                self._moving[name].copy_(saved)


def _starts_as_base_model(peft_config: PeftConfig | None) -> bool:
    """Some initialisations of LoRA, such as PiSSA, change the base weights; others start away from zero."""
    trains_biases = getattr(peft_config, "bias", "none") != "none"
    return getattr(peft_config, "init_lora_weights", None) in (True, "gaussian") and not trains_biases
