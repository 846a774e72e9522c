"""Generation with vLLM, in this process or on a server. vLLM is imported only when one of these is used."""

import math
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from typing_extensions import Self

from llm_ttpo.generation.base import Draw, Request, Sampling
from llm_ttpo.trl_parts import vllm_client_class
from ttpo_core.extras import require

# The most requests that wait at the server at once. vLLM batches up to 1,024 sequences by default.
SERVER_CONCURRENCY = 512
# vLLM gives only the likeliest tokens' probabilities. An entropy is of these, with all others as one more.
ENTROPY_TOKENS = 5


def _wanted_log_probs(sampling: Sampling) -> int | None:
    return ENTROPY_TOKENS if sampling.with_entropies else 0 if sampling.with_log_probs else None


def _draw_of(tokens: Iterable[int], tables: list[dict[int, float | None]] | None) -> Draw:
    """:param tables: for each token, the log-probabilities of it and of the likeliest ones"""
    draw = Draw(tokens)
    if tables is not None:
        known = [
            {token: each for token, each in table.items() if each is not None and each == each} for table in tables
        ]
        draw.log_probs = [table.get(token, math.nan) for token, table in zip(draw, known, strict=True)]
        draw.entropies = [_entropy(sorted(table.values())[-ENTROPY_TOKENS:]) for table in known]
    return draw


def _entropy(log_probs: list[float]) -> float:
    chances = [math.exp(each) for each in log_probs]
    return -sum(chance * math.log(chance) for chance in (*chances, 1 - sum(chances)) if chance > 0)


def _sampling_arguments(sampling: Sampling, request: Request, extra: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "temperature": sampling.temperature,
        "top_p": sampling.top_p,
        "top_k": sampling.top_k,
        "min_p": sampling.min_p or 0.0,
        "repetition_penalty": sampling.repetition_penalty,
        "stop_token_ids": list(sampling.stop_token_ids),
        "min_tokens": min(max(sampling.min_tokens - request.written, 0), request.max_new_tokens),
        **sampling.further,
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
        from vllm.sampling_params import StructuredOutputsParams

        if not requests:
            return []
        prompts = [{"prompt_token_ids": request.token_ids} for request in requests]
        extra = {**self.sampling.further, **self.generation_kwargs}
        extra.setdefault("detokenize", "stop" in extra)
        if isinstance(structure := extra.get("structured_outputs"), Mapping):
            extra["structured_outputs"] = StructuredOutputsParams(**structure)
        if (wanted := _wanted_log_probs(self.sampling)) is not None:
            extra["logprobs"] = wanted
        parameters = [SamplingParams(**_sampling_arguments(self.sampling, request, extra)) for request in requests]
        draws: list[list[int]] = []
        for result in self.llm.generate(prompts, parameters, use_tqdm=False):
            output, tables = result.outputs[0], None
            if wanted is not None:
                tables = [{token: each.logprob for token, each in table.items()} for table in output.logprobs]
            draws.append(_draw_of(output.token_ids, tables))
        return draws


def _check_log_probs_mode(client: Any, temperature: float) -> None:
    reply = client.session.get(f"{client.base_url}/server_info", params={"config_format": "json"})
    reply.raise_for_status()
    if (mode := reply.json()["vllm_config"]["model_config"]["logprobs_mode"]) != "processed_logprobs":
        raise ValueError(
            f"The vLLM server has logprobs_mode={mode!r}, which ignores temperature={temperature}, so the correction "
            "would weight tokens wrongly. Start it with --logprobs-mode processed_logprobs, or set "
            "vllm_importance_sampling_correction=False."
        )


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
        if sampling.with_log_probs and sampling.temperature != 1:
            _check_log_probs_mode(client, sampling.temperature)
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
        wanted, tables = _wanted_log_probs(self.sampling), None
        reply = self.client.generate([request.token_ids], logprobs=wanted, generation_kwargs=arguments)
        if wanted is not None:
            columns = zip(reply["logprob_token_ids"][0], reply["logprobs"][0], strict=True)
            tables = [dict(zip(tokens, log_probs, strict=True)) for tokens, log_probs in columns]
        return _draw_of(reply["completion_ids"][0], tables)
