"""Whether a training problem is an evaluation problem, perhaps with an instruction before or after it."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator

MAX_SENTENCES = 6  # of an instruction, at either end
_BREAK = re.compile(r"\n|(?<=[.?!:])\s|\s(?=[A-Z][a-z']+ )")


def compact(text: str) -> str:
    return "".join(unicodedata.normalize("NFC", text).casefold().split())


def _sentences(text: str) -> list[str]:
    return [sentence for sentence in map(compact, _BREAK.split(text)) if sentence]


def _middles(sentences: list[str]) -> Iterator[str]:
    for start in range(min(MAX_SENTENCES + 1, len(sentences))):
        for stop in range(max(start + 1, len(sentences) - MAX_SENTENCES), len(sentences) + 1):
            yield "".join(sentences[start:stop])


class HeldOut:
    """``text in held_out`` asks. Sentences that many evaluation problems begin or end with are instructions."""

    def __init__(self, texts: Iterable[str]):
        problems = list(map(_sentences, texts))
        counts = Counter(sentence for sentences in problems for sentence in set(sentences))
        # A benchmark is usually one of several here, so an instruction need not be in all problems.
        common = {sentence for sentence, count in counts.items() if count >= max(3, len(problems) / 50)}
        self._keys = {"".join(sentences) for sentences in problems}
        for sentences in problems:
            if own := [place for place, sentence in enumerate(sentences) if sentence not in common]:
                self._keys.add("".join(sentences[: own[-1] + 1]))
                self._keys.add("".join(sentences[own[0] : own[-1] + 1]))

    def __contains__(self, text: str) -> bool:
        return bool(self._keys) and not self._keys.isdisjoint(_middles(_sentences(text)))
