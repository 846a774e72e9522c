"""Keys and values for decoding, in which all the responses to a context read one copy of it."""

from bisect import bisect_left, insort
from collections import Counter, deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from llm_ttpo.sharing import Mask, TreeAttention, attending, common_length, inputs_at, pack

_GROWTH = 32  # The responses' buffers get room for this many more tokens at a time.

Layers = list[list[Tensor]]
"""For each call of attention in a pass, its keys and its values. Their last axes are ``[heads, tokens, size]``."""


class Read(NamedTuple):
    tokens: list[int]
    pieces: tuple[Layers, ...]
    cost: float


class Memory:
    """What was read under the present weights, for branches and later turns. The oldest is forgotten first."""

    def __init__(self) -> None:
        self.room = 0
        """In tokens."""
        self._by_tokens, self._by_age, self._used = list[Read](), deque[Read](), 0.0

    def add(self, read: Read) -> None:
        if self.recall(read.tokens)[0] == len(read.tokens):
            return
        insort(self._by_tokens, read, key=_tokens_of)
        self._by_age.append(read)
        self._used += read.cost
        while self._used > self.room and self._by_age:
            self._used -= (oldest := self._by_age.popleft()).cost
            del self._by_tokens[bisect_left(self._by_tokens, oldest.tokens, key=_tokens_of)]

    def recall(self, tokens: list[int]) -> tuple[int, tuple[Layers, ...]]:
        """How many of the first tokens are known, and pieces that begin with them."""
        place = bisect_left(self._by_tokens, tokens, key=_tokens_of)
        near = self._by_tokens[max(place - 1, 0) : place + 1]
        found = [(common_length(tokens, each.tokens), each.pieces) for each in near]
        return max(found, key=lambda pair: pair[0], default=(0, ()))


def _tokens_of(read: Read) -> list[int]:
    return read.tokens


