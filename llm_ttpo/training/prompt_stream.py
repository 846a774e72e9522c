"""An endless stream of dataset rows, with a position that a checkpoint can hold."""

import math
from collections.abc import Iterator, Mapping, Sized
from itertools import islice
from typing import Any

import numpy as np

from llm_ttpo.prompts import Example, PromptEncoder, check_has_prompt
from llm_ttpo.training.ranks import Ranks


def is_streaming(dataset: Any) -> bool:
    return not ((isinstance(dataset, Sized) and hasattr(dataset, "select")) or isinstance(dataset, list | tuple))


def check_dataset(dataset: Any, name: str, encoder: PromptEncoder, needs_prompts: bool = True) -> bool:
    """Check the prompts before any work is done (of a stream, the first). Returns whether they are conversational.

    :param needs_prompts: False where an environment may write them
    """
    if isinstance(dataset, Mapping):
        raise ValueError(f"{name} has the splits {list(dataset)}. Pass one of them, such as dataset['train'].")
    first = next(iter(dataset), None)
    if not isinstance(first, Mapping):
        found = "is empty" if first is None else f"yields {type(first).__name__}, not rows"
        raise ValueError(f"{name} {found}. Give a datasets.Dataset or IterableDataset with a 'prompt' column.")
    if not needs_prompts and "prompt" not in first:
        return True
    check_has_prompt(first, name)
    if not is_streaming(dataset):
        prompts = dataset["prompt"] if hasattr(dataset, "select") else (row.get("prompt") for row in dataset)
        encoder.check_column(prompts, name)
    return encoder.encode([first])[0].is_conversational


class PromptStream:
    """Every rank reads the same stream and keeps its own part, so one position describes a run of any size.

    :param dataset: a ``datasets.Dataset``, an ``IterableDataset`` or a list of rows
    :param seed: for a new order on each pass, or None to keep the dataset's order
    :param repeats: how many times in a row each row is given
    """

    def __init__(self, dataset: Any, seed: int | None, repeats: int = 1):
        self.dataset = dataset
        self.seed = seed
        self.repeats = repeats
        self.size = None if is_streaming(dataset) else len(dataset)
        self.taken = 0
        """The rows given out so far, over all ranks, with their repeats."""
        self._pass = 0
        self._offset = 0
        self._rows = self._rest_of_pass()

    @property
    def prompts_used(self) -> int:
        return math.ceil(self.taken / self.repeats)

    def take(self, count: int, ranks: Ranks) -> list[Example]:
        """This rank's next rows. Ranks may ask for different counts, 0 too, but all must ask."""
        own, total = ranks.place(count)
        rows = [self._next() for _ in range(total)][own]
        return rows if self.size is None else [self.dataset[index] for index in rows]

    def state_dict(self) -> dict[str, Any]:
        position = {"pass": self._pass, "offset": self._offset, "taken": self.taken}
        return position | {"size": self.size, "seed": self.seed, "repeats": self.repeats}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        for name in ("size", "seed"):
            if state[name] != getattr(self, name):
                raise ValueError(
                    f"The checkpoint's place in the data is for a dataset with {name}={state[name]}, but this one has "
                    f"{name}={getattr(self, name)}. Use the same data, seed and shuffle_dataset, or "
                    "set ignore_data_skip=True to start the data anew."
                )
        self._pass, self._offset, self.taken = state["pass"], state["offset"], state["taken"]
        if (repeats := state["repeats"]) != self.repeats:  # It goes on with the next prompt.
            self._offset, self.taken = (math.ceil(each / repeats) * self.repeats for each in (self._offset, self.taken))
        self._rows = self._rest_of_pass()

    def _next(self) -> Any:
        if (row := next(self._rows, None)) is None:
            self._pass, self._offset = self._pass + 1, 0
            self._rows = self._rest_of_pass()
            if (row := next(self._rows, None)) is None:
                raise ValueError("train_dataset gave no rows when it was read again. Use a stream that can restart.")
        self._offset += 1
        self.taken += 1
        return row

    def _rest_of_pass(self) -> Iterator[Any]:
        """Rows of a stream, but only indices of a table, so that a rank reads just the rows that it keeps."""
        rows = self.dataset if self.size is None else range(self.size)
        if self.seed is not None and self.size is not None:
            rows = np.random.default_rng([self.seed, self._pass]).permutation(self.size).tolist()
        elif self.seed is not None and hasattr(rows, "shuffle"):
            rows = rows.shuffle(seed=self.seed + self._pass)
        yield from islice((row for row in rows for _ in range(self.repeats)), self._offset, None)
