"""For the critic, what ``Trainer`` does for the policy: wrap it, optimise it, save and restore its optimiser."""

import math
from pathlib import Path
from typing import Any

import torch
from accelerate.utils import load_fsdp_optimizer, save_fsdp_optimizer
from transformers import Trainer, get_scheduler

from llm_ttpo.config import WATCHING_SCHEDULES
from llm_ttpo.critic import Critic
from llm_ttpo.modules import without_adapters

_OPTIMIZER_FILE = "optimizer.pt"
_SCHEDULER_FILE = "scheduler.pt"


class CriticLearner:
    """The critic with an optimiser of the policy's kind, at ``critic_learning_rate``."""

    def __init__(self, critic: Critic, trainer: Trainer):
        self.critic = critic
        self.args: Any = trainer.args
        self.accelerator = trainer.accelerator
        self._optimizer_class, self._optimizer_options = _optimizer_kind(self.args, critic.model)
        self._decayed = set(trainer.get_decay_parameter_names(critic.model))
        self.wrapped: Any = None
        self.optimizer: Any = None
        self.scheduler: Any = None

    def start(self, max_steps: int) -> None:
        """Get ready for a call of ``train``. Like the policy, the critic keeps its optimiser from an earlier one."""
        args, model = self.args, self.critic.model
        if self.wrapped is None:
            if args.gradient_checkpointing:
                _checkpoint_activations(without_adapters(model), args)
            trained = {name: parameter for name, parameter in model.named_parameters() if parameter.requires_grad}
            groups = [
                {
                    "params": [trained[name] for name in trained if name in self._decayed],
                    "weight_decay": args.weight_decay,
                },
                {"params": [trained[name] for name in trained if name not in self._decayed], "weight_decay": 0.0},
            ]
            optimizer = self._optimizer_class(groups, **self._optimizer_options | {"lr": args.critic_learning_rate})
            self.wrapped, self.optimizer = self.accelerator.prepare(model, optimizer)
        # Schedules that watch an evaluation metric are the policy's alone.
        watches_metric = args.lr_scheduler_type in WATCHING_SCHEDULES
        kind, options = ("constant", None) if watches_metric else (args.lr_scheduler_type, args.lr_scheduler_kwargs)
        self.scheduler = get_scheduler(kind, self.optimizer, args.get_warmup_steps(max_steps), max_steps, options)

    def describe(self) -> str:
        """A trained weight also has a gradient and, with Adam, two moments."""
        size = sum(each.nbytes * (4 if each.requires_grad else 1) for each in self.critic.model.parameters())
        return (
            f" It also trains a critic, which takes about {size / 1e9:,.2f} GB with its optimiser. "
            "credit='siblings' needs none."
        )

    def step(self) -> dict[str, float]:
        """Clip the gradient by itself, apart from the policy's, and apply it."""
        limit = self.args.max_grad_norm if self.args.max_grad_norm > 0 else math.inf
        norm = self.accelerator.clip_grad_norm_(self.wrapped.parameters(), limit)
        self.optimizer.step()
        self.wrapped.zero_grad()
        return {"grad_norm": float(norm), "learning_rate": float(self.scheduler.get_last_lr()[0])}

    def save_weights(self, folder: Path) -> None:
        sharded = self.accelerator.is_fsdp2 and self.wrapped is not None
        state_dict = self.accelerator.get_state_dict(self.wrapped) if sharded else None
        if self.args.should_save:
            self.critic.save(folder, state_dict)

    def save_optimizer(self, folder: Path) -> None:
        if self.accelerator.is_fsdp2:
            save_fsdp_optimizer(
                self.accelerator.state.fsdp_plugin, self.accelerator, self.optimizer, self.wrapped, folder
            )
        elif self.args.should_save:
            torch.save(self.optimizer.state_dict(), folder / _OPTIMIZER_FILE)
        if self.args.should_save:
            torch.save(self.scheduler.state_dict(), folder / _SCHEDULER_FILE)

    def load_optimizer(self, folder: Path) -> None:
        """Like ``Trainer``, start a new optimiser from a checkpoint that was written with ``save_only_model``."""
        if not (folder / _SCHEDULER_FILE).is_file():
            return
        if self.accelerator.is_fsdp2:
            load_fsdp_optimizer(
                self.accelerator.state.fsdp_plugin, self.accelerator, self.optimizer, self.wrapped, folder
            )
        else:
            self.optimizer.load_state_dict(torch.load(folder / _OPTIMIZER_FILE, map_location="cpu", weights_only=True))
        self.scheduler.load_state_dict(torch.load(folder / _SCHEDULER_FILE, weights_only=True))


def _optimizer_kind(args: Any, model: Any) -> tuple[Any, dict[str, Any]]:
    if any(word in args.optim.value for word in ("galore", "apollo", "lomo", "schedule_free")):
        raise ValueError(f"optim={args.optim.value!r} can't train the critic. Use a plain one, such as 'adamw_torch'.")
    return Trainer.get_optimizer_cls_and_kwargs(args, model)


def _checkpoint_activations(model: Any, args: Any) -> None:
    options = dict(args.gradient_checkpointing_kwargs or {})
    placement = {name: options.pop(name) for name in ("every_n_layers", "offload") if name in options}
    # Releases of transformers differ in the name.
    enable = getattr(model, "activation_checkpointing_enable", None) or model.gradient_checkpointing_enable
    enable(options or None, **placement)
