"""A ``Trainer`` that carries a critic and draws its own prompts: the bookkeeping under ``TTPOTrainer``."""

import math
import os
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import DataLoader
from transformers import Trainer

from llm_ttpo.config import TTPOConfig
from llm_ttpo.critic import FOLDER as CRITIC_FOLDER
from llm_ttpo.critic import Critic
from llm_ttpo.training import checkpoints
from llm_ttpo.training.critic_learner import CriticLearner
from llm_ttpo.training.prompt_stream import PromptStream, is_streaming
from llm_ttpo.training.ranks import Ranks
from llm_ttpo.training.refusals import refuse_launch


class ActorCriticTrainer(Trainer):
    """``self.model`` is the policy alone, as callbacks and ``save_model`` expect. The rest is added here."""

    args: TTPOConfig

    def __init__(self, critic: Critic, **trainer_arguments: Any):
        super().__init__(**trainer_arguments)
        refuse_launch(self)
        self.ranks = Ranks(self.accelerator.process_index, self.accelerator.num_processes)
        self.critic = critic
        self.critic_learner = CriticLearner(critic, self)
        self.prompt_stream = self._new_prompt_stream()
        self._resumed_from: Path | None = None
        if self.place_model_on_device:
            critic.model.to(self.args.device)

    def train(self, resume_from_checkpoint: Any = None, *arguments: Any, **options: Any) -> Any:
        """Train, or go on from a checkpoint: a path, or True for the latest whole one in ``output_dir``."""
        if self.train_dataset is None:
            raise ValueError("There is nothing to train on. Pass train_dataset to TTPOTrainer.")
        self.prompt_stream, self._resumed_from = self._new_prompt_stream(), None
        if resume_from_checkpoint:
            self._resumed_from = checkpoints.find(resume_from_checkpoint, str(self.args.output_dir))
            self._restore(self._resumed_from)
        output = super().train(str(self._resumed_from) if self._resumed_from else None, *arguments, **options)
        if self.args.load_best_model_at_end and self.state.best_model_checkpoint is not None:
            self.critic.restore(self.state.best_model_checkpoint)
        return output

    def get_train_dataloader(self) -> DataLoader[Any]:
        """One empty item for each step, since a step learns only as it goes how many prompts it needs.

        An epoch is the number of steps that makes as many rollouts as the dataset would make trees.
        """
        steps = self.args.max_steps
        if self.prompt_stream.size is not None:
            steps = math.ceil(self.prompt_stream.size * self.args.num_generations / self.args.rollouts_per_step)
        # With a generator of its own, the loader leaves the global random state alone.
        return DataLoader(range(steps), collate_fn=lambda _: {}, generator=torch.Generator())  # type: ignore[arg-type]

    def get_total_train_batch_size(self, args: Any) -> int:
        return self.args.rollouts_per_step

    def num_examples(self, dataloader: DataLoader[Any]) -> int:
        return len(dataloader) * self.args.rollouts_per_step

    def create_scheduler(self, num_training_steps: int, optimizer: Any = None) -> Any:
        """``Trainer`` calls this once the policy is wrapped, which is the moment to do the same for the critic."""
        if self.is_in_train:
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

    def save_model(self, output_dir: str | os.PathLike[str] | None = None, _internal_call: bool = False) -> None:
        """Save the policy for ``AutoModelForCausalLM``, and in its subfolder ``critic`` the one for ``Critic.load``."""
        folder = Path(output_dir or str(self.args.output_dir))
        if _internal_call and self.is_in_train and folder.name == f"checkpoint-{self.state.global_step}":
            if self.args.should_save:
                checkpoints.begin(
                    folder, {"prompts": self.prompt_stream.state_dict(), "critic_sigmoid": self.critic.sigmoid}
                )
            self.accelerator.wait_for_everyone()
        self.critic_learner.save_weights(folder / CRITIC_FOLDER)
        super().save_model(str(folder), _internal_call)

    def _save_rng_state(self, output_dir: str) -> None:
        """``Trainer``'s last call on every rank before it marks a checkpoint as whole. It has no public hook there."""
        super()._save_rng_state(output_dir)
        self.critic_learner.save_optimizer(Path(output_dir) / CRITIC_FOLDER)
        self.accelerator.wait_for_everyone()

    def _restore(self, checkpoint: Path) -> None:
        state = checkpoints.read_state(checkpoint)
        if state["critic_sigmoid"] != self.critic.sigmoid:
            raise ValueError(
                f"{checkpoint} was trained with critic_sigmoid={state['critic_sigmoid']}. Keep that value."
            )
        if not self.args.ignore_data_skip:
            self.prompt_stream.load_state_dict(state["prompts"])
        self.critic.restore(checkpoint)

    def _new_prompt_stream(self) -> PromptStream:
        args = self.args
        seed = args.seed if args.data_seed is None else args.data_seed
        dataset = [] if self.train_dataset is None else self.train_dataset
        if is_streaming(dataset) and args.max_steps <= 0:
            raise ValueError("A streaming train_dataset has no length to count epochs by. Set max_steps.")
        return PromptStream(dataset, seed if args.shuffle_dataset else None, args.num_generations)
