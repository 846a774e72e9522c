"""Whether a model makes the same of a tree as of its rows."""

import logging
from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import torch

from llm_ttpo.modules import without_adapters
from llm_ttpo.sharing.attention import TreeAttention, attending, decoder_of, on_hidden_states
from llm_ttpo.sharing.packing import pack

logger = logging.getLogger(__name__)

# Of a token's hidden state, relative to its size.
TOLERANCE, HALF_PRECISION_TOLERANCE = 1e-3, 0.1
# A model may count places rather than depths only from some length on, so a tree this much larger is checked again.
GROWTH = 1.25
_PROBE_LENGTH = 8

_checked_up_to = WeakKeyDictionary[Any, int | None]()
"""For each model the size of a tree, or None if it must take rows."""


def forbid_sharing(model: Any) -> None:
    _checked_up_to[without_adapters(model)] = None


def can_share(
    model: Any, groups: Sequence[Sequence[list[int]]], gather: Callable[[Any], list[Any]] = lambda own: [own]
) -> bool:
    """:param groups: the sequences of each tree that is about to be run
    :param gather: from all ranks, if each pass of the model waits for them all
    """
    base = without_adapters(model)
    checked = _checked_up_to.setdefault(base, 0)
    sizes = [0 if checked is None else len(pack(group).tokens) for group in groups]
    size = max(sizes, default=0)
    states = gather(None if checked is None else size > GROWTH * checked)
    if None in states or not any(states):
        return None not in states
    agrees = all(gather(_agrees(model, list(groups[sizes.index(size)]) if groups else [[0, 0]])))
    _checked_up_to[base] = max(size, checked or 0) if agrees else None
    if not agrees:
        logger.warning("A %s can't share prefixes, so it runs on padded rows.", type(base).__name__)
    return agrees


@torch.no_grad()
def _agrees(model: Any, sequences: list[list[int]]) -> bool:
    """The tree gets one more branch, which leaves its last sequence and is placed after it. Both are compared."""
    # A convolution mixes a branch with its neighbour, perhaps by less than half precision lets us see.
    if any(isinstance(each, torch.nn.Conv1d) for each in decoder_of(model).modules()):
        return False
    last, highest = max(sequences), model.get_input_embeddings().weight.shape[0] - 1
    fork = max(len(last) // 2, len(last) - _PROBE_LENGTH)
    probe = last[:fork] + [min(token + 1, highest) for token in last[fork:]]
    packed = pack([*sequences, last, probe])
    seen, types = list[torch.Tensor](), set[torch.dtype]()

    def note(hidden: torch.Tensor) -> torch.Tensor:
        seen.append(hidden.float())
        return hidden[:, :1]

    def attend(*arguments: Any) -> torch.Tensor:
        types.add(arguments[2].dtype)
        return tree(*arguments)

    tree = TreeAttention(packed, model.device)
    with on_hidden_states(model, note):
        model(input_ids=torch.tensor([last, probe], device=model.device), use_cache=False)
        try:
            with attending(model, attend):
                model(**tree.inputs)
        except torch.OutOfMemoryError:
            raise
        except Exception:  # A model with attention of its own may do anything with our mask.
            return False
    if len(seen) != 2 or not types:
        return False
    in_rows, in_tree = seen[0], torch.stack([seen[1][0, path] for path in packed.paths[-2:]])
    tolerance = HALF_PRECISION_TOLERANCE if types & {torch.bfloat16, torch.float16} else TOLERANCE
    return bool(((in_tree - in_rows).norm(dim=-1) <= tolerance * in_rows.norm(dim=-1)).all())
