"""Generation with vLLM, in this process or on a server. vLLM is imported only when one of these is used."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

from llm_ttpo.generation.base import Request, Sampling
from llm_ttpo.trl_parts import vllm_client_class
from ttpo_core.extras import require

# The most requests that wait at the server at once. vLLM batches up to 1,024 sequences by default.
SERVER_CONCURRENCY = 512


def _sampling_arguments(sampling: Sampling, request: Request, extra: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "temperature": sampling.temperature,
        "top_p": sampling.top_p,
        "top_k": sampling.top_k,
        "min_p": sampling.min_p or 0.0,
        "repetition_penalty": sampling.repetition_penalty,
        "stop_token_ids": list(sampling.stop_token_ids),
        **extra,
        "max_tokens": request.max_new_tokens,
        "seed": request.seed,
    }


class VLLMGenerator:
    """Samples from a vLLM engine in this process.

    :param llm: a ``vllm.LLM``
    :param sampling: how tokens are drawn
    :param generation_kwargs: further arguments of ``vllm.SamplingParams``
    """

    def __init__(self, llm: Any, sampling: Sampling, generation_kwargs: Mapping[str, Any] | None = None):
        self.llm = llm
        self.sampling = sampling
        self.generation_kwargs = dict(generation_kwargs or {})

    @classmethod
    def from_pretrained(cls, name_or_path: str, sampling: Sampling, **engine_kwargs: Any) -> Self:
        """Start an engine with prefix caching on. ``engine_kwargs`` go to ``vllm.LLM``."""
        require("vllm", "vllm")
        from vllm import LLM

        return cls(LLM(model=str(name_or_path), **{"enable_prefix_caching": True, **engine_kwargs}), sampling)

    def generate(self, requests: Sequence[Request]) -> list[list[int]]:
        from vllm import SamplingParams

        if not requests:
            return []
        prompts = [{"prompt_token_ids": request.token_ids} for request in requests]
        extra = {"detokenize": "stop" in self.generation_kwargs, **self.generation_kwargs}
        parameters = [SamplingParams(**_sampling_arguments(self.sampling, request, extra)) for request in requests]
        return [list(result.outputs[0].token_ids) for result in self.llm.generate(prompts, parameters, use_tqdm=False)]


class VLLMServerGenerator:
    """Samples from a vLLM server. A call has one budget, so each request is a call; the server batches them.

    :param client: TRL's ``VLLMClient``
    :param sampling: how tokens are drawn
    :param generation_kwargs: further sampling arguments for the server
    """

    def __init__(self, client: Any, sampling: Sampling, generation_kwargs: Mapping[str, Any] | None = None):
        from requests.adapters import HTTPAdapter

        self.client = client
        self.sampling = sampling
        self.generation_kwargs = dict(generation_kwargs or {})
        retries = client.session.get_adapter(client.base_url).max_retries
        client.session.mount(client.base_url, HTTPAdapter(max_retries=retries, pool_maxsize=SERVER_CONCURRENCY))

    @classmethod
    def connect(cls, base_url: str, sampling: Sampling, timeout: float = 240.0) -> Self:
        """Wait up to ``timeout`` seconds for the server at ``base_url``, such as ``http://127.0.0.1:8000``."""
        require("vllm", "vllm")

        return cls(vllm_client_class()(base_url=base_url, connection_timeout=timeout), sampling)

    def generate(self, requests: Sequence[Request]) -> list[list[int]]:
        with ThreadPoolExecutor(SERVER_CONCURRENCY) as pool:
            return list(pool.map(self._call, requests))

    def _call(self, request: Request) -> list[int]:
        arguments = _sampling_arguments(self.sampling, request, self.generation_kwargs)
        reply = self.client.generate([request.token_ids], logprobs=None, generation_kwargs=arguments)
        return list(reply["completion_ids"][0])
