"""The options of ``TTPOTrainer``."""

# ruff: noqa: RUF009 (_option returns a dataclass field)

import math
from dataclasses import dataclass, field, fields
from typing import Any

import torch
from transformers import TrainingArguments
from transformers.utils import is_torch_bf16_gpu_available

from llm_ttpo.generation import Sampling
from llm_ttpo.generation.options import with_generation_kwargs
from llm_ttpo.grpo_options import refuse_unfollowed_values, with_grpos_other_fields
from llm_ttpo.pace import GRPO_GENERATIONS, PAPER_ROUNDS, Pace, check_sizes, has_papers_pace, pace_of
from llm_ttpo.refusals import refuse_trainer_options
from ttpo_core import SearchSettings
from ttpo_core.checks import check_choice, check_count, check_fraction, is_number_in

LOSS_TYPES = ("dapo", "grpo", "dr_grpo", "bnpo", "cispo", "sapo", "luspo", "vespo")
WATCHING_SCHEDULES = ("reduce_lr_on_plateau", "greedy")
_VLLM_CORRECTIONS = ("token_truncate", "token_mask", "sequence_truncate", "sequence_mask")
_AGGREGATIONS = ("sum_then_normalize", "normalize_then_sum")
# The options that only credit="critic" reads.
_CRITIC_OPTIONS = (
    "search_rounds max_search_fraction backup gamma gae_lambda normalize_advantage critic_learning_rate "
    "critic_warmup_steps critic_sigmoid clip_range_vf"
)


def _option(default: Any, meaning: str, **argparse_options: Any) -> Any:
    return field(default=default, metadata={"help": meaning, **argparse_options})


def _keyword(default: Any, meaning: str) -> Any:
    return field(default=default, kw_only=True, metadata={"help": meaning})


