"""A ``Trainer`` that carries a critic and draws its own prompts: the bookkeeping under ``TTPOTrainer``."""

import os
import sys
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import DataLoader
from transformers import Trainer

from llm_ttpo.config import TTPOConfig
from llm_ttpo.critic import FOLDER as CRITIC_FOLDER
from llm_ttpo.critic import Critic
from llm_ttpo.formats import write_versioned
from llm_ttpo.loading import NO_CRITIC_FILE
from llm_ttpo.pace import describe_pace, parts_in_an_epoch, rollouts_in_a_step
from llm_ttpo.refusals import refuse_launch
from llm_ttpo.training import checkpoints
from llm_ttpo.training.critic_learner import CriticLearner
from llm_ttpo.training.dealing import Part
from llm_ttpo.training.leftovers import load_leftovers, save_leftovers
from llm_ttpo.training.prompt_stream import PromptStream, is_streaming
from llm_ttpo.training.ranks import Ranks
from llm_ttpo.training.reference import Reference

_ON_THE_CARD = ("credit", "max_searches", "loss_type", "num_generations", "max_completion_length")


class ActorCriticTrainer(Trainer):
    """``self.model`` is the policy alone, as callbacks and ``save_model`` expect. The rest is added here."""

    args: TTPOConfig

    def __init__(self, critic: Critic | None, **trainer_arguments: Any):
        super().__init__(**trainer_arguments)
        refuse_launch(self)
        self.ranks = Ranks(self.accelerator.process_index, self.accelerator.num_processes)
        self.critic: Any = critic
        """None with ``credit="siblings"``."""
        self.critic_learner: Any = None if critic is None else CriticLearner(critic, self)
        self._leftovers: list[Part] = []  # of the latest batch
        self.reference: Reference | None = None
        self._has_wrapped = False
        self._scaler_state: dict[str, Any] | None = None
        self.prompt_stream = self._new_prompt_stream()
        self._resumed_from: Path | None = None
        if critic is not None and self.place_model_on_device and not getattr(critic.model, "is_quantized", False):
            critic.model.to(self.args.device)

    def train(self, resume_from_checkpoint: Any = None, *arguments: Any, **options: Any) -> Any:
        """Train, or go on from a checkpoint: a path, or True for the latest whole one in ``output_dir``."""
        if self.train_dataset is None:
            raise ValueError("There is nothing to train on. Pass train_dataset to TTPOTrainer.")
        self.args.check()
        self.prompt_stream, self._resumed_from, self._leftovers = self._new_prompt_stream(), None, []
        if resume_from_checkpoint:
            self._resumed_from = checkpoints.find(resume_from_checkpoint, str(self.args.output_dir))
            self._restore(self._resumed_from)
        output = super().train(str(self._resumed_from) if self._resumed_from else None, *arguments, **options)
        if (
            self.critic is not None
            and self.args.load_best_model_at_end
            and self.state.best_model_checkpoint is not None
        ):
            self.critic.restore(self.state.best_model_checkpoint)
        return output

    def get_train_dataloader(self) -> DataLoader[Any]:
        """One empty item for each part, since a step learns only as it goes how many prompts it needs."""
        steps = self.args.max_steps * self.args.gradient_accumulation_steps
        if self.prompt_stream.size is not None:
            steps = parts_in_an_epoch(self.args, self.prompt_stream.size)
        # With a generator of its own, the loader leaves the global random state alone.
        return DataLoader(range(steps), collate_fn=lambda _: {}, generator=torch.Generator())  # type: ignore[arg-type]

    def get_total_train_batch_size(self, args: Any) -> int:
        return rollouts_in_a_step(self.args)

    def num_examples(self, dataloader: DataLoader[Any]) -> int:
        return len(dataloader) * rollouts_in_a_step(self.args) // self.args.gradient_accumulation_steps

    def create_scheduler(self, num_training_steps: int, optimizer: Any = None) -> Any:
        """``Trainer`` calls this once the policy is wrapped, which is the moment to do the same for the critic."""
        if self.is_in_train:
            self._has_wrapped = True
            if self.is_world_process_zero():
                of_critic = "" if self.critic is None else self.critic_learner.describe()
                print(describe_pace(self.args, num_training_steps) + of_critic, file=sys.stderr)
        if self.is_in_train and self.critic is not None:
            self.critic_learner.start(num_training_steps)
            if self._resumed_from is not None:
                self.critic_learner.load_optimizer(self._resumed_from / CRITIC_FOLDER)
        return super().create_scheduler(num_training_steps, optimizer)

    def step_optimizer(self) -> None:
        """Between minibatches, what ``Trainer`` does after the last one. The schedule moves only once an update."""
        if self.args.max_grad_norm > 0:
            self.accelerator.clip_grad_norm_(self.model_wrapped.parameters(), self.args.max_grad_norm)
        self.control = self.callback_handler.on_pre_optimizer_step(self.args, self.state, self.control)
        self.optimizer.step()  # type: ignore[union-attr]
        self.control = self.callback_handler.on_optimizer_step(self.args, self.state, self.control)
        self.model_wrapped.zero_grad()

    def begin_step(self) -> None:
        """Undo what `skip_optimizer_step` did to the loss scale."""
        if self._scaler_state is not None:
            self.accelerator.scaler.load_state_dict(self._scaler_state)
            self._scaler_state = None

    def skip_optimizer_step(self) -> None:
        """A step without gradients changes nothing, but fp16's scaler refuses it. It skips one that has overflowed."""
        if self.accelerator.scaler is not None:
            self._scaler_state = self.accelerator.scaler.state_dict()
            self.accelerator.scaler.scale(torch.zeros((), device=self.args.device))  # It sets itself up at first use.
            parameter = next(each for each in self.model_wrapped.parameters() if each.requires_grad)
            parameter.grad = torch.full_like(parameter, torch.inf)

    def create_model_card(self, *arguments: Any, dataset_name: str | None = None, **options: Any) -> None:
        """``Trainer``'s card, with the method. It also takes ``dataset_name``, as TRL's trainers do."""
        if dataset_name is not None:
            on_the_hub = None if os.path.exists(dataset_name) else dataset_name
            options = {"dataset": dataset_name, "dataset_tags": on_the_hub} | options
        if len(arguments) < 3:
            tags = options.get("tags") or []
            options["tags"] = [*([tags] if isinstance(tags, str) else tags), "ttpo"]
        os.makedirs(str(self.args.output_dir), exist_ok=True)
        super().create_model_card(*arguments, **options)
        if self.is_world_process_zero():
            settings = ", ".join(f"`{name}={getattr(self.args, name)!r}`" for name in _ON_THE_CARD)
            with open(Path(str(self.args.output_dir), "README.md"), "a", encoding="utf-8") as card:
                card.write(f"\n### Method\n\nTrained by sb3-ttpo's `TTPOTrainer`, with {settings}.\n")

    def save_model(self, output_dir: str | os.PathLike[str] | None = None, _internal_call: bool = False) -> None:
        """Save the policy for ``AutoModelForCausalLM``, and any critic in a subfolder that ``Critic.load`` finds."""
        folder = Path(output_dir or str(self.args.output_dir))
        if _internal_call and self.is_in_train and folder.name == f"checkpoint-{self.state.global_step}":
            if self.args.should_save:
                own = {"credit": "siblings"} if self.critic is None else {"critic_sigmoid": self.critic.sigmoid}
                checkpoints.begin(folder, {"prompts": self.prompt_stream.state_dict(), **own})
            self.accelerator.wait_for_everyone()
        if self.critic is not None:
            self.critic_learner.save_weights(folder / CRITIC_FOLDER)
        if self.args.should_save and self.critic is None:
            write_versioned(folder / NO_CRITIC_FILE, {"credit": "siblings"})
        elif self.args.should_save:
            (folder / NO_CRITIC_FILE).unlink(missing_ok=True)
        super().save_model(str(folder), _internal_call)

    def _save_rng_state(self, output_dir: str) -> None:
        """``Trainer``'s last call on every rank before it marks a checkpoint as whole. It has no public hook there."""
        super()._save_rng_state(output_dir)
        if self.critic is not None:
            self.critic_learner.save_optimizer(Path(output_dir) / CRITIC_FOLDER)
        if self.reference is not None and self.args.should_save:
            self.reference.save(Path(output_dir))
        save_leftovers(self._leftovers, Path(output_dir), self.ranks)
        self.accelerator.wait_for_everyone()

    def _restore(self, checkpoint: Path) -> None:
        state = checkpoints.read_state(checkpoint)
        if (credit := state.get("credit", "critic")) != self.args.credit:
            raise ValueError(f"{checkpoint} was trained with credit={credit!r}. Keep that, or pass it as the model.")
        if self.critic is not None and state["critic_sigmoid"] != self.critic.sigmoid:
            raise ValueError(
                f"{checkpoint} was trained with critic_sigmoid={state['critic_sigmoid']}. Keep that value."
            )
        if not self.args.ignore_data_skip:
            self.prompt_stream.load_state_dict(state["prompts"])
        if self.critic is not None:
            self.critic.restore(checkpoint)
        if self.reference is not None:
            self.reference.restore(checkpoint)
        self._leftovers = load_leftovers(checkpoint, state["format_version"], self.args, self.ranks)

    def _new_prompt_stream(self) -> PromptStream:
        args = self.args
        seed = args.seed if args.data_seed is None else args.data_seed
        dataset = [] if self.train_dataset is None else self.train_dataset
        if is_streaming(dataset) and args.max_steps <= 0:
            raise ValueError("A streaming train_dataset has no length to count epochs by. Set max_steps.")
        return PromptStream(dataset, seed if args.shuffle_dataset else None, args.trees_per_prompt)
