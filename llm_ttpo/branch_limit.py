"""A rule for how late in a response a branch may start."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from itertools import compress, count
from typing import Any

BranchLimit = Callable[[Sequence[int]], int | None]
"""From a whole response to the longest prefix that a branch may keep, or None for no limit."""


class NoLaterThan:
    r"""A branch must redraw the token in which a text first begins, or an earlier one.

    For maths, ``NoLaterThan(tokenizer, r"\boxed")`` stops the search from keeping the reasoning and only
    guessing at the final answer again. The vocabulary is decoded once, here, so that no response has to be.
    """

    def __init__(self, tokenizer: Any, text: str):
        if not isinstance(text, str) or not text:
            raise ValueError(f"{text!r} can't mark the latest branch point. Give a text, or None for no limit.")
        self.tokenizer = tokenizer
        self.text = text
        # SentencePiece drops a leading space at the start of a text, so tokens are decoded after another.
        self._lead = tokenizer.encode("a", add_special_tokens=False)
        self._lead_length = len(tokenizer.decode(self._lead))
        self._pieces = {token: self._decode([token]) for token in range(len(tokenizer) if text.isascii() else 0)}
        openings = tuple(text[:length] for length in range(1, len(text)))
        self._may_begin = {token for token, piece in self._pieces.items() if text in piece or piece.endswith(openings)}

    def __call__(self, response: Sequence[int]) -> int | None:
        if not self.text.isascii():
            return self._find_by_decoding(response)
        for position in compress(count(), map(self._may_begin.__contains__, response)):
            pieces = [self._pieces.get(token, "") for token in response[position : position + len(self.text)]]
            if 0 <= "".join(pieces).find(self.text) < len(pieces[0]):
                return position
        return None

    def _find_by_decoding(self, response: Sequence[int]) -> int | None:
        """Slower, but right when a character's bytes lie in several tokens."""

        def holds_text(start: int, stop: int) -> bool:
            return self.text in self._decode(response[start:stop])

        if not holds_text(0, len(response)):
            return None
        stop = bisect_left(range(len(response)), True, key=lambda stop: holds_text(0, stop))
        return next(start for start in reversed(range(stop)) if holds_text(start, stop))

    def _decode(self, tokens: Sequence[int]) -> str:
        return self.tokenizer.decode([*self._lead, *tokens], clean_up_tokenization_spaces=False)[self._lead_length :]
