"""A rule for how late in a response a branch may start."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

BranchLimit = Callable[[Sequence[int]], int | None]
"""From a whole response to the longest prefix that a branch may keep, or None for no limit."""


class NoLaterThan:
    r"""A branch must redraw the token in which a text first begins, or an earlier one.

    For maths, ``NoLaterThan(tokenizer, r"\boxed")`` stops the search from keeping the reasoning and only
    guessing at the final answer again.
    """

    def __init__(self, tokenizer: Any, text: str):
        if not isinstance(text, str) or not text:
            raise ValueError(f"{text!r} can't mark the latest branch point. Give a text, or None for no limit.")
        self.tokenizer = tokenizer
        self.text = text
        self._pieces = _Pieces(tokenizer)

    def __call__(self, response: Sequence[int]) -> int | None:
        if not self.text.isascii():
            return self._find_by_decoding(response)
        pieces = list(map(self._pieces.__getitem__, response))
        position = "".join(pieces).find(self.text)
        return None if position < 0 else bisect_right(list(accumulate(map(len, pieces))), position)

    def _find_by_decoding(self, response: Sequence[int]) -> int | None:
        """Slower, but right when a character's bytes lie in several tokens."""

        def holds_text(start: int, stop: int) -> bool:
            return self.text in self._pieces.decode(response[start:stop])

        if not holds_text(0, len(response)):
            return None
        stop = bisect_left(range(len(response)), True, key=lambda stop: holds_text(0, stop))
        return next(start for start in reversed(range(stop)) if holds_text(start, stop))


class _Pieces(dict[int, str]):
    """The text of each token, decoded once."""

    def __init__(self, tokenizer: Any):
        self._tokenizer = tokenizer
        # SentencePiece drops a leading space at the start of a text, so tokens are decoded after another.
        self._lead = tokenizer.encode("a", add_special_tokens=False)
        self._lead_length = len(tokenizer.decode(self._lead))

    def decode(self, tokens: Sequence[int]) -> str:
        return self._tokenizer.decode([*self._lead, *tokens], clean_up_tokenization_spaces=False)[self._lead_length :]

    def __missing__(self, token: int) -> str:
        self[token] = self.decode([token])
        return self[token]
