"""``TTPOTrainer``: PPO with tree search for language models."""

import time
from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from accelerate.utils.memory import clear_device_cache
from peft import PeftConfig
from transformers import TrainerCallback, set_seed

from llm_ttpo.branch_limit import BranchLimit, NoLaterThan
from llm_ttpo.config import TTPOConfig
from llm_ttpo.prompts import Example, Prompt, PromptEncoder, context_length, stop_token_ids
from llm_ttpo.rollouts import RolloutSampler
from llm_ttpo.scoring import RewardFunc, RewardScorer
from llm_ttpo.text_forest import TextForest, TextTree
from llm_ttpo.training import models
from llm_ttpo.training.base_trainer import ActorCriticTrainer
from llm_ttpo.training.engines import TransformersEngine, VLLMEngine
from llm_ttpo.training.metrics import Tally, tree_metrics
from llm_ttpo.training.prompt_stream import check_dataset
from llm_ttpo.training.samples import MicroBatcher, deal_minibatches, samples_by_tree
from llm_ttpo.training.sharding import gathered
from llm_ttpo.training.tree_log import log_trees
from llm_ttpo.training.update import Updater
from ttpo_core.advice import advise

_TRAINING, _EVALUATION = 1, 2  # keep the random streams apart


class TTPOTrainer(ActorCriticTrainer):
    """Tree Trajectory Policy Optimization, called like TRL's ``GRPOTrainer``. ``max_searches=0`` is plain PPO.

    ```python
    from datasets import Dataset
    from llm_ttpo import TTPOConfig, TTPOTrainer

    def brevity(completions, **kwargs):
        return [-len(completion) / 100 for completion in completions]

    dataset = Dataset.from_dict({"prompt": ["The weather is", "My dog"]})
    args = TTPOConfig("runs/brevity", max_steps=1, rollouts_per_round=4, search_rounds=2, max_completion_length=8)
    TTPOTrainer("distilbert/distilgpt2", brevity, args, dataset).train()
    ```

    :param model: a causal language model, its name or its folder
    :param reward_funcs: one or several of: a function (sync or async), a reward model, its name
    :param args: the options
    :param train_dataset: rows with a ``prompt``, as text or messages. Other columns go to the reward functions.
    :param eval_dataset: the same, or a dict of such datasets
    :param processing_class: the tokenizer, by default the model's
    :param reward_processing_classes: the tokenizers of reward models, one entry for each reward function
    :param callbacks: transformers' callbacks
    :param optimizers: the policy's optimiser and schedule
    :param peft_config: adapters for both the policy and the critic
    :param critic: a ``Critic``, a token-classification model, or a name or folder for ``Critic.load``.
        By default a copy of the policy under a new head.
    """

    def __init__(
        self,
        model: Any,
        reward_funcs: RewardFunc | Sequence[RewardFunc],
        args: TTPOConfig | None = None,
        train_dataset: Any = None,
        eval_dataset: Any = None,
        processing_class: Any = None,
        reward_processing_classes: Any = None,
        callbacks: list[TrainerCallback] | None = None,
        optimizers: tuple[Any, Any] = (None, None),
        peft_config: PeftConfig | None = None,
        critic: Any = None,
    ):
        args = TTPOConfig() if args is None else args
        if not isinstance(args, TTPOConfig):
            raise TypeError(f"args is a {type(args).__name__}. Use TTPOConfig, which takes the same names.")
        set_seed(args.seed)
        policy = models.load_policy(model, args)
        tokenizer = models.load_tokenizer(processing_class, policy, args)
        models.check_adapters(policy, peft_config)
        critic = models.make_critic(critic, policy, peft_config, args)
        critic.check_vocabulary(tokenizer)

        template_options = args.dict_option("chat_template_kwargs")
        limits = (context_length(policy.config, critic.model.config), args.use_vllm and args.vllm_max_model_length)
        max_length = min(filter(None, limits), default=None)
        self.encoder = PromptEncoder(tokenizer, args.max_completion_length, max_length, template_options)
        datasets = {"train_dataset": train_dataset} | _by_name(eval_dataset, "eval_dataset")
        chats = [check_dataset(data, name, self.encoder) for name, data in datasets.items() if data is not None]
        stops = stop_token_ids(tokenizer, policy.generation_config, any(chats))
        # So that the saved model stops where it was trained to.
        policy.generation_config.eos_token_id = list(stops) or None
        scorer = RewardScorer(
            reward_funcs,
            tokenizer,
            args.reward_weights,
            reward_processing_classes,
            template_options,
            models.loading_options(args),
            args.device,
            args.per_device_train_batch_size,
        )

        policy = models.prepare_policy(policy, peft_config, args)
        super().__init__(
            critic,
            model=policy,
            args=args,
            train_dataset=train_dataset,
            eval_dataset=eval_dataset,
            processing_class=tokenizer,
            callbacks=callbacks,
            optimizers=optimizers,
        )
        reference = models.Reference(policy, models.starts_as_base_model(peft_config), args) if args.beta else None
        batcher = MicroBatcher(args.per_device_train_batch_size, args.pad_to_multiple_of, args.device, self.ranks)
        self.updater = Updater(args, self.accelerator, batcher, reference)
        parts = (policy, self.accelerator, args, args.sampling(stops))
        self.engine = VLLMEngine(*parts, tokenizer) if args.use_vllm else TransformersEngine(*parts)
        self.scorer = scorer
        self.sampler = RolloutSampler(
            self.engine.generator, args.max_completion_length, scorer, critic, args.per_device_train_batch_size
        )
        marker = args.branch_no_later_than
        self.branch_limit: BranchLimit | None = None if marker is None else NoLaterThan(tokenizer, marker)
        """How late a branch may start. Assign a function of the response's token ids for a rule of your own."""
        self.trees: list[TextTree] = []
        """This rank's trees of the latest step."""
        self._since_last_log = Tally()

    def train(self, resume_from_checkpoint: Any = None, *arguments: Any, **options: Any) -> Any:
        self.engine.stale = True
        return super().train(resume_from_checkpoint, *arguments, **options)

    def training_step(self, model: Any, inputs: Any, num_items_in_batch: Any = None) -> torch.Tensor:
        """One update: search, then train the critic and the policy on the trees."""
        args, ranks, stopwatch, step = self.args, self.ranks, self.sampler.stopwatch, self.state.global_step
        # Made anew for each step, so a resumed run draws what an unbroken one would.
        rng = np.random.default_rng([args.seed, _TRAINING, step, ranks.index])
        tally = Tally()
        with stopwatch("step"):
            self.trees = self.collect_trees(rng, tally)
            with stopwatch("tree"):
                trees = samples_by_tree(self.trees, ranks, args.normalize_advantage)
                passes = [
                    deal_minibatches(trees, args.num_mini_batches, ranks, rng) for _ in range(args.num_iterations)
                ]
                minibatches = [minibatch for one_pass in passes for minibatch in one_pass]
                tally.add(tree_metrics(self.trees, ranks))
            with stopwatch("critic_update"):
                tally.add(self.updater.train_critic(self.critic_learner, minibatches))
                self.critic_learner.scheduler.step()
            figures = {}
            if step >= args.critic_warmup_steps:
                with stopwatch("policy_update"):
                    samples = [sample for tree in trees for sample in tree]
                    figures = self.updater.train_policy(model, samples, minibatches, self.step_optimizer)
                self.engine.stale = True
        loss = figures.pop("loss", 0.0)
        tally.add(figures | {f"time/{phase}": seconds for phase, seconds in stopwatch.take().items()})
        self._since_last_log.add(self._figures(tally))
        if args.torch_empty_cache_steps and step % args.torch_empty_cache_steps == 0:
            clear_device_cache()
        return torch.tensor(loss, device=args.device)

    def collect_trees(self, rng: np.random.Generator, tally: Tally) -> list[TextTree]:
        """This rank's share of ``search_rounds * rollouts_per_round`` rollouts, as trees."""
        args, sampler = self.args, self.sampler
        forest = TextForest(args.search_settings(), self.branch_limit)
        slots = self.ranks.share(args.rollouts_per_round or 0)
        sampler.trainer_state = self.state
        tokens = 0
        with self.engine.awake(sampler.stopwatch), gathered(self.critic.model, self.accelerator):
            for _ in range(args.search_rounds):
                responses = forest.run_round(sampler, slots, self._take_prompts, rng)
                self._check_reward_range([response.reward for response in responses])
                tally.add_responses(responses)
                tokens += sum(len(response.own_tokens) for response in responses)
        self.state.num_input_tokens_seen += int(self.ranks.sum(tokens))
        if forest.unscored:
            advise(
                "Every reward function returned None for some responses. They are left out of the update, and "
                "counted in rewards/unscored_ratio."
            )
        return forest.trees

    def evaluate(
        self, eval_dataset: Any = None, ignore_keys: Any = None, metric_key_prefix: str = "eval"
    ) -> dict[str, float]:
        """The mean reward of independent responses, with no search and no critic. Every call uses the same seeds."""
        args = self.args
        if isinstance(eval_dataset, str):
            eval_dataset = _by_name(self.eval_dataset, "")[f"_{eval_dataset}"]
        if (eval_dataset := self.eval_dataset if eval_dataset is None else eval_dataset) is None:
            raise ValueError("There is nothing to evaluate on. Pass eval_dataset.")
        if self.is_fsdp_enabled and self.critic_learner.wrapped is None:
            raise ValueError("FSDP shards the policy only when training starts. Use eval_on_start=True instead.")
        self.engine.stale |= not self.is_in_train
        sampler = RolloutSampler(
            self.engine.generator, args.max_completion_length, self.scorer, trainer_state=self.state
        )
        metrics: dict[str, float] = {}
        with self.engine.awake(sampler.stopwatch), self.accelerator.autocast():
            for prefix, dataset in _by_name(eval_dataset, metric_key_prefix).items():
                metrics |= {f"{prefix}_{name}": value for name, value in self._evaluate_on(dataset, sampler).items()}
        self.log(metrics)
        self.control = self.callback_handler.on_evaluate(args, self.state, self.control, metrics)
        return metrics

    def log(self, logs: dict[str, float], start_time: float | None = None) -> None:
        """Add the means of the steps since the last log to ``Trainer``'s own figures."""
        if "loss" in logs:
            logs |= self._since_last_log.means()
            logs |= {"num_tokens": self.state.num_input_tokens_seen, "num_prompts": self.prompt_stream.taken}
            self._since_last_log = Tally()
            if self.args.log_completions and self.is_world_process_zero():
                path = Path(str(self.args.output_dir), "trees", f"step-{self.state.global_step:06d}.jsonl")
                log_trees(self.trees, self.processing_class, path, self.args.num_completions_to_print)
        super().log(logs, start_time)

    def _evaluate_on(self, dataset: Any, sampler: RolloutSampler) -> dict[str, float]:
        args, ranks, start, tally = self.args, self.ranks, time.perf_counter(), Tally()
        rng = np.random.default_rng([args.seed, _EVALUATION, ranks.index])
        rows = (row for row in dataset for _ in range(args.num_generations_eval or args.num_generations))
        while batch := list(islice(rows, args.per_device_eval_batch_size * ranks.count)):
            tally.add_responses(sampler.sample(self._encode(batch[ranks.index :: ranks.count]), rng))
            self.control = self.callback_handler.on_prediction_step(args, self.state, self.control)
        return self._figures(tally) | {"runtime": time.perf_counter() - start}

    def _figures(self, tally: Tally) -> dict[str, float]:
        tally.extend(self.scorer.take_logged_metrics())
        pooled = tally.pooled(self.ranks)
        return pooled.means() | pooled.reward_spread()

    def _take_prompts(self, count: int) -> list[Prompt]:
        with self.sampler.stopwatch("prompts"):
            return self._encode(self.prompt_stream.take(count, self.ranks))

    def _encode(self, examples: list[Example]) -> list[Prompt]:
        prompts = self.encoder.encode(examples)
        if self.args.remove_unused_columns:
            return [Prompt({"prompt": prompt.example["prompt"]}, prompt.token_ids) for prompt in prompts]
        return prompts

    def _check_reward_range(self, rewards: list[float | None]) -> None:
        for reward in rewards:
            if self.critic.sigmoid and reward is not None and not -1e-6 <= reward <= 1 + 1e-6:
                raise ValueError(
                    f"A response got the reward {reward}, which a sigmoid critic can never predict. "
                    "Scale the rewards into [0, 1], or set critic_sigmoid=False."
                )


def _by_name(datasets: Any, prefix: str) -> dict[str, Any]:
    if isinstance(datasets, Mapping):
        return {f"{prefix}_{name}": dataset for name, dataset in datasets.items()}
    return {prefix: datasets}