class SharedCache:
    """Reads the contexts as one tree. Each later pass takes the next token of every row, as one short sequence.

    :param contexts: the distinct ones
    :param of_row: each row's context
    """

    def __init__(self, model: Any, contexts: list[list[int]], of_row: list[int], memory: Memory | None):
        self._model, self._memory, self._device = model, memory, model.device
        self._texts, self._of_row = contexts, np.array(of_row)
        self._sizes = np.bincount(of_row)
        self._contexts: Layers = []
        self._own: Layers = []
        self._steps = self._call = 0
        self._seat()

    def start(self) -> Tensor:
        """Each row's first logits."""
        # The last token is read again, for its logits.
        recalled = [self._memory.recall(text[:-1]) if self._memory else (0, ()) for text in self._texts]
        packed = pack(self._texts, [count for count, _ in recalled])
        tree, width = TreeAttention(packed, self._device), max(map(len, self._texts))
        paths = self._tensor([path[np.minimum(np.arange(width), len(path) - 1)] for path in packed.paths])

        def attend(query: Tensor, key: Tensor, value: Tensor, scale: float | None, mask: Mask) -> Tensor:
            call = len(self._contexts)
            key, value = (
                torch.cat([*(_first(count, pieces, call, kind) for count, pieces in recalled if count), new])
                for kind, new in enumerate((key, value))
            )
            self._contexts.append([each[paths.to(each.device)].transpose(1, 2).contiguous() for each in (key, value)])
            self._own.append([each[self._groups, :, :0] for each in self._contexts[-1]])
            return tree(query, key, value, scale, mask)

        with attending(self._model, attend, paths[:, -1] - packed.known):
            return self._model(**tree.inputs).logits[0, self._groups]

    def step(self, tokens: Tensor) -> Tensor:
        self._call, self._steps = 0, self._steps + 1
        with attending(self._model, self._attend):
            return self._model(**inputs_at(tokens, self._lengths + self._steps - 1)).logits[0]

    def keep(self, rows: list[int], drawn: Sequence[list[int]]) -> None:
        """Drop all other rows. ``drawn`` has the tokens of every row."""
        if self._memory is not None:
            for row in sorted(set(range(len(drawn))) - set(rows)):
                text, group = self._texts[self._of_row[row]], self._of_row[row]
                context = [[each[group, :, : len(text)] for each in layer] for layer in self._contexts]
                own = [[each[row, :, : self._steps].clone() for each in layer] for layer in self._own]
                cost = self._steps + self._contexts[0][0].shape[2] / self._sizes[group]
                self._memory.add(Read(text + drawn[row][:-1], (context, own), cost))
        if not rows:
            return
        self._of_row = self._of_row[rows]
        _select(self._own, rows)
        if 2 * len(alive := np.unique(self._of_row)) <= len(self._texts):
            self._texts, self._sizes = [self._texts[group] for group in alive], self._sizes[alive]
            self._of_row = np.searchsorted(alive, self._of_row)
            _select(self._contexts, alive.tolist())
        self._seat()

    def _seat(self) -> None:
        """Give each row a seat among those of its context. A free seat repeats the first row, and is never read."""
        members, seats, taken = np.zeros((len(self._texts), np.bincount(self._of_row).max()), int), [], Counter[int]()
        for row, group in enumerate(self._of_row):
            members[group, taken[group]] = row
            seats.append(taken[group])
            taken[group] += 1
        self._members, self._groups, self._seats = map(self._tensor, (members, self._of_row, seats))
        self._lengths = self._tensor([len(self._texts[group]) for group in self._of_row])

    def _tensor(self, numbers: Any) -> Tensor:
        return torch.from_numpy(np.array(numbers)).to(self._device)

    def _attend(self, query: Tensor, key: Tensor, value: Tensor, scale: float | None, mask: Mask) -> Tensor:
        (keys, values), own, steps = self._contexts[self._call], self._own[self._call], self._steps
        self._call += 1
        for kind, new in enumerate((key, value)):
            if own[kind].shape[2] < steps:
                own[kind] = torch.nn.functional.pad(own[kind], (0, 0, 0, _GROWTH))
            own[kind][:, :, steps - 1] = new
        if query.device not in mask.made:
            mask.made[query.device] = self._hidden(mask, keys.shape[2]).to(query.device)
        query = query.unflatten(1, (key.shape[1], -1)) * (query.shape[2] ** -0.5 if scale is None else scale)
        scores = torch.cat([self._by_context(query, keys.mT), query @ own[0][:, :, :steps].mT], dim=-1)
        shares = scores.masked_fill_(mask.made[query.device], -torch.inf).softmax(-1, torch.float32).to(value.dtype)
        mixed = self._by_context(shares[..., :-steps], values) + shares[..., -steps:] @ own[1][:, :, :steps]
        return mixed.flatten(1, 2)

    def _by_context(self, of_rows: Tensor, matrices: Tensor) -> Tensor:
        """Multiply ``[rows, heads, queries, n]`` by each row's context's ``[heads, n, m]``, without copying that."""
        if len(matrices) == 1:
            product = of_rows.transpose(0, 1).flatten(1, 2) @ matrices[0]
            return product.unflatten(1, (len(of_rows), -1)).transpose(0, 1)
        members, groups, seats = (each.to(of_rows.device) for each in (self._members, self._groups, self._seats))
        product = of_rows[members].transpose(1, 2).flatten(2, 3) @ matrices
        return product.unflatten(2, (members.shape[1], -1))[groups, :, seats]

    def _hidden(self, mask: Mask, width: int) -> Tensor:
        """What each row may not see, of its padded context and then of its own tokens."""
        lengths = self._lengths[:, None]
        places = torch.arange(width + self._steps, device=self._device)
        depths = torch.where(places < width, places, places - width + lengths)
        allowed = mask.allows(lengths + self._steps - 1, depths) & ((places < lengths) | (places >= width))
        return ~allowed[:, None, None]


def _first(count: int, pieces: tuple[Layers, ...], call: int, kind: int) -> Tensor:
    return torch.cat([piece[call][kind] for piece in pieces], dim=1)[:, :count].transpose(0, 1)


def _select(layers: Layers, rows: list[int]) -> None:
    for layer in layers:  # One at a time, so that two copies of them all are never held.
        layer[:] = [each[rows] for each in layer]
