"""Attention in which a token sees its ancestors alone, put into a model through transformers' two interfaces."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.attention.bias import causal_lower_right
from transformers import AttentionInterface, AttentionMaskInterface
from transformers.masking_utils import causal_mask_function

from llm_ttpo.modules import without_adapters
from llm_ttpo.sharing.packing import Packed

_NAME = "ttpo_tree"
_NOT_FOLLOWED = ("softcap", "s_aux", "position_bias")
# cuDNN's kernel is left out: it compiles anew for each shape.
_KERNELS = [SDPBackend.FLASH_ATTENTION, SDPBackend.EFFICIENT_ATTENTION, SDPBackend.MATH]
_SHORTEST_IN_A_BLOCK = 0.7  # of its longest

Attend = Callable[[Tensor, Tensor, Tensor, float | None, "Mask"], Tensor]
"""Takes queries, keys and values as ``[tokens, heads, size]``, the scale and the mask. Returns the same shape."""
_attend = ContextVar[Attend]("attend")


@dataclass(eq=False)
class Mask:
    """Stands in for a mask. It has the model's own rule, such as a sliding window, to apply to depths."""

    attend: Attend
    rule: Callable[..., Tensor]
    made: dict[Any, Any] = field(default_factory=dict)
    """What one layer has worked out for the others."""

    @property
    def is_causal(self) -> bool:
        return self.rule is causal_mask_function

    def allows(self, query_depths: Tensor, key_depths: Tensor) -> Tensor:
        zero = query_depths.new_zeros(())
        return self.rule(zero, zero, query_depths, key_depths)


def _attention(
    module: Any, query: Tensor, key: Tensor, value: Tensor, attention_mask: Any, **options: Any
) -> tuple[Tensor, None]:
    if not isinstance(attention_mask, Mask) or any(options.get(name) is not None for name in _NOT_FOLLOWED):
        # The check notices this. An error would leave a sharded model in the middle of a pass.
        return value.new_full((1, query.shape[2], query.shape[1], value.shape[3]), torch.nan), None
    query, key, value = (each[0].transpose(0, 1).to(value.dtype) for each in (query, key, value))
    return attention_mask.attend(query, key, value, options.get("scaling"), attention_mask)[None], None


AttentionInterface.register(_NAME, _attention)
AttentionMaskInterface.register(_NAME, lambda mask_function, **_: Mask(_attend.get(), mask_function))


def decoder_of(model: Any) -> Any:
    return without_adapters(model).get_decoder()


@contextmanager
def on_hidden_states(model: Any, change: Callable[[Tensor], Tensor]) -> Iterator[None]:
    """Change what the model's head reads."""

    def hook(module: Any, inputs: Any, output: Any) -> None:
        if hasattr(output, "last_hidden_state"):  # The check notices where there is none.
            output.last_hidden_state = change(output.last_hidden_state)

    with decoder_of(model).register_forward_hook(hook):
        yield


@contextmanager
def attending(model: Any, attend: Attend, picks: Tensor | None = None) -> Iterator[None]:
    """It must last through the backward pass, which runs checkpointed layers again.

    :param picks: the places that the model's head reads, in place of all
    """
    config = decoder_of(model).config
    before, config._attn_implementation, token = config._attn_implementation, _NAME, _attend.set(attend)
    try:
        with nullcontext() if picks is None else on_hidden_states(model, lambda h: h[:, picks.to(h.device)]):
            yield
    finally:
        config._attn_implementation = before
        _attend.reset(token)


def inputs_at(tokens: Tensor, depths: Tensor) -> dict[str, Any]:
    """Without a mask, transformers would take each drop in depth for the start of another text."""
    ids, positions = tokens.view(1, -1), depths.view(1, -1)
    return {"input_ids": ids, "position_ids": positions, "attention_mask": torch.ones_like(ids), "use_cache": False}


class _Block(NamedTuple):
    """Sequences whose own tokens start at one depth. Padded on the right, they need no mask but the causal one."""

    rows: int
    start: int
    length: int


class TreeAttention:
    """Each sequence's own tokens attend to its path. One mask over the whole tree would cost the square of its size."""

    def __init__(self, packed: Packed, device: torch.device):
        self.inputs = inputs_at(*(torch.from_numpy(each).to(device) for each in (packed.tokens, packed.depths)))
        pairs = [(start, path) for start, path in zip(packed.starts, packed.paths, strict=True) if start < len(path)]
        self._blocks: list[_Block] = []
        queries, keys, back, count = [], [], np.empty(len(packed.tokens), int), 0
        for start, path in sorted(pairs, key=lambda pair: (pair[0], -len(pair[1]))):
            length, last = len(path) - start, self._blocks[-1] if self._blocks else _Block(0, -1, 0)
            if last.start == start and length >= _SHORTEST_IN_A_BLOCK * last.length:
                block = self._blocks[-1] = _Block(last.rows + 1, start, last.length)
            else:
                self._blocks.append(block := _Block(1, start, length))
            keys.append(path[np.minimum(np.arange(start + block.length), len(path) - 1)])
            queries.append(keys[-1][start:] - packed.known)
            back[queries[-1][:length]] = count + np.arange(length)
            count += block.length
        indices = (np.concatenate(queries), np.concatenate(keys), back)
        self._queries, self._keys, self._back = (torch.from_numpy(each).to(device) for each in indices)

    def __call__(self, query: Tensor, key: Tensor, value: Tensor, scale: float | None, mask: Mask) -> Tensor:
        device, outputs = query.device, []
        queries = query.index_select(0, self._queries.to(device)).split([b.rows * b.length for b in self._blocks])
        sizes = [block.rows * (block.start + block.length) for block in self._blocks]
        keys, values = (each.index_select(0, self._keys.to(device)).split(sizes) for each in (key, value))
        for block, *parts in zip(self._blocks, queries, keys, values, strict=True):
            q, k, v = (each.unflatten(0, (block.rows, -1)).transpose(1, 2) for each in parts)
            if (block, device) not in mask.made:
                mask.made[block, device] = _masking(block, mask, device)
            outputs.append(_fused(q, k, v, scale, mask.made[block, device]).transpose(1, 2).flatten(0, 1))
        return torch.cat(outputs).index_select(0, self._back.to(device))


def _masking(block: _Block, mask: Mask, device: torch.device) -> dict[str, Any]:
    if not mask.is_causal:
        depths = torch.arange(block.start + block.length, device=device)
        allowed = mask.allows(depths[block.start :, None], depths[None])
        if not allowed.equal(depths[block.start :, None] >= depths):
            return {"attn_mask": allowed}
    if block.start:
        return {"attn_mask": causal_lower_right(block.length, block.start + block.length)}
    return {"is_causal": True}


def _fused(query: Tensor, key: Tensor, value: Tensor, scale: float | None, masking: dict[str, Any]) -> Tensor:
    attend, repeats = torch.nn.functional.scaled_dot_product_attention, query.shape[1] // key.shape[1]
    if not query.is_cuda:
        return attend(query, key, value, scale=scale, enable_gqa=repeats > 1, **masking)
    # Only flash attention takes grouped heads, and it takes neither float32 nor a mask of our own.
    if repeats > 1 and (query.dtype == torch.float32 or type(masking.get("attn_mask")) is Tensor):
        key, value = (each.repeat_interleave(repeats, dim=1) for each in (key, value))
    with sdpa_kernel(_KERNELS):
        return attend(query, key, value, scale=scale, enable_gqa=key.shape[1] < query.shape[1], **masking)
