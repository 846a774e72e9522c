"""``TTPOTrainer``: PPO with tree search for language models."""

import dataclasses
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from accelerate.utils import set_seed
from accelerate.utils.memory import clear_device_cache
from peft import PeftConfig
from transformers import TrainerCallback

from llm_ttpo.branch_limit import BranchLimit, NoLaterThan
from llm_ttpo.config import TTPOConfig
from llm_ttpo.credit import Credit, CriticCredit, SiblingCredit, Workshop
from llm_ttpo.credit.dynamic_sampling import grow_with_signal
from llm_ttpo.data import system_prompts
from llm_ttpo.own_rollouts import FunctionSampler
from llm_ttpo.prompts import Example, Prompt, PromptEncoder, context_length, stop_token_ids
from llm_ttpo.rollouts import Response, RolloutSampler
from llm_ttpo.scoring import RewardFunc, RewardScorer, as_list
from llm_ttpo.sharing import forbid_sharing
from llm_ttpo.stopwatch import Stopwatch
from llm_ttpo.text_forest import TextTree
from llm_ttpo.training import models
from llm_ttpo.training.base_trainer import ActorCriticTrainer
from llm_ttpo.training.completions_table import completion_rows, log_completions
from llm_ttpo.training.dealing import Part, deal, minibatch_of
from llm_ttpo.training.engines import TransformersEngine, VLLMEngine
from llm_ttpo.training.metrics import Tally, tree_metrics
from llm_ttpo.training.prompt_stream import check_dataset
from llm_ttpo.training.reference import Reference
from llm_ttpo.training.samples import MicroBatcher, Minibatch
from llm_ttpo.training.tree_log import log_trees
from llm_ttpo.training.update import Updater, mean_figures
from llm_ttpo.turns import Toolbox, TurnSampler
from llm_ttpo.turns.chat import ToolChat
from llm_ttpo.turns.toolbox import EMPTY_PROMPT

_TRAINING, _EVALUATION = 1, 2  # keep the random streams apart


