"""Generation with the transformers model itself."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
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

from llm_ttpo.generation.base import Draw, Request, Sampling
from llm_ttpo.generation.options import EARLY_PROCESSORS, LATE_PROCESSORS
from llm_ttpo.generation.shared_cache import Memory, SharedCache
from llm_ttpo.modules import without_adapters
from llm_ttpo.sharing import can_share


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
        self._memory: Memory | None = None
        _accepted_by(model)

    @contextmanager
    def remembering(self) -> Iterator[None]:
        """Within it a request reuses the keys and values of earlier ones, so the weights must not change."""
        self._memory = Memory()
        try:
            yield
        finally:
            self._memory = None

    @torch.no_grad()
    def generate(self, requests: Sequence[Request]) -> list[list[int]]:
        results: list[list[int]] = [[] for _ in requests]
        # The longest come first, so that running out of memory happens early. Equal ones stay together.
        order = sorted(range(len(requests)), key=lambda i: (-len(requests[i].token_ids), requests[i].token_ids))
        size = self.batch_size or max(1, len(requests))
        was_training = self.model.training
        self.model.eval()
        try:
            for group in (order[first : first + size] for first in range(0, len(order), size)):
                for index, tokens in zip(group, self._decode([requests[index] for index in group]), strict=True):
                    results[index] = tokens
        finally:
            self.model.train(was_training)
        return results

    def _decode(self, requests: list[Request]) -> list[list[int]]:
        device = self.model.device
        rng = torch.Generator(device).manual_seed(requests[0].seed)
        history, _ = _pad_left([request.token_ids for request in requests], device)
        results: list[Any] = [Draw() for _ in requests]
        running = list(range(len(requests)))
        with self._precision():
            cache = self._cache_for(requests)
            logits = cache.start().float()
        while True:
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
            history = torch.cat([history, inputs], dim=1)
            if len(keep) < len(running):
                cache.keep(keep, [results[index] for index in running])
                inputs, history, running = inputs[keep], history[keep], [running[row] for row in keep]
            if not keep:
                return results
            with self._precision():
                logits = cache.step(inputs).float()

    def _cache_for(self, requests: list[Request]) -> "SharedCache | _RowCache":
        numbers: dict[tuple[int, ...], int] = {}
        of_row = [numbers.setdefault(tuple(request.token_ids), len(numbers)) for request in requests]
        contexts = list(map(list, numbers))
        if not can_share(self.model, [contexts]):
            return _RowCache(self.model, contexts, of_row)
        if self._memory is not None:  # As much as the largest batch could take in rows.
            longest = max(len(request.token_ids) + request.max_new_tokens for request in requests)
            self._memory.room = max(self._memory.room, len(requests) * longest)
        return SharedCache(self.model, contexts, of_row, self._memory)

    def _draw(self, scores: torch.Tensor, rng: torch.Generator) -> torch.Tensor:
        if self.sampling.temperature == 0:
            return scores.argmax(dim=-1, keepdim=True)
        return torch.multinomial(scores.softmax(dim=-1), 1, generator=rng)


class _RowCache:
    """The model's own cache, which any architecture can take. Equal contexts are still read once."""

    def __init__(self, model: Any, contexts: list[list[int]], of_row: list[int]):
        self._model, self._of_row, self._accepted = model, of_row, _accepted_by(model)
        self._inputs, self._mask = _pad_left(contexts, model.device)
        self._cache: Any = None

    def start(self) -> torch.Tensor:
        logits = self._forward(self._inputs)[self._of_row]
        self.keep(self._of_row, ())
        return logits

    def step(self, tokens: torch.Tensor) -> torch.Tensor:
        self._mask = torch.cat([self._mask, torch.ones_like(tokens)], dim=1)
        return self._forward(tokens)

    def keep(self, rows: list[int], drawn: Sequence[list[int]]) -> None:
        if rows:
            self._cache.reorder_cache(torch.tensor(rows, device=self._mask.device))
            self._mask = self._mask[rows]

    def _forward(self, inputs: torch.Tensor) -> torch.Tensor:
        name = "cache" if "cache" in self._accepted else "past_key_values"  # Releases of transformers differ.
        positions = (self._mask.cumsum(1) - 1).clamp(min=0)[:, -inputs.shape[1] :]
        optional = {"position_ids": positions, "logits_to_keep": 1, name: self._cache}
        arguments = {name: value for name, value in optional.items() if name in self._accepted}
        output = self._model(input_ids=inputs, attention_mask=self._mask, use_cache=True, **arguments)
        self._cache = output["cache" if "cache" in output else "past_key_values"]
        return output.logits[:, -1]


def _accepted_by(model: Any) -> set[str]:
    kind = type(without_adapters(model))
    names = set(inspect.signature(kind.forward).parameters)
    if not names & {"cache", "past_key_values"}:
        raise ValueError(
            f"{kind.__name__} takes no key-value cache, which generation needs. "
            "Use a decoder-only transformer, or generate with vLLM."
        )
    return names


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