@dataclass
@with_grpos_other_fields
class TTPOConfig(TrainingArguments):
    """``TrainingArguments`` with the search's options, and ``GRPOConfig``'s wherever they mean the same.

    Batches and steps are GRPO's, unless a critic is given ``search_rounds`` or ``rollouts_per_round``. Then a step is
    the paper's: one update on their product. An option that can't be followed is refused.
    """

    _VALID_DICT_FIELDS = [  # noqa: RUF012
        *TrainingArguments._VALID_DICT_FIELDS,
        "model_init_kwargs",
        "chat_template_kwargs",
        "generation_kwargs",
    ]

    # The search
    credit: str = _keyword("critic", "What values a state: a 'critic', as in the paper, or the 'siblings' below it.")
    generation_batch_size: int | None = _keyword(None, "The completions that are drawn at once, over all ranks.")
    steps_per_generation: int | None = _keyword(None, "The same, counted in micro-batches on each rank.")
    rollouts_per_round: int | None = _option(
        None, "Rollouts in each round, over all ranks. Beside search_rounds, GRPO's generation batch by default."
    )
    search_rounds: int | None = _option(None, "Rounds in each update. Beside rollouts_per_round, 8 by default.")
    max_searches: int = _option(3, "The most branches of one tree or group. 0 is PPO, or GRPO with siblings.")
    max_search_fraction: float = _option(0.3, "The largest share of an update's trees that may be searched.")
    backup: str = _option("max", "How TreeGAE joins the children of a fork: 'max', 'mean' or 'none'.")
    gamma: float = _option(1.0, "The discount per token.")
    gae_lambda: float = _option(0.999, "GAE's lambda.")
    branch_no_later_than: str | None = _option(
        None, r"A text such as '\boxed'. No branch starts after the token in which it first begins."
    )

    # The critic
    critic_learning_rate: float = _option(1e-5, "The critic's learning rate. It follows lr_scheduler_type.")
    critic_warmup_steps: int = _option(0, "The first steps, in which only the critic trains.")
    critic_sigmoid: bool = _option(False, "Squash the critic's output into (0, 1), for rewards in that range.")
    clip_range_vf: float | None = _option(0.5, "How far a value may move in one update before its loss is clipped.")
    share_prefixes: bool = _keyword(True, "Compute a prompt once for its group, and a prefix once for its branches.")
    dynamic_sampling: bool = _keyword(False, "Replace groups of equal rewards from new prompts, as DAPO does.")
    dynamic_sampling_tries: int = _keyword(4, "The most batches that are drawn to fill one.")
    center_rewards: bool = _keyword(
        True, "Start a new critic at the mean reward, and learn nothing from a batch of equal rewards."
    )

    # The update
    learning_rate: float = _option(1e-6, "The policy's learning rate.")
    num_iterations: int = _option(1, "Passes over an update's rollouts (PPO's epochs).")
    num_mini_batches: int = _option(1, "Optimiser steps in each pass.")
    epsilon: float = _option(0.2, "The clip range of the probability ratio.")
    epsilon_high: float | None = _option(None, "A separate upper clip range.")
    beta: float = _option(0.0, "The weight of the KL penalty towards the initial policy. 0 loads no reference.")
    entropy_coef: float = _option(0.0, "The weight of the entropy bonus.")
    normalize_advantage: bool = _option(True, "Whiten the advantages over the update, with the branch weights.")
    pad_to_multiple_of: int | str | None = _option("auto", "Pad training batches to a multiple of this width.")
    loss_type: str = _keyword("dapo", f"One of GRPO's losses: {', '.join(LOSS_TYPES)}.")
    scale_rewards: str = _keyword("group", "Divide advantages by the spread of the 'group' or the 'batch', or 'none'.")
    mask_truncated_completions: bool = _keyword(False, "Leave responses that reach the limit out of the policy's loss.")
    importance_sampling_level: str = _keyword("token", "The probability ratio is of a 'token' or a 'sequence'.")
    delta: float | None = _keyword(
        None, "An upper limit on the probability ratio, also where the advantage is negative."
    )
    sapo_temperature_neg: float = _keyword(1.05, "SAPO's temperature for negative advantages.")
    sapo_temperature_pos: float = _keyword(1.0, "SAPO's temperature for positive advantages.")
    vespo_k_pos: float = _keyword(2.0, "VESPO's exponent for positive advantages.")
    vespo_lambda_pos: float = _keyword(3.0, "VESPO's decay for positive advantages.")
    vespo_k_neg: float = _keyword(3.0, "VESPO's exponent for negative advantages.")
    vespo_lambda_neg: float = _keyword(2.0, "VESPO's decay for negative advantages.")
    top_entropy_quantile: float = _keyword(1.0, "Train on this share of the tokens: those of the highest entropy.")
    router_aux_loss_coef: float | None = _keyword(None, "The weight of balancing experts. By default the model's own.")
    multi_objective_aggregation: str = _keyword("sum_then_normalize", f"One of {', '.join(_AGGREGATIONS)}.")
    sync_ref_model: bool = _keyword(False, "Move the reference towards the policy from time to time.")
    ref_model_mixup_alpha: float = _keyword(0.6, "The policy's share in each such move.")
    ref_model_sync_steps: int = _keyword(512, "The steps between two such moves.")
    use_bias_correction_kl: bool = _keyword(True, "Multiply the KL term by the probability ratio.")

    # Tools
    max_tool_calling_iterations: int | None = _keyword(None, "The most turns of tool calls in a response.")
    tool_timeout: float = _keyword(120.0, "Seconds after which a tool call is answered with an error.")
    replay_tool_calls: bool = _keyword(False, "Let a branch restore an environment by repeating the calls made to it.")

    # Models and data
    model_init_kwargs: dict[str, Any] | str | None = _option(None, "For from_pretrained of models given by name.")
    trust_remote_code: bool = _option(False, "Allow models and tokenizers that bring their own code.")
    chat_template_kwargs: dict[str, Any] | str | None = _option(None, "For apply_chat_template.")
    reward_weights: list[float] | None = _option(None, "One weight for each reward function, 1 by default.")
    shuffle_dataset: bool = _option(True, "Shuffle the prompts anew on each pass.")
    remove_unused_columns: bool = _option(False, "Pass no column but the prompt to the reward functions.")
    num_generations: int = _option(None, "Completions for each prompt: 8. At the paper's pace, trees: 1.")
    num_generations_eval: int | None = _option(None, "Responses to each evaluation prompt; num_generations if unset.")

    # Generation
    max_completion_length: int = _option(512, "The most tokens in a response, prefix and suffix together.")
    temperature: float = _option(1.0, "The sampling temperature. The loss uses it too.")
    top_p: float = _option(1.0, "Nucleus sampling. 1 keeps every token.")
    top_k: int = _option(0, "Keep this many tokens. 0 keeps every token.")
    min_p: float | None = _option(None, "Drop tokens below this share of the likeliest token's probability.")
    repetition_penalty: float = _option(1.0, "Above 1 discourages tokens that have occurred.")
    per_device_generation_batch_size: int | None = _option(
        None, "The most rows that a rank generates at once. By default its whole share of a round."
    )
    generation_kwargs: dict[str, Any] | str | None = _option(
        None, "Further options of sampling, by the back end's names."
    )

    # vLLM
    use_vllm: bool = _option(False, "Generate with vLLM instead of transformers.")
    vllm_mode: str = _option("colocate", "'colocate' shares the training GPUs; 'server' uses a running server.")
    vllm_model_impl: str = _option("vllm", "Colocated: the model implementation, 'vllm' or 'transformers'.")
    vllm_gpu_memory_utilization: float = _option(0.3, "Colocated: the engine's share of GPU memory.")
    vllm_max_model_length: int | None = _option(None, "Colocated: the engine's context length.")
    vllm_tensor_parallel_size: int = _option(1, "Colocated: the ranks that share one engine.")
    vllm_enable_sleep_mode: bool = _option(False, "Colocated: free the engine's memory during each update.")
    vllm_server_base_url: str | None = _option(None, "Server: its URL, in place of host and port.")
    vllm_server_host: str = _option("127.0.0.1", "Server: its host.")
    vllm_server_port: int = _option(8000, "Server: its port.")
    vllm_server_timeout: float = _option(240.0, "Server: how many seconds to wait for it to come up.")
    vllm_group_port: int = _option(51216, "Server: the port for weight updates.")
    vllm_importance_sampling_correction: bool | None = _keyword(
        None, "Weight tokens by the trainer's probability over vLLM's. By default on with siblings, as in GRPO."
    )
    vllm_importance_sampling_mode: str = _keyword("sequence_mask", f"One of {', '.join(_VLLM_CORRECTIONS)}.")
    vllm_importance_sampling_clip_max: float | None = _keyword(3.0, "The largest such weight.")
    vllm_importance_sampling_clip_min: float | None = _keyword(None, "The smallest such weight.")

    # Logging
    log_unique_prompts: bool = _keyword(False, "Send trackers one row of the completions table for each prompt.")
    logging_steps: float = _option(10, "Log every this many steps, or at this share of all steps if below 1.")
    log_completions: bool = _option(
        False, "Print sample trees, and write each logged step's trees to output_dir/trees."
    )
    num_completions_to_print: int | None = _option(2, "How many trees to print, or None for all.")

    # Defaults that follow TRL
    bf16: bool | None = _option(None, "Mixed precision in bfloat16. By default on where a GPU supports it.")  # type: ignore[assignment]
    gradient_checkpointing: bool | None = _option(
        None, "Recompute activations to save memory. On by default.", nargs="?", const=True
    )

    def __post_init__(self) -> None:
        self._fill_defaults()
        refuse_trainer_options(self)
        super().__post_init__()
        self._fill_padding()
        self.check()

    @property
    def n_gpu(self) -> int:
        """A process drives one GPU. ``Trainer`` would spread each batch over all that it sees."""
        return min(1, super().n_gpu)

    @property
    def pace(self) -> Pace:
        return pace_of(self)

    @property
    def rollouts_per_step(self) -> int:
        """Those that are made at once, and then trained on."""
        return sum(self.pace.rounds)

    @property
    def trees_per_prompt(self) -> int:
        """Of a group's rollouts, more than half are whole responses. Each other branches from one."""
        if self.credit == "critic":
            return self.num_generations
        return max(2, self.num_generations // 2 + 1, self.num_generations - self.max_searches)

    @property
    def corrects_vllm(self) -> bool:
        is_wanted = self.vllm_importance_sampling_correction
        if is_wanted is None:
            is_wanted = self.credit == "siblings" and not self.sampling().is_truncated
        return self.use_vllm and is_wanted

    @property
    def normalizes_each_reward(self) -> bool:
        return self.multi_objective_aggregation == "normalize_then_sum"

    def search_settings(self) -> SearchSettings:
        names = ("gamma", "gae_lambda", "backup", "max_searches", "max_search_fraction")
        return SearchSettings(**{name: getattr(self, name) for name in names})

    def sampling(self, stop_token_ids: tuple[int, ...] = ()) -> Sampling:
        names = ("temperature", "top_p", "top_k", "min_p", "repetition_penalty")
        sampling = Sampling(stop_token_ids=stop_token_ids, **{name: getattr(self, name) for name in names})
        return with_generation_kwargs(sampling, self.dict_option("generation_kwargs"), self.use_vllm)

    def dict_option(self, name: str) -> dict[str, Any]:
        """One of the ``..._kwargs`` options, as a new dict."""
        return dict(getattr(self, name) or {})

    def _fill_defaults(self) -> None:
        if self.num_generations is None:
            self.num_generations = 1 if has_papers_pace(self) else GRPO_GENERATIONS
        if self.bf16 is None:
            has_gpu = not self.use_cpu and torch.cuda.is_available()
            self.bf16 = has_gpu and not self.fp16 and is_torch_bf16_gpu_available()
        # Later releases of transformers call it activation_checkpointing.
        name = "activation_checkpointing" if hasattr(self, "activation_checkpointing") else "gradient_checkpointing"
        if self.gradient_checkpointing is None and getattr(self, name) is None:
            setattr(self, name, True)
        keeps_best = self.load_best_model_at_end or self.save_strategy == "best"
        # Schedules that watch a metric expect it to fall, as eval_loss does.
        if self.metric_for_best_model is None and keeps_best and self.lr_scheduler_type not in WATCHING_SCHEDULES:
            self.metric_for_best_model = "reward"

    def _fill_padding(self) -> None:
        if (text := str(self.pad_to_multiple_of).lower()) == "auto":
            # cuDNN's attention, on Hopper and Blackwell GPUs, compiles anew for each width. So does Neuron.
            has_cudnn = self.device.type == "cuda" and torch.cuda.get_device_capability(self.device)[0] in (9, 10)
            text = "128" if (has_cudnn and torch.version.cuda) or self.device.type == "neuron" else "none"
        if text.isdecimal() or text in ("none", "null"):
            self.pad_to_multiple_of = int(text) if text.isdecimal() else None

    def check(self) -> None:
        """Refuse what can't work or would have no effect. The trainer calls it too, for values assigned later."""
        refuse_trainer_options(self)
        refuse_unfollowed_values(self)
        check_sizes(self)
        self._check_values()
        self._check_credit()
        self._check_loss()

    def _check_credit(self) -> None:
        check_choice("credit", self.credit, ("critic", "siblings"))
        defaults = {each.name: each.default for each in fields(self)} | {"search_rounds": PAPER_ROUNDS}
        if self.credit == "siblings":
            for name in _CRITIC_OPTIONS.split():
                if getattr(self, name) != defaults[name] and (name, getattr(self, name)) != ("search_rounds", None):
                    raise ValueError(f"{name}={getattr(self, name)!r} needs credit='critic'. Remove it.")
            self.num_generations = GRPO_GENERATIONS if self.num_generations == 1 else self.num_generations
            check_count("num_generations", self.num_generations, 2)
        if not self.pace.is_papers and self.rollouts_per_step % self.num_generations:
            raise ValueError(
                f"num_generations={self.num_generations} does not divide the {self.rollouts_per_step} rollouts of "
                "a batch into groups. Change it, or per_device_train_batch_size."
            )
        check_choice("multi_objective_aggregation", self.multi_objective_aggregation, _AGGREGATIONS)
        has_groups = not self.pace.is_papers and self.num_generations > 1
        if self.dynamic_sampling and not has_groups:
            raise ValueError(
                "dynamic_sampling=True compares rewards within GRPO's groups. Remove search_rounds and "
                "rollouts_per_round, and keep num_generations above 1."
            )
        if self.normalizes_each_reward and (self.critic_sigmoid or not has_groups):
            raise ValueError(
                "multi_objective_aggregation='normalize_then_sum' centres rewards within GRPO's groups. Remove "
                "search_rounds, rollouts_per_round and critic_sigmoid, and keep num_generations above 1."
            )

    def _check_loss(self) -> None:
        scale = str(self.scale_rewards).lower()
        self.scale_rewards = {"true": "group", "false": "none"}.get(scale, scale)
        check_choice("scale_rewards", self.scale_rewards, ("group", "batch", "none"))
        check_choice("loss_type", self.loss_type, LOSS_TYPES)
        check_choice("importance_sampling_level", self.importance_sampling_level, ("token", "sequence"))
        check_choice("vllm_importance_sampling_mode", self.vllm_importance_sampling_mode, _VLLM_CORRECTIONS)
        low, high = self.vllm_importance_sampling_clip_min, self.vllm_importance_sampling_clip_max
        if low is not None and high is not None and low >= high:
            raise ValueError(f"vllm_importance_sampling_clip_min={low} is not below the largest, {high}. Lower it.")
        if self.corrects_vllm and self.sampling().is_truncated:
            raise ValueError(
                "vllm_importance_sampling_correction=True would take top_p, top_k, min_p, repetition_penalty or "
                "generation_kwargs for a difference between vLLM and the trainer. Remove those, or it."
            )
        check_fraction("top_entropy_quantile", self.top_entropy_quantile)
        check_fraction("ref_model_mixup_alpha", self.ref_model_mixup_alpha)
        if self.sync_ref_model and not self.beta:
            raise ValueError("sync_ref_model=True has no reference to move while beta=0. Set beta, or remove it.")

    def _check_values(self) -> None:
        self.search_settings()
        self.sampling()
        check_choice("vllm_mode", self.vllm_mode, ("colocate", "server"))
        check_count("critic_warmup_steps", self.critic_warmup_steps)
        counts = ["num_iterations", "num_generations", "ref_model_sync_steps", "dynamic_sampling_tries"]
        counts += ["max_completion_length", "per_device_eval_batch_size"]
        optional = ["search_rounds", "num_generations_eval", "per_device_generation_batch_size", "pad_to_multiple_of"]
        if self.max_tool_calling_iterations is not None:
            check_count("max_tool_calling_iterations", self.max_tool_calling_iterations)
        for name in counts + [name for name in optional if getattr(self, name) is not None]:
            check_count(name, getattr(self, name), minimum=1)
        numbers = ["learning_rate", "critic_learning_rate", "epsilon", "beta", "entropy_coef", "tool_timeout"]
        numbers += ["sapo_temperature_neg", "sapo_temperature_pos"]
        numbers += ["vespo_k_pos", "vespo_lambda_pos", "vespo_k_neg", "vespo_lambda_neg"]
        optional = ["epsilon_high", "clip_range_vf", "delta", "router_aux_loss_coef"]
        for name in numbers + [name for name in optional if getattr(self, name) is not None]:
            if not is_number_in(getattr(self, name), 0, math.inf):
                raise ValueError(f"{name}={getattr(self, name)!r} is not allowed. Use a number of at least 0.")
        if self.temperature == 0:
            raise ValueError("temperature=0 would draw the same token in every branch. Use a positive temperature.")
        if self.num_mini_batches > self.rollouts_per_step:
            raise ValueError(
                f"num_mini_batches={self.num_mini_batches} exceeds the {self.rollouts_per_step} rollouts of an update. "
                "Lower it, or raise rollouts_per_round."
            )
        if self.branch_no_later_than is not None and "\b" in self.branch_no_later_than:
            raise ValueError(
                f"branch_no_later_than={self.branch_no_later_than!r} holds a backspace. "
                r"Write r'\boxed' in Python, and '\boxed' in single quotes in YAML."
            )
