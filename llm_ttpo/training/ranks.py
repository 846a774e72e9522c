"""Small exchanges between processes. Every rank must make the same calls in the same order."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch.distributed

Item = TypeVar("Item")


@dataclass(frozen=True)
class Ranks:
    """This process among all that train together, or among those of ``group``."""

    index: int = 0
    count: int = 1
    group: Any = None

    def gather(self, item: Item) -> list[Item]:
        """Each rank's item, in the order of the ranks. The items may differ in size."""
        items = [item] * self.count
        if self.count > 1:
            torch.distributed.all_gather_object(items, item, group=self.group)
        return items

    def concatenate(self, items: list[Item]) -> list[Item]:
        return [item for part in self.gather(items) for item in part]

    def sum(self, numbers: Any) -> Any:
        """The elementwise sum of a number or an array."""
        return np.sum(self.gather(numbers), axis=0)

    def sum_by_key(self, numbers: Mapping[str, float]) -> dict[str, float]:
        parts = self.gather(dict(numbers))
        return {key: sum(part.get(key, 0.0) for part in parts) for part in parts for key in part}

    def share(self, total: int) -> int:
        """This rank's part of ``total`` items, which may be none."""
        return len(range(self.index, total, self.count))

    def place(self, own_count: int) -> tuple[slice, int]:
        """Where this rank's items lie when all ranks' are concatenated, and how many there are in all."""
        counts = self.gather(own_count)
        start = sum(counts[: self.index])
        return slice(start, start + own_count), sum(counts)
