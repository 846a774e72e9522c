"""What snapshots may cost, in work and in memory. Work is counted in microseconds and never timed."""

import math
import weakref
from collections import deque
from collections.abc import Iterable
from typing import Any

from sb3_ttpo.sim.objects.graph import Graph, Share, Snapshot

MAX_CREDIT = 50_000
BRANCH_MEMORY = 0.75  # of the cap, for states to branch from. The rest is for the trunks that wait meanwhile.


class Credit:
    """Each step earns some work. While more was spent than earned, search starts nothing new."""

    def __init__(self) -> None:
        self.allowance = math.inf
        """What a step earns."""
        self._balance, self._steps = float(MAX_CREDIT), 0

    def balance(self, steps: int) -> float:
        """:param steps: all that the env has taken"""
        if steps > self._steps:
            self._balance, self._steps = min(self._balance + self.allowance * (steps - self._steps), MAX_CREDIT), steps
        return self._balance

    def spend(self, work: float, steps: int) -> None:
        self._balance = self.balance(steps) - (work if self.allowance < math.inf else 0)


class Memory:
    """Counts the bytes of the snapshots that are alive in one process."""

    def __init__(self) -> None:
        self.limit, self.peak, self._used = math.inf, 0, 0
        self._sizes: dict[weakref.ref[Share], int] = {}
        # A finalizer written in Python would swallow a Ctrl-C that came while it ran. A deque's `append` is in C.
        self._freed: deque[weakref.ref[Share]] = deque()
        self._note_freed = self._freed.append

    @property
    def used(self) -> int:
        while self._freed:
            self._used -= self._sizes.pop(self._freed.pop(), 0)
        return self._used

    @property
    def share(self) -> float:
        """How much is in use of what states to branch from may take."""
        return self.used / (BRANCH_MEMORY * self.limit)

    def hold(self, shares: Iterable[Share]) -> None:
        for share in shares:
            self._sizes[weakref.ref(share, self._note_freed)] = share.size
            self._used += share.size
        self.peak = max(self.peak, self.used)

    def save(self, graph: Graph, roots: Iterable[Any], part: float = 1.0) -> Snapshot:
        """:raises NoRoom: if the snapshot would fill more than this part of the limit"""
        snapshot = graph.save(roots, part * self.limit - self.used)
        self.hold(snapshot.new_shares)
        return snapshot
