"""The options of test-time search."""

# ruff: noqa: RUF009 (option returns a dataclass field)

from dataclasses import dataclass, field
from typing import Any

from ttpo_core import SearchSettings
from ttpo_core.checks import check_choice, check_count


def option(default: Any, meaning: str) -> Any:
    """A dataclass field that ``--help`` can describe."""
    return field(default=default, metadata={"help": meaning})


@dataclass(frozen=True, kw_only=True)
class SearchConfig:
    """How a :class:`Searcher` searches and samples. The defaults of the search and the sampling are the paper's."""

    credit: str | None = option(
        None, "'siblings' searches by reward with no critic. By default as the model was trained."
    )
    max_searches: int = option(3, "The most branches of one tree.")
    gae_lambda: float = option(0.999, "GAE's lambda.")
    branch_no_later_than: str | None = option(None, r"A text such as '\boxed'. No branch starts after it first begins.")

    max_completion_length: int = option(2048, "The most tokens in a response, prefix and suffix together.")
    temperature: float = option(1.0, "The sampling temperature.")
    top_p: float = option(0.95, "Nucleus sampling. 1 keeps every token.")
    top_k: int = option(0, "Keep this many tokens. 0 keeps every token.")
    chat_template_kwargs: dict[str, Any] | None = option(None, "For apply_chat_template.")
    seed: int = option(0, "The seed of all sampling.")

    batch_size: int | None = option(None, "Rollouts generated and saved at once: 32 by default, or 2048 with vLLM.")
    critic_batch_size: int = option(8, "Rows in one forward pass of the critic or of a reward model.")
    device: str | None = option(None, "Such as cuda:1. By default the first GPU, if there is one.")
    dtype: str | None = option(None, "float32, bfloat16 or float16. By default bfloat16 on a GPU that has it.")
    trust_remote_code: bool = option(False, "Allow models and tokenizers that bring their own code.")
    progress_bar: bool = option(True, "Show a progress bar.")

    use_vllm: bool = option(False, "Generate with vLLM instead of transformers.")
    vllm_server_base_url: str | None = option(None, "A running vLLM server that serves the policy.")
    vllm_gpu_memory_utilization: float = option(0.6, "The engine's share of GPU memory. The critic needs the rest.")
    vllm_tensor_parallel_size: int = option(1, "The GPUs that share the engine.")
    vllm_max_model_length: int | None = option(None, "The engine's context length.")
    vllm_engine_kwargs: dict[str, Any] | None = option(None, "Further arguments of vllm.LLM.")

    def __post_init__(self) -> None:
        self.search_settings("reward")
        if self.credit is not None:
            check_choice("credit", self.credit, ("critic", "siblings"))
        check_count("seed", self.seed)
        for name in ("max_completion_length", "critic_batch_size", "vllm_tensor_parallel_size"):
            check_count(name, getattr(self, name), 1)
        if self.batch_size is not None:
            check_count("batch_size", self.batch_size, 1)
        if self.dtype is not None:
            check_choice("dtype", self.dtype, ("float32", "bfloat16", "float16"))
        if self.vllm_server_base_url and not self.use_vllm:
            raise ValueError(f"vllm_server_base_url={self.vllm_server_base_url!r} has no effect. Set use_vllm too.")

    def search_settings(self, method: str) -> SearchSettings:
        """The paper's test-time search: max backup, no length penalty, and no cap on the share of searched trees."""
        if method == "independent":
            return SearchSettings(max_searches=0)
        baseline = "mean" if method == "value" else "zero"
        return SearchSettings(
            guidance=method, baseline=baseline, max_searches=self.max_searches, gae_lambda=self.gae_lambda
        )

    def settings_to_record(self, method: str) -> dict[str, Any]:
        """The options that change what is sampled, and so must not change when a run is resumed."""
        names = ["max_completion_length", "temperature", "top_p", "top_k", "seed"]
        if method != "independent":
            names += ["max_searches", "gae_lambda", "branch_no_later_than"]
        return {name: getattr(self, name) for name in names} | {"chat_template_kwargs": self.chat_template_kwargs or {}}
