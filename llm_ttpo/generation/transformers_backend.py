"""Generation with the transformers model itself."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from transformers import (
    LogitsProcessorList,
    MinPLogitsWarper,
    RepetitionPenaltyLogitsProcessor,
    TemperatureLogitsWarper,
    TopKLogitsWarper,
    TopPLogitsWarper,
)

from llm_ttpo.batching import group_by_length
from llm_ttpo.generation.base import Draw, Request, Sampling
from llm_ttpo.generation.options import EARLY_PROCESSORS, LATE_PROCESSORS
from llm_ttpo.modules import without_adapters


class TransformersGenerator:
    """Samples from a causal language model, and drops each row from the batch as soon as it ends.

    ``model.generate`` would carry every row along until the last one ends. A late branch would then cost as much
    as a whole response, and its positions could run past the model's limit.

    :param model: a causal language model, with or without PEFT adapters
    :param sampling: how tokens are drawn
    :param batch_size: the most rows in one batch, or None for no limit
    :param precision: gives the context to run the model in, such as autocast
    """

    def __init__(
        self, model: Any, sampling: Sampling, batch_size: int | None = None, precision: Callable[[], Any] = nullcontext
    ):
        self.model, self._precision = model, precision
        self.sampling = sampling
        self.batch_size = batch_size
        self._processors = _logits_processors(sampling)
        base = without_adapters(model)
        self._accepted = set(inspect.signature(type(base).forward).parameters)
        # Releases of transformers differ in the name.
        self._cache_name = next((name for name in ("cache", "past_key_values") if name in self._accepted), "")
        if not self._cache_name:
            raise ValueError(
                f"{type(base).__name__} takes no key-value cache, which generation needs. "
                "Use a decoder-only transformer, or generate with vLLM."
            )

    @torch.no_grad()
    def generate(self, requests: Sequence[Request]) -> list[list[int]]:
        results: list[list[int]] = [[] for _ in requests]
        lengths = [len(request.token_ids) for request in requests]
        was_training = self.model.training
        self.model.eval()
        try:
            for group in group_by_length(lengths, self.batch_size or max(1, len(requests))):
                for index, tokens in zip(group, self._decode([requests[index] for index in group]), strict=True):
                    results[index] = tokens
        finally:
            self.model.train(was_training)
        return results

    def _decode(self, requests: list[Request]) -> list[list[int]]:
        device = self.model.device
        rng = torch.Generator(device).manual_seed(requests[0].seed)
        history, mask = _pad_left([request.token_ids for request in requests], device)
        inputs, positions, cache = history, (mask.cumsum(1) - 1).clamp(min=0), None
        results: list[Any] = [Draw() for _ in requests]
        running = list(range(len(requests)))
        while True:
            with self._precision():
                logits, cache = self._forward(inputs, mask, positions, cache)
            if self.sampling.min_tokens:
                short = [requests[i].written + len(results[i]) < self.sampling.min_tokens for i in running]
                for token in self.sampling.stop_token_ids:
                    logits[short, token] = -torch.inf
            inputs = self._draw(scores := self._processors(history, logits), rng)
            if self.sampling.with_entropies:
                entropies = torch.special.entr(scores.softmax(dim=-1)).sum(dim=-1)
                for index, entropy in zip(running, entropies.tolist(), strict=True):
                    vars(results[index]).setdefault("entropies", []).append(entropy)
            keep = []
            for row, (index, token) in enumerate(zip(running, inputs[:, 0].tolist(), strict=True)):
                results[index].append(token)
                if token not in self.sampling.stop_token_ids and len(results[index]) < requests[index].max_new_tokens:
                    keep.append(row)
            if not keep:
                return results
            history = torch.cat([history, inputs], dim=1)
            mask = torch.cat([mask, torch.ones_like(inputs)], dim=1)
            positions = positions[:, -1:] + 1
            if len(keep) < len(running):
                rows = torch.tensor(keep, device=device)
                cache.reorder_cache(rows)
                inputs, history, mask, positions = inputs[rows], history[rows], mask[rows], positions[rows]
                running = [running[row] for row in keep]

    def _forward(
        self, inputs: torch.Tensor, mask: torch.Tensor, positions: torch.Tensor, cache: Any
    ) -> tuple[torch.Tensor, Any]:
        optional = {"position_ids": positions, "logits_to_keep": 1, self._cache_name: cache}
        arguments = {name: value for name, value in optional.items() if name in self._accepted}
        output = self.model(input_ids=inputs, attention_mask=mask, use_cache=True, **arguments)
        return output.logits[:, -1].float(), output["cache" if "cache" in output else "past_key_values"]

    def _draw(self, scores: torch.Tensor, rng: torch.Generator) -> torch.Tensor:
        if self.sampling.temperature == 0:
            return scores.argmax(dim=-1, keepdim=True)
        return torch.multinomial(scores.softmax(dim=-1), 1, generator=rng)


def _pad_left(rows: list[list[int]], device: torch.device) -> tuple[torch.Tensor, torch.Tensor]:
    width = max(map(len, rows))
    # Padding repeats the row's first token, so that the repetition penalty sees no foreign one.
    ids = [row[:1] * (width - len(row)) + row for row in rows]
    mask = [[0] * (width - len(row)) + [1] * len(row) for row in rows]
    return torch.tensor(ids, device=device), torch.tensor(mask, device=device)


def _logits_processors(sampling: Sampling) -> Any:
    processors = LogitsProcessorList()
    if sampling.repetition_penalty != 1:
        processors.append(RepetitionPenaltyLogitsProcessor(float(sampling.repetition_penalty)))
    processors += [make(sampling.further[name]) for name, make in EARLY_PROCESSORS.items() if name in sampling.further]
    if sampling.temperature not in (0, 1):
        processors.append(TemperatureLogitsWarper(float(sampling.temperature)))
    if sampling.top_k:
        processors.append(TopKLogitsWarper(sampling.top_k))
    if sampling.top_p < 1:
        processors.append(TopPLogitsWarper(sampling.top_p))
    if sampling.min_p:
        processors.append(MinPLogitsWarper(sampling.min_p))
    processors += [make(sampling.further[name]) for name, make in LATE_PROCESSORS.items() if name in sampling.further]
    return processors
