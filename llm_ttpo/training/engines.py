"""A generation back end that follows the policy as it trains."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from accelerate import Accelerator

from llm_ttpo.config import TTPOConfig
from llm_ttpo.generation import Generator, Request, Sampling, TransformersGenerator, VLLMGenerator, VLLMServerGenerator
from llm_ttpo.stopwatch import Stopwatch
from llm_ttpo.training.ranks import Ranks
from llm_ttpo.training.sharding import gathered
from llm_ttpo.trl_parts import vllm_generation_class
from ttpo_core.extras import require


class TransformersEngine:
    """The policy generates by itself, so there is nothing to keep in step."""

    def __init__(self, policy: Any, accelerator: Accelerator, args: TTPOConfig, sampling: Sampling):
        rows = args.per_device_generation_batch_size
        self._own = TransformersGenerator(policy, sampling, rows, accelerator.autocast)
        self.generator: Generator = self._own
        self.stale = True
        self._policy = policy
        self._accelerator = accelerator

    @contextmanager
    def awake(self, stopwatch: Stopwatch) -> Iterator[None]:
        with gathered(self._policy, self._accelerator), self._own.remembering():
            yield


class VLLMEngine:
    """TRL starts or reaches vLLM and sends it the weights. Requests go past TRL, which has one budget for all."""

    def __init__(self, policy: Any, accelerator: Accelerator, args: TTPOConfig, sampling: Sampling, tokenizer: Any):
        require("vllm", "vllm")

        if args.vllm_mode == "colocate" and not policy.name_or_path:
            raise ValueError("vLLM loads the model from disk, but it was built in memory. Save it and pass the folder.")
        ranks = Ranks(accelerator.process_index, accelerator.num_processes)
        parallel = args.vllm_tensor_parallel_size
        # The same on every rank, as ranks that share an engine must schedule alike.
        per_rank = Ranks(0, ranks.count).share(args.pace.rounds[0])
        rows = args.per_device_generation_batch_size or max(per_rank, args.per_device_eval_batch_size)
        names = ["mode", "model_impl", "gpu_memory_utilization", "max_model_length", "tensor_parallel_size"]
        names += ["enable_sleep_mode", "server_base_url", "server_host", "server_port", "server_timeout", "group_port"]
        options = {name: getattr(args, f"vllm_{name}") for name in names}
        self.trl = vllm_generation_class()(
            policy,
            accelerator,
            tokenizer,
            max_num_seqs=rows * parallel,
            trust_remote_code=args.trust_remote_code,
            **options,
        )
        self.stale = True
        """Whether the policy has changed since its weights were sent."""
        self._sleeps = args.vllm_mode == "colocate" and args.vllm_enable_sleep_mode

        self.generator: Generator
        if args.vllm_mode == "server":
            server = VLLMServerGenerator(self.trl.vllm_client, sampling) if ranks.index == 0 else None
            self.generator = SharedGenerator(server, sampling, ranks, every_rank_runs=False)
        elif parallel > 1:
            group = Ranks(ranks.index % parallel, parallel, self.trl.tp_group)
            self.generator = SharedGenerator(VLLMGenerator(self.trl.llm, sampling), sampling, group, True)
        else:
            self.generator = VLLMGenerator(self.trl.llm, sampling)

    @contextmanager
    def awake(self, stopwatch: Stopwatch) -> Iterator[None]:
        """Weights are sent once for all the rounds inside, which also share the prefix cache."""
        with stopwatch("sync_weights"):
            if self.stale or self._sleeps:
                self.trl.sync_weights()
                self.stale = False
            if self._sleeps:
                self.trl.llm.wake_up(tags=["kv_cache"])
        try:
            yield
        finally:
            if self._sleeps:
                self.trl.llm.sleep(level=2)


class SharedGenerator:
    """One generator for several ranks. All must call it in every round, even with no requests.

    :param generator: None on ranks that don't run it
    :param every_rank_runs: True for a tensor-parallel engine, False if only the first rank has the generator
    """

    def __init__(self, generator: Generator | None, sampling: Sampling, ranks: Ranks, every_rank_runs: bool):
        self.generator = generator
        self.sampling = sampling
        self.ranks = ranks
        self.every_rank_runs = every_rank_runs

    def generate(self, requests: Sequence[Request]) -> list[list[int]]:
        own, _ = self.ranks.place(len(requests))
        pooled = self.ranks.concatenate(list(requests))
        results = [] if self.generator is None else self.generator.generate(pooled)
        return (results if self.every_rank_runs else self.ranks.gather(results)[0])[own]