class TTPOTrainer(ActorCriticTrainer):
    """Tree Trajectory Policy Optimization, called like TRL's ``GRPOTrainer``.

    With ``max_searches=0`` it is plain PPO or, with ``credit="siblings"`` too, GRPO.

    ```python
    from datasets import Dataset
    from llm_ttpo import TTPOConfig, TTPOTrainer

    def brevity(completions, **kwargs):
        return [-len(completion) / 100 for completion in completions]

    dataset = Dataset.from_dict({"prompt": ["The weather is", "My dog"]})
    args = TTPOConfig("runs/brevity", max_steps=1, max_completion_length=8)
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
        By default the one in the model's folder, or else a copy of the policy under a new head.
    :param quantization_config: for a model given by name, such as a ``BitsAndBytesConfig`` for QLoRA
    :param tools: functions, sync or async, that the policy may call
    :param environment_factory: builds an object whose public methods are tools, for each rollout; or a dict of such
    :param rollout_func: generates in our place, as in GRPO. It needs ``max_searches=0``.
    """

    def __init__(
        self,
        model: Any,
        reward_funcs: RewardFunc | Sequence[RewardFunc] | None = None,
        args: TTPOConfig | None = None,
        train_dataset: Any = None,
        eval_dataset: Any = None,
        processing_class: Any = None,
        reward_processing_classes: Any = None,
        callbacks: list[TrainerCallback] | None = None,
        optimizers: tuple[Any, Any] = (None, None),
        peft_config: PeftConfig | None = None,
        critic: Any = None,
        *,
        quantization_config: Any = None,
        tools: Sequence[Callable[..., Any]] | None = None,
        environment_factory: Any = None,
        rollout_func: Callable[[list[Any], Any], dict[str, Any]] | None = None,
    ):
        args = TTPOConfig() if args is None else args
        if not isinstance(args, TTPOConfig):
            raise TypeError(f"args is a {type(args).__name__}. Use TTPOConfig, which takes the same names.")
        args.check()
        if rollout_func is not None and (args.max_searches or tools or environment_factory):
            raise ValueError(
                "rollout_func can't go on from a prefix, as branches and tool calls must. Set max_searches=0 and pass "
                "no tools, or use environment_factory in its place."
            )
        if critic is not None and args.credit == "siblings":
            raise ValueError("credit='siblings' uses no critic. Remove one of the two.")
        set_seed(args.seed)
        policy = models.load_policy(model, args, quantization_config)
        tokenizer = models.load_tokenizer(processing_class, policy, args, model)
        models.check_adapters(policy, peft_config)
        if args.credit == "critic":
            critic = models.make_critic(critic, policy, peft_config, args, model)
            critic.check_vocabulary(tokenizer)
        toolbox = Toolbox(tools, environment_factory) if tools or environment_factory else None
        if train_dataset is None and environment_factory is not None and args.max_steps > 0:
            train_dataset = [{"prompt": EMPTY_PROMPT}]  # The environment's reset writes each prompt.

        configs = [policy.config] if critic is None else [policy.config, critic.model.config]
        limits = (context_length(*configs), args.use_vllm and args.vllm_max_model_length)
        max_length, template_options = min(filter(None, limits), default=None), args.dict_option("chat_template_kwargs")
        self.encoder = PromptEncoder(tokenizer, args.max_completion_length, max_length, template_options)
        datasets = {"train_dataset": train_dataset} | _by_name(eval_dataset, "eval_dataset")
        chats = [
            check_dataset(data, name, self.encoder, needs_prompts=environment_factory is None)
            for name, data in datasets.items()
            if data is not None
        ]
        stops = args.sampling(stop_token_ids(tokenizer, policy.generation_config, any(chats))).stop_token_ids
        # So that the saved model stops where it was trained to.
        policy.generation_config.eos_token_id = list(stops) or None
        self.scorer = _make_scorer(reward_funcs, reward_processing_classes, toolbox, tokenizer, args)

        policy = models.prepare_policy(policy, peft_config, args)
        models.advise_on_policy(policy, args)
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
        set_seed(args.seed, device_specific=True)  # Or the users' environments would draw alike on all ranks.
        # Compiled code needs fixed shapes.
        if not args.share_prefixes or args.torch_compile or args.device.type in ("xla", "neuron"):
            for each in (policy, *([critic.model] if critic else [])):
                forbid_sharing(each)
        if args.beta:
            self.reference = Reference(policy, peft_config, args)
            self.add_callback(self.reference)
        padding = int(args.pad_to_multiple_of or 1)
        batcher = MicroBatcher(args.per_device_train_batch_size, padding, args.device, self.ranks)
        self.updater = Updater(args, self.accelerator, batcher, self.reference, models.balancing_weight(policy, args))
        self.credit: Credit = SiblingCredit(args, self.ranks)
        if critic is not None:
            self.credit = CriticCredit(args, self.ranks, self.critic_learner, self.updater)
        sampling = dataclasses.replace(
            args.sampling(stops),
            with_log_probs=args.corrects_vllm,
            with_entropies=not args.use_vllm or (critic is None and args.max_searches > 0),
        )
        parts = (policy, self.accelerator, args, sampling)
        self.engine = VLLMEngine(*parts, tokenizer) if args.use_vllm else TransformersEngine(*parts)
        shared = (self.engine.generator, args.max_completion_length, self.scorer, critic, batcher.size)
        self.sampler = RolloutSampler(*shared)
        if toolbox is not None:
            chat = ToolChat(self.encoder, stops)
            self.sampler = TurnSampler(*shared, toolbox=toolbox, chat=chat, args=args, ranks=self.ranks)
        elif rollout_func is not None:
            self.sampler = FunctionSampler(*shared, function=lambda prompts: rollout_func(prompts, self))
        marker = args.branch_no_later_than
        self.branch_limit: BranchLimit | None = None if marker is None else NoLaterThan(tokenizer, marker)
        """How late a branch may start. Assign a function of the response's token ids for a rule of your own."""
        self.trees: list[TextTree] = []
        """This rank's trees of the latest batch."""
        self._since_last_log, self._system_prompts = Tally(), set[str | None]()

    # What a rollout_func may read of a GRPOTrainer.
    num_generations = property(lambda self: self.args.num_generations)
    max_completion_length = property(lambda self: self.args.max_completion_length)
    vllm_generation = property(lambda self: self.engine.trl)

    def train(self, resume_from_checkpoint: Any = None, *arguments: Any, **options: Any) -> Any:
        self.engine.stale = True
        return super().train(resume_from_checkpoint, *arguments, **options)

    def training_step(self, model: Any, inputs: Any, num_items_in_batch: Any = None) -> torch.Tensor:
        """``Trainer`` calls it once for each part that a step accumulates. The last call does the work of all."""
        if not self.accelerator.sync_gradients:
            return torch.zeros((), device=self.args.device)
        args, stopwatch, step = self.args, self.sampler.stopwatch, self.state.global_step
        self.begin_step()
        tally, figures = Tally(), list[dict[str, float]]()
        with stopwatch("step"):
            minibatches = self._next_minibatches(model, tally)
            with stopwatch("critic_update"):
                tally.add(self.credit.learn(minibatches))
            for minibatch in minibatches if step >= args.critic_warmup_steps else ():
                with stopwatch("policy_update"):
                    if figures and figures[-1]:
                        self.step_optimizer()
                    figures.append(self.updater.policy_gradient(model, minibatch))
                self.engine.stale = True
            if not (figures and figures[-1]):  # The last gradient is left for `Trainer` to clip and apply.
                self.skip_optimizer_step()
        means, times = mean_figures(figures), stopwatch.take()
        loss = means.pop("loss", 0.0)
        tally.add(means | {f"time/{phase}": seconds for phase, seconds in times.items()} | {"step_time": times["step"]})
        self._since_last_log.add(self._figures(tally))
        if args.torch_empty_cache_steps and step % args.torch_empty_cache_steps == 0:
            clear_device_cache()
        return torch.tensor(loss, device=args.device)

    def _next_minibatches(self, model: Any, tally: Tally) -> list[Minibatch]:
        """One for each optimiser step within this step of the trainer."""
        if self.args.pace.is_papers:
            return [minibatch_of([part]) for part in self._new_parts(model, tally)]
        count = self.current_gradient_accumulation_steps
        while len(self._leftovers) < count:
            self._leftovers += self._new_parts(model, tally)
        parts, self._leftovers = self._leftovers[:count], self._leftovers[count:]
        return [minibatch_of(parts)]

    def _new_parts(self, model: Any, tally: Tally) -> list[Part]:
        """Draw a batch, and cut it up."""
        args, ranks, stopwatch, step = self.args, self.ranks, self.sampler.stopwatch, self.state.global_step
        taken, count = len(self._leftovers), args.pace.parts * args.num_iterations
        # Made anew for each batch, so a resumed run draws what an unbroken one would.
        rng = np.random.default_rng([args.seed, _TRAINING, step, ranks.index, *[taken] * (taken > 0)])
        self.trees = self.collect_trees(rng, tally)
        with stopwatch("tree"):
            trees = self.credit.samples(self.trees)
            tally.add(tree_metrics(self.trees, ranks, has_critic=self.critic is not None))
        if step >= args.critic_warmup_steps or not args.pace.is_papers:
            with stopwatch("policy_update"):
                # At GRPO's pace a step may mix batches, so either all of them get old log-probabilities or none.
                will_move = count > 1 if args.pace.is_papers else args.gradient_accumulation_steps % count > 0
                self.updater.record_old_policy(model, list(chain.from_iterable(trees)), will_move)
        with stopwatch("tree"):
            return deal(trees, args, ranks, rng, taken)

    def collect_trees(self, rng: np.random.Generator, tally: Tally) -> list[TextTree]:
        """This rank's share of a batch of rollouts, as trees."""
        self.sampler.trainer_state, responses = self.state, list[Response]()
        args, workshop = self.args, Workshop(self.sampler, self._take_prompts, self.branch_limit, rng, responses.extend)
        with self.engine.awake(self.sampler.stopwatch):
            if args.dynamic_sampling:
                groups, tries = args.rollouts_per_step // args.num_generations, args.dynamic_sampling_tries
                trees = grow_with_signal(lambda: self.credit.grow(workshop), groups, tries, self.ranks)
            else:
                trees = self.credit.grow(workshop)
        tally.add_responses(responses)
        self.state.num_input_tokens_seen += int(self.ranks.sum(sum(response.steps for response in responses)))
        if any(response.reward is None for response in responses):
            warnings.warn(
                "Every reward function returned None for some responses. They are left out of the update, and "
                "counted in rewards/unscored_ratio."
            )
        return trees

    def evaluate(
        self, eval_dataset: Any = None, ignore_keys: Any = None, metric_key_prefix: str = "eval"
    ) -> dict[str, float]:
        """The mean reward of independent responses, with no search and no critic. Every call uses the same seeds."""
        args = self.args
        if isinstance(eval_dataset, str):
            eval_dataset = _by_name(self.eval_dataset, "")[f"_{eval_dataset}"]
        if (eval_dataset := self.eval_dataset if eval_dataset is None else eval_dataset) is None:
            raise ValueError("There is nothing to evaluate on. Pass eval_dataset.")
        if self.is_fsdp_enabled and not self._has_wrapped:
            raise ValueError("FSDP shards the policy only when training starts. Use eval_on_start=True instead.")
        self.engine.stale |= not self.is_in_train
        sampler = dataclasses.replace(self.sampler, critic=None, stopwatch=Stopwatch(), trainer_state=self.state)
        metrics: dict[str, float] = {}
        with self.engine.awake(sampler.stopwatch):
            for prefix, dataset in _by_name(eval_dataset, metric_key_prefix).items():
                metrics |= {f"{prefix}_{name}": value for name, value in self._evaluate_on(dataset, sampler).items()}
        self.log(metrics)
        self.control = self.callback_handler.on_evaluate(args, self.state, self.control, metrics)
        return metrics

    def log(self, logs: dict[str, float], start_time: float | None = None) -> None:
        """Add the means of the steps since the last log to ``Trainer``'s own figures."""
        if "loss" in logs:
            logs |= self._since_last_log.means()
            logs |= {"num_tokens": self.state.num_input_tokens_seen, "num_prompts": self.prompt_stream.prompts_used}
            self._since_last_log = Tally()
            if self.args.log_completions:
                self._log_completions()
        super().log(logs, start_time)

    def _log_completions(self) -> None:
        args, step = self.args, self.state.global_step
        rows = self.ranks.concatenate(completion_rows(self.trees, self.processing_class, step))
        if self.is_world_process_zero():
            log_completions(rows, args, step)
            path = Path(str(args.output_dir), "trees", f"step-{step:06d}.jsonl")
            log_trees(self.trees, self.processing_class, path, args.num_completions_to_print)

    def _evaluate_on(self, dataset: Any, sampler: RolloutSampler) -> dict[str, float]:
        args, ranks, start, tally = self.args, self.ranks, time.perf_counter(), Tally()
        rng = np.random.default_rng([args.seed, _EVALUATION, ranks.index])
        rows = (row for row in dataset for _ in range(args.num_generations_eval or args.num_generations))
        while batch := list(islice(rows, args.per_device_eval_batch_size * ranks.count)):
            tally.add_responses(sampler.sample(self._encode(batch[ranks.index :: ranks.count]), rng))
            self.control = self.callback_handler.on_prediction_step(args, self.state, self.control)
        figures = self._figures(tally)
        # Schedules and early stopping watch a loss by default.
        loss = {"loss": -figures["reward"]} if "reward" in figures else {}
        return figures | loss | {"runtime": time.perf_counter() - start}

    def _figures(self, tally: Tally) -> dict[str, float]:
        tally.extend(self.scorer.take_logged_metrics())
        pooled = tally.pooled(self.ranks)
        return pooled.means() | pooled.spreads()

    def _take_prompts(self, count: int) -> list[Prompt]:
        with self.sampler.stopwatch("prompts"):
            examples = self.prompt_stream.take(count, self.ranks)
            seen = self._system_prompts
            if len(seen) < 2:  # Of several, none is the model's own.
                seen |= {system_prompts.system_prompt_of(example.get("prompt")) for example in examples}
                if any(seen):
                    system_prompts.record(self.processing_class, next(iter(seen)) if len(seen) == 1 else None)
            return self._encode(examples)

    def _encode(self, examples: list[Example]) -> list[Prompt]:
        if isinstance(self.sampler, TurnSampler):  # It writes the prompts itself, with the tools in them.
            return [Prompt(example, []) for example in examples]
        prompts = self.encoder.encode(examples)
        if self.args.remove_unused_columns:
            return [Prompt({"prompt": prompt.example["prompt"]}, prompt.token_ids) for prompt in prompts]
        return prompts


def _make_scorer(
    functions: Any, tokenizers: Any, toolbox: Toolbox | None, tokenizer: Any, args: TTPOConfig
) -> RewardScorer:
    """An environment's own reward joins the user's functions, with the weight 1."""
    own = [] if toolbox is None else toolbox.reward_functions()
    return RewardScorer(
        [*as_list(functions), *own],
        tokenizer,
        None if args.reward_weights is None else [*args.reward_weights, *[1.0] * len(own)],
        None if tokenizers is None else [*as_list(tokenizers), *[None] * len(own)],
        args.dict_option("chat_template_kwargs"),
        models.loading_options(args),
        args.device,
        args.per_device_train_batch_size,
    )


def _by_name(datasets: Any, prefix: str) -> dict[str, Any]:
    if isinstance(datasets, Mapping):
        return {f"{prefix}_{name}": dataset for name, dataset in datasets.items()}
    return {prefix: datasets}
