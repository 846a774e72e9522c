"""What saving and restoring may cost one env, in work and in memory."""

import weakref
from typing import Any

from sb3_ttpo.snapshots.env import EnvSnapshots
from sb3_ttpo.snapshots.errors import OutOfReach
from sb3_ttpo.snapshots.objects.graph import StateGraph
from sb3_ttpo.snapshots.objects.kinds import Todo
from sb3_ttpo.snapshots.simulators.replay import EpisodeJournal

# Work is in the units of `Todo.work`.
CHEAP_WORK = 40  # A save or a restore that takes no more than this is not counted.
STEP_WORK = 60  # for a step that is replayed
SIMULATOR_STEP_WORK = 250  # for one of an env that can only be replayed, since those tend to be slow
MAX_CREDIT = 50_000


class Budget:
    """Each step earns some work. While more was spent than earned, or too much is held, search starts nothing new."""

    def __init__(self) -> None:
        self.allowance = float("inf")
        """The work that a step earns."""
        self.max_bytes = float("inf")
        self.held_bytes = self.peak_bytes = 0
        self.lacked: str | None = None
        """``"time"`` or ``"memory"``, if search was held back in this rollout."""
        self._credit, self._steps = float(MAX_CREDIT), 0

    def has_time(self, steps: int) -> bool:
        """:param steps: all that the env has taken"""
        if steps > self._steps:
            self._credit += self.allowance * (steps - self._steps)
            self._steps = steps
        self._credit = min(self._credit, MAX_CREDIT)
        if self._credit < 0:
            self.lacked = self.lacked or "time"
        return self._credit >= 0

    def has_memory(self) -> bool:
        if self.held_bytes >= self.max_bytes:
            self.lacked = "memory"
        return self.held_bytes < self.max_bytes

    def spend(self, work: float) -> None:
        if work > CHEAP_WORK:
            self._credit -= work

    def hold(self, size: int, walk: Todo) -> None:
        """Count a snapshot's own bytes, which it must give back, and its blocks for as long as they live."""
        self.held_bytes += size
        for block, block_size in walk.blocks:
            self.held_bytes += block_size
            weakref.finalize(block, self.release, block_size).atexit = False
        if self.held_bytes > self.peak_bytes:
            self.peak_bytes = self.held_bytes

    def release(self, size: int) -> None:
        self.held_bytes -= size


def dearest_part(snapshots: EnvSnapshots, lacked: str) -> str:
    """What takes most of a snapshot's time or memory, in words."""
    if isinstance(snapshots.journal, EpisodeJournal):
        return f"{type(snapshots.layers[-1]).__name__} is restored by replaying its episode"
    costs: dict[str, float] = {}
    for layer in snapshots.layers:
        kind = snapshots.graph.kind(type(layer))
        for label, part in kind.parts(layer) if kind is not None else ():
            walk = _walk(snapshots, part)
            size = walk.size + sum(size for _, size in walk.blocks)
            costs[type(layer).__name__ + label] = walk.work if lacked == "time" else size
    dearest = max(costs, key=costs.__getitem__, default=None)
    if dearest is None or costs[dearest] <= CHEAP_WORK / 4:
        return "most of it goes to the state that the env's own snapshot methods or its simulator give"
    return f"most of it goes to `{dearest}`. If no step reads that, list it in the class attribute `snapshot_ignore`"


def _walk(snapshots: EnvSnapshots, part: Any) -> Todo:
    graph = StateGraph(snapshots.catalogue, lenient=True)
    graph.left_alone = snapshots.graph.left_alone
    try:
        graph.save([part])
    except OutOfReach:
        return Todo()
    return graph.last_walk
